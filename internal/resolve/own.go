package resolve

import (
	"net/netip"
	"slices"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

var (
	localhost = wire.MustName("localhost")
	gateway   = wire.MustName("_gateway")
	loopback  = []lookup.HostAddr{{Addr: netip.AddrFrom4([4]byte{127, 0, 0, 1})}, {Addr: netip.IPv6Loopback()}}
)

// own answers, under the name asked, for a name of the policy's first rule. The
// TTL is 0: asking again costs nothing, and sees a change at once.
func (w *walk) own(q question, name wire.Name) *result {
	res := w.immediate(wire.NoError)
	if _, reverse := name.ReverseAddr(); reverse {
		target, ok := w.Hosts.Name(name)
		if !ok {
			target = localhost
		}
		if q.qtype == wire.TypePTR || q.qtype == wire.TypeANY {
			res.Answers = []wire.Record{wire.NewPointer(q.name, wire.TypePTR, 0, target)}
		}
		return res
	}
	if name.Equal(gateway) && len(w.Hosts.Addrs(name)) == 0 {
		// Routes are not followed, and the kernel may be slow to tell them.
		if q.cacheOnly && w.limited == nil {
			return nil
		}
		res.Lease = lookup.Lease{}
	}
	addrs := w.ownAddrs(name)
	if len(addrs) == 0 {
		res.Rcode = wire.NXDomain
	}
	for _, a := range addrs {
		r := wire.NewAddress(q.name, 0, a.Addr)
		if (r.Type == q.qtype || q.qtype == wire.TypeANY || q.anyFamily) && w.passes(r) {
			res.Answers, res.links = append(res.Answers, r), append(res.links, a.Link)
		}
	}
	if w.limited != nil && len(res.Answers) > 0 && w.Hosts.Has(name) && !name.Under(localhost) {
		w.useCanonicalName(res)
	}
	return res
}

// useCanonicalName moves addresses from the hosts file to the first name that it has for
// them. nss-resolve may come before "files", and "hostname -f" then asks it.
func (w *walk) useCanonicalName(res *result) {
	asked := res.Answers[0].Name
	addr, _ := res.Answers[0].Addr()
	canonical, ok := w.Hosts.Name(wire.ReverseName(addr))
	if !ok || canonical.Equal(asked) || canonical.Equal(localhost) {
		return
	}
	for i := range res.Answers {
		res.Answers[i].Name = canonical
	}
	res.prepend(wire.NewPointer(asked, wire.TypeCNAME, 0, canonical))
	res.renamed = true
}

// orOwnAddresses returns what DNS said of the host name, unless it has no address
// for it.
func (w *walk) orOwnAddresses(q question, d *policy.Decision, fromDNS *result) *result {
	fromDNS = w.checkOtherFamily(q, fromDNS, func(other question) *result { return w.follow(other, d) })
	if fromDNS == nil || !fromDNS.addressless && !fromDNS.bogus() {
		return fromDNS
	}
	res := w.take(q, d, policy.Here)
	if res != nil {
		res.dependsOn(fromDNS)
	}
	return res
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
