package resolve

import (
	"net/netip"
	"slices"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

var (
	localhost = wire.MustName("localhost")
	gateway   = wire.MustName("_gateway")
	loopback  = []lookup.HostAddr{{Addr: netip.AddrFrom4([4]byte{127, 0, 0, 1})}, {Addr: netip.IPv6Loopback()}}
)

// own answers, under the name asked, for a name of the policy's first rule. The
// TTL is 0: asking again costs nothing, and sees a change at once.
func (w *walk) own(asked, name wire.Name) {
	w.immediate(wire.NoError)
	res, t := &w.res, w.req.Question.Type
	if _, reverse := name.ReverseAddr(); reverse {
		target, ok := w.Hosts.Name(name)
		if !ok {
			target = localhost
		}
		if t == wire.TypePTR || t == wire.TypeANY {
			res.Answers = []wire.Record{wire.NewPointer(asked, wire.TypePTR, 0, target)}
		}
		return
	}
	if name.Equal(gateway) && len(w.Hosts.Addrs(name)) == 0 {
		// Routes are not followed, and the kernel may be slow to tell them.
		res.Lease, res.unfinished = lookup.Lease{}, w.cacheOnly
		if res.unfinished {
			return
		}
	}
	addrs := w.ownAddrs(name)
	if len(addrs) == 0 {
		res.Rcode = wire.NXDomain
	}
	for _, a := range addrs {
		r := wire.NewAddress(asked, 0, a.Addr)
		if (r.Type == t || t == wire.TypeANY || w.anyFamily) && w.passes(r) {
			res.Answers, res.links = append(res.Answers, r), append(res.links, a.Link)
		}
	}
}

func (w *walk) ownAddrs(name wire.Name) []lookup.HostAddr {
	if name.Under(localhost) {
		return loopback // whatever the hosts file says (RFC 6761 section 6.3)
	}
	var addrs []lookup.HostAddr
	for _, addr := range w.Hosts.Addrs(name) {
		addrs = append(addrs, lookup.HostAddr{Addr: addr})
	}
	switch {
	case len(addrs) > 0:
		return addrs
	case name.Equal(gateway):
		return w.r.sources.Gateways()
	case slices.ContainsFunc(w.OwnAddrs, func(a lookup.HostAddr) bool { return !lookup.NeedsScope(a.Addr) }):
		return w.OwnAddrs
	}
	// With no address that every client can use, the machine is still reachable.
	return loopback
}
