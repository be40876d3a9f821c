package responder

import (
	"net/netip"
	"slices"

	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
)

// maxSleeperTTL is the longest that RFC 6762 section 10 recommends.
const maxSleeperTTL = 75 * 60

// screen returns the records that s may have, and the names of the others. A name is kept
// or refused as a whole, and is unique as a whole. A list of services never is: it would
// flush the others' from caches.
func (m *Machine) screen(p *proxiedLink, s *sleeper, records []wire.Record) (kept []wire.Record, refused []wire.Name) {
	type verdict struct {
		name            wire.Name
		count           int
		unique, refused bool
	}
	records = slices.DeleteFunc(slices.Clone(records), func(r wire.Record) bool { return r.Type == wire.TypeNSEC || sleep.IsOffer(r) })
	verdicts := map[wire.Name]*verdict{}
	for _, r := range records {
		name := r.Name.Fold()
		v := verdicts[name]
		if v == nil {
			v = &verdict{name: r.Name}
			verdicts[name] = v
		}
		ok := !v.refused && r.Len() <= maxRecord && (name.Below(wire.Local) || isAddressName(name))
		if ok && !isListing(r) {
			v.count, v.unique = v.count+1, v.unique || r.Flush
			holder := p.byName[name]
			ok = v.count <= maxAtName && !isListName(name) && (holder == nil || holder == s) && !m.ownsName(name)
		}
		if !ok && !v.refused {
			v.refused, refused = true, append(refused, r.Name)
		}
	}
	for _, r := range records {
		if v := verdicts[r.Name.Fold()]; !v.refused {
			r.Name, r.Flush, r.TTL = v.name, v.unique, min(r.TTL, maxSleeperTTL)
			kept = append(kept, r)
		}
	}
	return kept, refused
}

// ownsName leaves out a name that this machine has lost, and only tries again. The
// name must be folded.
func (m *Machine) ownsName(name wire.Name) bool {
	if addr, ok := name.ReverseAddr(); ok {
		if slices.Contains(m.config.LocalAddrs, addr) || slices.ContainsFunc(m.links, func(l *linkState) bool { return l.hasAddr(addr) }) ||
			slices.ContainsFunc(m.config.Hosts, func(h Host) bool { return slices.Contains(h.Reverse, addr) }) {
			return true
		}
	}
	return len(m.entries[name]) > 0 || slices.ContainsFunc(m.byName[name], func(c *claim) bool { return !c.taken && !m.hadLost(c) })
}

func isAddressName(name wire.Name) bool {
	_, ok := name.ReverseAddr()
	return ok
}

// isListName reports whether name is one under which all machines list their services or
// domains (RFC 6763 sections 4.1, 7.1, 9 and 11).
func isListName(name wire.Name) bool {
	return slices.Contains([]string{"_tcp", "_udp", "_sub", "_dns-sd"}, name.Parent().Fold().First())
}

// isListing reports whether r is an item of such a list.
func isListing(r wire.Record) bool { return r.Type == wire.TypePTR && isListName(r.Name) }

// withDenials adds an NSEC record for each name whose records are unique.
func withDenials(records []wire.Record) []wire.Record {
	var unique, shared []wire.Record
	for _, r := range records {
		if r.Flush {
			unique = append(unique, r)
		} else {
			shared = append(shared, r)
		}
	}
	return append(asUnique(unique), shared...)
}

// ownerAddrs returns the addresses of the hosts that have reverse records. Those of other
// hosts are not the sleeper's own.
func ownerAddrs(records []wire.Record) (addrs []netip.Addr) {
	hosts := map[wire.Name]bool{}
	for _, r := range records {
		if target, ok := r.Target(); ok && mdns.IsReverse(r.Name) {
			hosts[target.Fold()] = true
		}
	}
	for _, r := range records {
		if addr, ok := r.Addr(); ok && hosts[r.Name.Fold()] && len(addrs) < maxAddrs {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}
