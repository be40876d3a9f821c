package proxy

import (
	"net/netip"
	"sync"

	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

// reach is how far from its link an address, a host or a service can be used
// (RFC 8766 section 5.5.2).
type reach uint8

const (
	reachUnknown reach = iota
	reachLink
	reachRealm
	reachAnywhere
)

func reachOf(addr netip.Addr) reach {
	switch {
	case !addr.IsGlobalUnicast():
		return reachLink
	case addr.IsPrivate():
		return reachRealm
	}
	return reachAnywhere
}

// maxConfined is more devices without a usable address than a link has.
const maxUnusable = 1024

// unusableNames remembers the hosts and services that were found unusable. Addresses
// and SRV records expire 40 times sooner than the PTR records that lead to them,
// and a service must not return to the list for that.
type unusableNames struct {
	mu     sync.Mutex
	byName map[wire.Name]reach
}

// remember returns r or, if that is unknown, what was last known.
func (c *unusableNames) remember(name wire.Name, r, needs reach) reach {
	c.mu.Lock()
	defer c.mu.Unlock()
	last, known := c.byName[name]
	switch {
	case r == reachUnknown:
		return last
	case r >= needs && r != last:
		delete(c.byName, name)
	case r < needs:
		if c.byName == nil {
			c.byName = map[wire.Name]reach{}
		}
		for other := range c.byName {
			if known || len(c.byName) < maxUnusable {
				break
			}
			delete(c.byName, other)
		}
		c.byName[name] = r
	}
	return r
}

// reachQuestion is one whose answer says whether other records are usable.
type reachQuestion struct {
	name wire.Name // folded
	typ  wire.Type // SRV, or A for both families
}

// knownReach is what the cache had to say to a reachQuestion.
type knownReach struct {
	reach reach
	// cached is unset if reach is unknown, or only remembered.
	cached bool
}

// reachFilter picks the records that a client can use. It gives the benefit of the
// doubt, so that it never has to wait.
type reachFilter struct {
	view
	consulted map[reachQuestion]knownReach
}

func (v view) newReachFilter() *reachFilter { return &reachFilter{v, map[reachQuestion]knownReach{}} }

func (filter *reachFilter) keep(found []mdns.Found) []mdns.Found {
	kept := make([]mdns.Found, 0, len(found))
	for _, f := range found {
		if isProxied(f.Type) && (filter.needs == reachLink || !filter.hides(filter.reachOf(f.Record))) {
			kept = append(kept, f)
		}
	}
	return kept
}

func (filter *reachFilter) hides(r reach) bool { return r != reachUnknown && r < filter.needs }

func (filter *reachFilter) reachOf(r wire.Record) reach {
	if addr, ok := r.Addr(); ok {
		return reachOf(addr)
	}
	switch target, _ := r.Target(); {
	case !target.Below(wire.Local):
	case r.Type == wire.TypeSRV:
		return filter.consult(reachQuestion{target.Fold(), wire.TypeA})
	case r.Type == wire.TypePTR && target.Parent().Parent().IsService(): // an instance, not a type
		return filter.consult(reachQuestion{target.Fold(), wire.TypeSRV})
	}
	return reachAnywhere
}

// consult returns the reach of a host's best address, or a service's best host.
func (filter *reachFilter) consult(e reachQuestion) reach {
	if known, ok := filter.consulted[e]; ok {
		return known.reach
	}
	found := filter.querier.Peek(e.name, e.typ, filter.index)
	if e.typ == wire.TypeA {
		found = append(found, filter.querier.Peek(e.name, wire.TypeAAAA, filter.index)...)
	}
	best, doubtful := reachUnknown, false
	for _, f := range found {
		r := filter.reachOf(f.Record)
		best, doubtful = max(best, r), doubtful || r == reachUnknown
	}
	if doubtful && best < filter.needs {
		best = reachUnknown
	}
	best = filter.unusableNames.remember(e.name, best, filter.needs)
	filter.consulted[e] = knownReach{best, len(found) > 0}
	return best
}
