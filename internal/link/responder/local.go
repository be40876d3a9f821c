package responder

import (
	"slices"

	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
)

// maxGroupNames keeps clients from swelling the status.
const maxGroupNames = 512

func (m *Machine) serviceOrigin(scope dnssd.Scope, instance wire.Name) dnssd.Origin {
	host := m.hostName()
	// As in Avahi, the latest of several identical services decides.
	for _, e := range slices.Backward(m.entries[instance.Fold()]) {
		if srv, ok := e.On(host).SRV(); ok && e.group.committed() && e.Overlaps(scope) {
			return dnssd.Origin{Local: srv.Target.Equal(host), Owner: e.group.Owner}
		}
	}
	return dnssd.Origin{Local: slices.ContainsFunc(m.byName[instance.Fold()], func(c *claim) bool {
		return c.kind == KindService && c.scope.Overlaps(scope) && (c.atHost || c.service.Host.Equal(host))
	})}
}

func (m *Machine) recordOrigin(scope dnssd.Scope, r wire.Record) dnssd.Origin {
	for _, l := range m.links {
		s := l.find(r)
		if s == nil {
			continue
		}
		for _, o := range slices.Backward(s.owners) {
			if o.sleeper != nil || !scope.Overlaps(dnssd.Scope{Link: l.Index, Only: o.families()}) {
				continue
			}
			if o.group == nil {
				return dnssd.Origin{Local: true}
			}
			return dnssd.Origin{Local: true, Owner: o.group.Owner}
		}
	}
	return dnssd.Origin{}
}

// groupNames describes the services and hosts that clients' groups probe for.
func (m *Machine) groupNames() (names []Name) {
	for _, g := range m.groups {
		for _, c := range g.claims {
			if len(names) == maxGroupNames {
				return names
			}
			i := slices.IndexFunc(c.records, func(r wire.Record) bool { return r.Type == wire.TypeSRV || r.Type.IsAddress() })
			if c.kind != kindGroup || i < 0 {
				continue
			}
			n := m.describe(c)
			n.Kind, n.Wanted, n.Origin = KindStatic, c.name, "client "+wire.Printable(g.Owner)
			if srv, ok := c.records[i].SRV(); ok {
				n.Kind, n.Port = KindService, srv.Port
			}
			names = append(names, n)
		}
	}
	return names
}
