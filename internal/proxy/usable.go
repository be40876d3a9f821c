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
const maxConfined = 1024

// confined remembers the hosts and services that were found unusable. Addresses
// and SRV records expire 40 times sooner than the PTR records that lead to them,
// and a service must not return to the list for that.
type confined struct {
	mu     sync.Mutex
	byName map[wire.Name]reach
}

// settle returns r or, if that is unknown, what was last known.
func (c *confined) settle(name wire.Name, r, needs reach) reach {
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
			if known || len(c.byName) < maxConfined {
				break
			}
			delete(c.byName, other)
		}
		c.byName[name] = r
	}
	return r
}

// evidence is a question whose answer says whether other records are usable.
type evidence struct {
	name wire.Name // folded
	typ  wire.Type // SRV, or A for both families
}

// standing is what the cache had to say to an evidence.
type standing struct {
	reach reach
	// cached is unset if reach is unknown, or only remembered.
	cached bool
}

// sieve picks the records that a client can use. It gives the benefit of the
// doubt, so that it never has to wait.
type sieve struct {
	view
	consulted map[evidence]standing
}

func (v view) sieve() *sieve { return &sieve{v, map[evidence]standing{}} }

func (s *sieve) keep(found []mdns.Found) []mdns.Found {
	kept := make([]mdns.Found, 0, len(found))
	for _, f := range found {
		if crosses(f.Type) && (s.needs == reachLink || !s.hides(s.reachOf(f.Record))) {
			kept = append(kept, f)
		}
	}
	return kept
}

func (s *sieve) hides(r reach) bool { return r != reachUnknown && r < s.needs }

func (s *sieve) reachOf(r wire.Record) reach {
	if addr, ok := r.Addr(); ok {
		return reachOf(addr)
	}
	switch target, _ := r.Target(); {
	case !target.Below(wire.Local):
	case r.Type == wire.TypeSRV:
		return s.consult(evidence{target.Fold(), wire.TypeA})
	case r.Type == wire.TypePTR && target.Parent().Parent().IsService(): // an instance, not a type
		return s.consult(evidence{target.Fold(), wire.TypeSRV})
	}
	return reachAnywhere
}

// consult returns the reach of a host's best address, or a service's best host.
func (s *sieve) consult(e evidence) reach {
	if known, ok := s.consulted[e]; ok {
		return known.reach
	}
	found := s.querier.Peek(e.name, e.typ, s.index)
	if e.typ == wire.TypeA {
		found = append(found, s.querier.Peek(e.name, wire.TypeAAAA, s.index)...)
	}
	best, doubtful := reachUnknown, false
	for _, f := range found {
		r := s.reachOf(f.Record)
		best, doubtful = max(best, r), doubtful || r == reachUnknown
	}
	if doubtful && best < s.needs {
		best = reachUnknown
	}
	best = s.confined.settle(e.name, best, s.needs)
	s.consulted[e] = standing{best, len(found) > 0}
	return best
}
