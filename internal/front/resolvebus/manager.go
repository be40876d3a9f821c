package resolvebus

import (
	"dotlocal/internal/api"
	"dotlocal/internal/base/lists"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/front/bus"
)

const managerInterface = BusName + ".Manager"

// The structures in the replies to lookups.
type (
	busAddress struct {
		Link, Family int32
		Address      []byte
	}
	busName struct {
		Link int32
		Name string
	}
	busRecord struct {
		Link        int32
		Class, Type uint16
		Packed      []byte
	}
	busTarget struct {
		Priority, Weight, Port uint16
		Host                   string
		Addresses              []busAddress
		Canonical              string
	}
)

func (f *Front) managerInterface() *bus.Interface {
	methods := []bus.Method{
		{
			Name: "ResolveHostname", Handle: aside(f.resolveHostname),
			In: "i ifindex, s name, i family, t flags", Out: "a(iiay) addresses, s canonical, t flags",
		},
		{
			Name: "ResolveAddress", Handle: aside(f.resolveAddress),
			In: "i ifindex, i family, ay address, t flags", Out: "a(is) names, t flags",
		},
		{
			Name: "ResolveRecord", Handle: aside(f.resolveRecord),
			In: "i ifindex, s name, q class, q type, t flags", Out: "a(iqqay) records, t flags",
		},
		{
			Name: "ResolveService", Handle: aside(f.resolveService),
			In:  "i ifindex, s name, s type, s domain, i family, t flags",
			Out: "a(qqqsa(iiay)s) srv_data, aay txt_data, s canonical_name, s canonical_type, s canonical_domain, t flags",
		},
		{Name: "GetLink", In: "i ifindex", Out: "o path", Handle: f.getLink},
		openMethod("FlushCaches", f.service.Forget),
		openMethod("ResetStatistics", f.service.ResetStatistics),
		openMethod("ResetServerFeatures", f.service.ResetServers),
		{
			Name: "RegisterService", Handle: refuseService, Out: "o service_path",
			In: "s id, s name_template, s type, q service_port, q service_priority, q service_weight, aa{say} txt_datas",
		},
		{Name: "UnregisterService", In: "o service_path", Handle: refuseService},
	}
	for _, s := range setters() {
		methods = append(methods, f.managerMethod(s))
	}
	return &bus.Interface{Name: managerInterface, Methods: methods, Properties: managerProperties, Values: f.managerValues}
}

// openMethod is for all users, since it changes no setting.
func openMethod(name string, run func()) bus.Method {
	return bus.Method{Name: name, Handle: func(c *bus.Call) {
		run()
		c.Reply()
	}}
}

// aside lets the client's next call go ahead. A lookup still sees the settings that
// were sent before it.
func aside(lookUp func(*bus.Call)) func(*bus.Call) {
	return func(c *bus.Call) { c.Go(lookUp) }
}

func refuseService(c *bus.Call) {
	c.Fail(bus.Errorf(notSupported, "dotlocal publishes services from files, by its publish command, and on Avahi's interface"))
}

func (f *Front) resolveHostname(c *bus.Call) {
	var r request
	c.Args(&r.ifindex, &r.name, &r.family, &r.flags)
	set, canonical, err := f.host(c.Context(), &r)
	answer(c, err, lists.Map(set.Records, newBusAddress), canonical, r.flags.reply(set.Provenance))
}

func newBusAddress(r lookup.LinkRecord) busAddress {
	addr, _ := r.Addr()
	return busAddress{int32(r.Link), familyOf(addr), addr.AsSlice()}
}

func (f *Front) resolveAddress(c *bus.Call) {
	var r request
	c.Args(&r.ifindex, &r.family, &r.address, &r.flags)
	set, err := f.names(c.Context(), &r)
	names := lists.Map(set.Records, func(r lookup.LinkRecord) busName { return busName{int32(r.Link), target(r)} })
	answer(c, err, names, r.flags.reply(set.Provenance))
}

func (f *Front) resolveRecord(c *bus.Call) {
	var r request
	c.Args(&r.ifindex, &r.name, &r.class, &r.recordType, &r.flags)
	set, err := f.records(c.Context(), &r)
	records := lists.Map(set.Records, func(r lookup.LinkRecord) busRecord {
		return busRecord{int32(r.Link), uint16(r.Class), uint16(r.Type), packRecord(r.Record)}
	})
	answer(c, err, records, r.flags.reply(set.Provenance))
}

func (f *Front) resolveService(c *bus.Call) {
	var r request
	c.Args(&r.ifindex, &r.name, &r.serviceType, &r.domain, &r.family, &r.flags)
	found, err := f.findService(c.Context(), &r)
	targets := lists.Map(found.Targets, func(t api.ServiceTarget) busTarget {
		return busTarget{t.Priority, t.Weight, t.Port, nameText(t.Target), lists.Map(t.Addresses, newBusAddress), canonicalHost(t)}
	})
	txt := lists.Map(found.TXT, func(text string) []byte { return []byte(text) })
	instance, serviceType, domain := splitService(found.Name)
	answer(c, err, targets, txt, bus.Text(instance), serviceType, domain, r.flags.reply(found.Provenance))
}

func (f *Front) getLink(c *bus.Call) {
	var index int32
	c.Args(&index)
	_, err := f.link(index)
	answer(c, err, linkPath(int(index)))
}

// link finds the link that a call names.
func (f *Front) link(index int32) (api.LinkDNS, error) {
	if index <= 0 {
		return api.LinkDNS{}, invalid("ifindex", "%d is not the index of a link", index)
	}
	return f.service.Link(int(index))
}
