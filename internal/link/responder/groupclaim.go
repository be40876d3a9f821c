package responder

import (
	"slices"
	"time"

	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
)

// goodbyeDelay lets the goodbyes of a client's groups share packets.
const goodbyeDelay = 20 * time.Millisecond

// groupKey tells apart the claims of one group. It has one of kindGroup for each
// name that is probed, and one of kindShared for the other records.
type groupKey struct {
	kind  Kind
	name  wire.Name
	scope dnssd.Scope
	quiet bool
}

func groupKeyOf(e *dnssd.Entry) groupKey {
	if e.Flush && !e.NoProbe {
		return groupKey{kindGroup, e.Name.Fold(), e.Scope, e.NoAnnounce}
	}
	return groupKey{kind: kindShared, scope: e.Scope, quiet: e.NoAnnounce}
}

// updateGroupClaims derives a group's claims from its entries. Those that stay keep
// their state.
func (m *Machine) updateGroupClaims(g *group) {
	byKey := make(map[groupKey]*claim, len(g.claims))
	for _, c := range g.claims {
		byKey[groupKey{c.kind, c.name.Fold(), c.scope, c.quiet}] = c
		c.records, c.atHost = nil, false
		unlist(m.groupClaims, c.name, c)
	}
	g.claims = nil
	if !g.committed() || !g.due.IsZero() {
		return
	}
	if !m.takesGroups() {
		m.setState(g, dnssd.Registering)
		return
	}
	for _, e := range g.entries {
		key := groupKeyOf(&e.Entry)
		c := byKey[key]
		if c == nil {
			c = &claim{kind: key.kind, group: g, scope: key.scope, quiet: key.quiet}
			byKey[key] = c
		}
		if c.records == nil {
			g.claims = append(g.claims, c)
			if c.kind == kindGroup {
				c.name, m.groupClaims[key.name] = e.Name, append(m.groupClaims[key.name], c)
			}
		}
		c.records, c.atHost = append(c.records, e.On(m.hostName())), c.atHost || e.AtHost
	}
	m.unsettled = append(m.unsettled, g)
}

// refresh is rebuild for one group. Its cost does not grow with the others, so a
// client that keeps changing its records holds up no packet.
func (m *Machine) refresh(g *group) {
	old := g.claims
	for _, c := range old {
		m.own.withdraw(m.now, c.records...)
	}
	m.updateGroupClaims(g)
	for _, c := range g.claims {
		m.own.add(c.records...)
	}
	for _, l := range m.links {
		var sets []*set
		for _, c := range old {
			if lc := l.linkClaims[c]; lc != nil {
				sets = append(sets, lc.sets...)
			}
			if c.records == nil {
				delete(l.linkClaims, c)
			}
		}
		m.addLinkClaims(l, g.claims, l.linkClaims)
		had := l.detach(sets, func(o *linkClaim) bool { return o.group == g })
		l.sayGoodbye(m.fill(l, had, g.claims), m.now.Add(goodbyeDelay))
	}
}

// settle lets a group be answered for once all its names have passed their probes:
// at first on every link together, and later on each link as it comes.
func (m *Machine) settle(g *group) {
	if len(g.claims) == 0 {
		return
	}
	busy := func(l *linkState) bool {
		return slices.ContainsFunc(g.claims, func(c *claim) bool { return l.linkClaims[c].probing() && !l.linkClaims[c].passed })
	}
	if g.state == dnssd.Registering && slices.ContainsFunc(m.links, busy) {
		return
	}
	m.setState(g, dnssd.Established)
	probed := slices.ContainsFunc(g.claims, func(c *claim) bool { return c.kind == kindGroup })
	for _, l := range m.links {
		if busy(l) {
			continue
		}
		for _, c := range g.claims {
			lc := l.linkClaims[c]
			if lc == nil || !lc.passed {
				continue
			}
			l.hold(lc)
			if probed {
				m.announce(l, lc)
			} else {
				l.schedule(lc, m.batchTime(l))
			}
		}
	}
}

// lose withdraws a group, one of whose names another machine has on l.
func (m *Machine) lose(l *linkState, lost *linkClaim) {
	for _, c := range lost.group.claims {
		if lc := l.linkClaims[c]; lc != nil {
			lc.oweNoGoodbye(lost.name)
		}
	}
	m.empty(m.now, lost.group, dnssd.Collided)
}
