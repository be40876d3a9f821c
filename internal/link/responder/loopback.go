package responder

import (
	"net/netip"
	"slices"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
)

// LoopbackChange is a record that has come or gone on the loopback interface.
type LoopbackChange struct {
	wire.Record
	Link    int
	Removed bool
}

// loopback makes a linkState stand for the loopback interface, where programs on
// this machine find what it publishes even with no link up. Claims go through their
// states there as on any link, but what is answered for is reported, not sent.
type loopback struct {
	// shown is what was last reported of each set, and touched are the sets to look at.
	shown   map[*set][]wire.Record
	touched []*set
}

func (l *linkState) touch(sets ...*set) {
	if l.loopback != nil {
		l.loopback.touched = append(l.loopback.touched, sets...)
	}
}

func (l *linkState) isLoopback() bool { return l.loopback != nil }

// setLoopback adds or removes that link. Like Avahi's, it carries only IPv4.
func (m *Machine) setLoopback(index int) {
	if i := slices.IndexFunc(m.links, (*linkState).isLoopback); i >= 0 {
		l := m.links[i]
		if l.Index == index {
			return
		}
		for s := range l.loopback.shown {
			s.owners = nil
			l.touch(s)
		}
		m.reportLoopback(l)
		m.links = slices.Delete(m.links, i, i+1)
	}
	if index != 0 {
		addrs := []netip.Prefix{netip.MustParsePrefix("127.0.0.1/8"), netip.MustParsePrefix("::1/128")}
		m.links = append(m.links, &linkState{
			Link:     inet.Link{Index: index, Addrs: addrs, Families: inet.IPv4},
			loopback: &loopback{shown: map[*set][]wire.Record{}},
		})
	}
}

// reportLoopback gives additions first, so that a record is never missing while it
// is replaced.
func (m *Machine) reportLoopback(l *linkState) {
	var removed []LoopbackChange
	for _, s := range l.loopback.touched {
		var records []wire.Record
		if s.live(inet.IPv4) && s.typ() != wire.TypeNSEC {
			records = s.records
		}
		before := l.loopback.shown[s]
		for _, r := range records {
			if !slices.Contains(before, r) {
				m.out.Loopback = append(m.out.Loopback, LoopbackChange{Record: r, Link: l.Index})
			}
		}
		for _, r := range before {
			if !slices.Contains(records, r) {
				removed = append(removed, LoopbackChange{Record: r, Link: l.Index, Removed: true})
			}
		}
		l.loopback.shown[s] = records
		if records == nil {
			delete(l.loopback.shown, s)
		}
	}
	m.out.Loopback, l.loopback.touched = append(m.out.Loopback, removed...), nil
}
