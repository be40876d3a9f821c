package resolvebus

import (
	"context"
	_ "embed" // for the descriptions
	"fmt"
	"net/netip"

	"dotlocal/internal/api"
	"dotlocal/internal/base/lists"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/bus"
	"dotlocal/internal/front/varlink"
)

const lookupInterface = "io.systemd.Resolve"

var (
	//go:embed idl/lookup.varlink
	lookupDescription string
	// configurationTypes belong to both interfaces.
	//
	//go:embed idl/configuration.varlink
	configurationTypes string
)

func (f *Front) lookupInterface() varlink.Interface {
	return varlink.Interface{Name: lookupInterface, Description: lookupDescription + configurationTypes, Methods: map[string]varlink.Method{
		"ResolveHostname": f.varlinkHostname,
		"ResolveAddress":  f.varlinkAddress,
		"ResolveRecord":   f.varlinkRecord,
		"ResolveService":  f.varlinkService,
		"DumpDNSConfiguration": func(_ context.Context, c *varlink.Call) (varlink.Object, error) {
			config := f.service.DNSConfig()
			return configuration(&config), c.Args(nil)
		},
		"BrowseServices": nil,
	}}
}

// read takes the parameters that all lookups have, and own.
func (r *request) read(c *varlink.Call, own varlink.Object, required ...string) error {
	own["ifindex"], own["flags"] = &r.ifindex, &r.flags
	return c.Args(own, required...)
}

// onLink adds a link's index to o, unless it is 0.
func onLink(index int, o varlink.Object) varlink.Object {
	if index != 0 {
		o["ifindex"] = index
	}
	return o
}

// addressObject has the bytes as numbers, where a []byte would be base64.
func addressObject(link int, addr netip.Addr) varlink.Object {
	return onLink(link, varlink.Object{"family": familyOf(addr), "address": lists.Map(addr.AsSlice(), func(b byte) int { return int(b) })})
}

func addressObjects(records []lookup.LinkRecord) []varlink.Object {
	return lists.Map(records, func(r lookup.LinkRecord) varlink.Object {
		addr, _ := r.Addr()
		return addressObject(r.Link, addr)
	})
}

func (f *Front) varlinkHostname(ctx context.Context, c *varlink.Call) (varlink.Object, error) {
	var r request
	if err := r.read(c, varlink.Object{"name": &r.name, "family": &r.family}, "name"); err != nil {
		return nil, err
	}
	set, canonical, err := f.host(ctx, &r)
	return varlink.Object{"addresses": addressObjects(set.Records), "name": canonical, "flags": r.flags.reply(set.Provenance)}, forVarlink(err)
}

func (f *Front) varlinkAddress(ctx context.Context, c *varlink.Call) (varlink.Object, error) {
	var r request
	if err := r.read(c, varlink.Object{"family": &r.family, "address": &r.address}, "family", "address"); err != nil {
		return nil, err
	}
	set, err := f.names(ctx, &r)
	names := lists.Map(set.Records, func(r lookup.LinkRecord) varlink.Object { return onLink(r.Link, varlink.Object{"name": target(r)}) })
	return varlink.Object{"names": names, "flags": r.flags.reply(set.Provenance)}, forVarlink(err)
}

func (f *Front) varlinkRecord(ctx context.Context, c *varlink.Call) (varlink.Object, error) {
	r := request{class: uint16(wire.ClassIN)}
	if err := r.read(c, varlink.Object{"name": &r.name, "class": &r.class, "type": &r.recordType}, "name", "type"); err != nil {
		return nil, err
	}
	set, err := f.records(ctx, &r)
	records := lists.Map(set.Records, func(r lookup.LinkRecord) varlink.Object {
		return onLink(r.Link, varlink.Object{"raw": packRecord(r.Record)})
	})
	return varlink.Object{"rrs": records, "flags": r.flags.reply(set.Provenance)}, forVarlink(err)
}

func (f *Front) varlinkService(ctx context.Context, c *varlink.Call) (varlink.Object, error) {
	var r request
	if err := r.read(c, varlink.Object{"name": &r.name, "type": &r.serviceType, "domain": &r.domain, "family": &r.family}, "domain"); err != nil {
		return nil, err
	}
	found, err := f.findService(ctx, &r)
	instance, serviceType, domain := splitService(found.Name)
	return varlink.Object{
		"services": lists.Map(found.Targets, targetObject), "txt": lists.Map(found.TXT, octalEscaped),
		"canonical": varlink.Object{"name": bus.Text(instance), "type": serviceType, "domain": domain},
		"flags":     r.flags.reply(found.Provenance),
	}, forVarlink(err)
}

func targetObject(t api.ServiceTarget) varlink.Object {
	o := varlink.Object{"priority": t.Priority, "weight": t.Weight, "port": t.Port, "hostname": nameText(t.Target)}
	if len(t.Addresses) > 0 {
		o["canonicalName"], o["addresses"] = canonicalHost(t), addressObjects(t.Addresses)
	}
	return o
}

// octalEscaped spells a TXT string in printable ASCII, as resolved does.
func octalEscaped(raw string) string {
	var text []byte
	for _, c := range []byte(raw) {
		if c < ' ' || c > '~' || c == '\\' || c == '"' {
			text = fmt.Appendf(text, `\%03o`, c)
		} else {
			text = append(text, c)
		}
	}
	return string(text)
}
