package responder

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link"
)

// Kind is what a name stands for.
type Kind string

// The kinds. A conflict renames a host or a service. The other two were named on
// purpose, so they go unanswered until the name is free.
const (
	KindHost    Kind = "host"
	KindAlias   Kind = "alias"
	KindStatic  Kind = "static_host"
	KindService Kind = "service"
	// kindShared stands for records with no name to contest, such as Config.Shared.
	kindShared Kind = "shared"
	// kindGroup is a name in a client's group, which a conflict withdraws.
	kindGroup Kind = "group"
)

// Name describes a published name.
type Name struct {
	Kind   Kind
	Name   wire.Name
	Wanted wire.Name
	State  link.State
	// Renames counts the conflicts lost since the start.
	Renames int
	Port    uint16
	Origin  string
	// Protocol is "ipv4" or "ipv6" for a service that is limited to one.
	Protocol string
	// Yielded is the one address type of an established name that is left to
	// another responder on this machine.
	Yielded wire.Type
}

// Memory holds the numbers that conflicts have added to names. Its keys are stored.
type Memory map[string]int

// claim is a name that must be unique on every link.
type claim struct {
	kind         Kind
	key          string
	wanted, name wire.Name
	// number is 1 for the wanted name, 2 for name-2, and so on.
	number, renames int
	// stored is the number that an earlier run ended with. The wanted name is tried
	// first, since it may be free again, and then this one, which peers know.
	stored  int
	static  *Host
	service *dnssd.Service
	group   *group
	sleeper *sleeper
	scope   dnssd.Scope
	// records are those of a service, a group or a sleeper. They are the same on every link, and
	// so share their memory.
	records []wire.Record
	// atHost: its records hold this machine's name. quiet: they are not announced.
	atHost, quiet bool
	// taken: another machine has the name.
	taken bool
}

func (c *claim) families() inet.Families { return c.scope.Families() }

func (c *claim) nextNumber() int { return max(c.number+1, c.stored) }

// numbered returns the wanted name with c's number (RFC 6762 section 9, RFC 6763
// appendix D). A number already there is kept: web-01 must not take web-02's name.
func (c *claim) numbered() wire.Name {
	if c.number == 1 {
		return c.wanted
	}
	suffix := fmt.Sprintf("-%d", c.number)
	if c.kind == KindService {
		suffix = fmt.Sprintf(" #%d", c.number)
	}
	return child(c.wanted.Parent(), c.wanted.First(), suffix)
}

// child cuts label, between characters, so that it fits with the suffix.
func child(parent wire.Name, label, suffix string) wire.Name {
	for len(label)+len(suffix) > wire.MaxLabel {
		_, size := utf8.DecodeLastRuneInString(label)
		label = label[:len(label)-size]
	}
	name, _ := parent.Child(label + suffix) // no parent here is long
	return name
}

// updateClaims derives the claims from the configuration. Those that stay keep
// their state.
func (m *Machine) updateClaims() {
	old := make(map[string]*claim, len(m.claims))
	for _, c := range m.claims {
		old[c.key] = c
	}
	oldHost := m.hostName()
	m.claims, m.byName = nil, map[wire.Name][]*claim{}
	add := func(group ...*claim) {
		for i, want := range group {
			group[i] = m.carryOver(old, want)
		}
		if !m.numberAlike(group) {
			return
		}
		for _, c := range group {
			name := c.numbered()
			if name != c.name {
				m.restart(c)
			}
			c.name = name
			if c.kind == KindService {
				c.records = m.serviceRecords(c)
			}
			m.claims, m.byName[name.Fold()] = append(m.claims, c), append(m.byName[name.Fold()], c)
		}
	}
	if m.config.Host != "" {
		m.eachWanted(add)
	}
	if len(m.config.Shared) > 0 {
		m.claims = append(m.claims, cmp.Or(old[""], &claim{kind: kindShared}))
	}
	for _, g := range m.groups {
		m.updateGroupClaims(g)
	}
	if m.hostName() == oldHost {
		return
	}
	for c := range m.allClaims {
		if c.atHost {
			m.restart(c)
		}
	}
}

// restart has c probed afresh by the rebuild that is under way.
func (m *Machine) restart(c *claim) {
	for _, l := range m.links {
		delete(l.linkClaims, c)
	}
}

// allClaims yields the claims of the configuration, and then those of the groups and sleepers.
func (m *Machine) allClaims(yield func(*claim) bool) {
	for _, c := range m.claims {
		if !yield(c) {
			return
		}
	}
	for _, g := range m.groups {
		for _, c := range g.claims {
			if !yield(c) {
				return
			}
		}
	}
	for _, p := range m.proxied {
		for _, s := range p.sleepers {
			if s.claim.records != nil && !yield(s.claim) {
				return
			}
		}
	}
}

// carryOver takes from old the claim that want continues, or else starts want.
func (m *Machine) carryOver(old map[string]*claim, want *claim) *claim {
	want.key = fmt.Sprintf("%s %s", want.kind, want.wanted)
	if want.kind == KindService {
		want.key += fmt.Sprintf(" %d %s", want.service.Only, want.service.Origin)
	}
	c := old[want.key]
	if c == nil {
		want.number, want.stored = 1, m.memory[want.key]
		return want
	}
	delete(old, want.key)
	c.static, c.service, c.scope, c.atHost = want.static, want.service, want.scope, want.atHost
	return c
}

// numberAlike gives a group the highest number that any of it has, or the next
// that our earlier claims leave free. Only services can give way to those.
func (m *Machine) numberAlike(group []*claim) (ok bool) {
	var shared claim
	for _, c := range group {
		shared.number, shared.renames, shared.stored = max(shared.number, c.number), max(shared.renames, c.renames), max(shared.stored, c.stored)
	}
	for ; ; shared.number = shared.nextNumber() {
		for _, c := range group {
			c.number, c.renames, c.stored = shared.number, shared.renames, shared.stored
		}
		if !slices.ContainsFunc(group, m.clashes) {
			return true
		}
		if group[0].kind != KindService {
			return false
		}
	}
}

// clashes reports whether an earlier claim has c's name and cannot share it. A
// client's group counts only against a name that c does not have yet.
func (m *Machine) clashes(c *claim) bool {
	name := c.numbered()
	if c.kind == KindService && name != c.name && slices.ContainsFunc(c.service.Entries(name), m.collidesWithGroup) {
		return true
	}
	fromFile := func(c *claim) bool { return c.kind == KindService && !c.service.Transient }
	return slices.ContainsFunc(m.byName[name.Fold()], func(o *claim) bool {
		return !fromFile(c) || !fromFile(o) || c.service.Contradicts(o.service)
	})
}

// eachWanted adds the claims in the groups that are renamed together. It must
// have the host added first, as services are named after it.
func (m *Machine) eachWanted(add func(group ...*claim)) {
	add(&claim{kind: KindHost, wanted: child(wire.Local, m.config.Host, "")})
	for _, alias := range m.config.Aliases {
		add(&claim{kind: KindAlias, wanted: alias})
	}
	for _, h := range m.config.Hosts {
		add(&claim{kind: KindStatic, wanted: h.Name, static: &h})
	}
	services := m.config.Services
	var group []*claim
	for i, s := range services {
		label := s.Instance
		if s.Wildcards {
			label = strings.ReplaceAll(label, "%h", m.hostName().First())
		}
		group = append(group, &claim{
			kind: KindService, wanted: child(s.InDomain(s.Type), label, ""), service: &services[i], scope: s.Scope(), atHost: s.Host.IsRoot(),
		})
		if i+1 == len(services) || services[i+1].Origin != s.Origin || services[i+1].Instance != s.Instance {
			add(group...)
			group = nil
		}
	}
}

func (m *Machine) hostName() wire.Name {
	if len(m.claims) == 0 {
		return wire.Name{}
	}
	return m.claims[0].name
}

// remember notes the number of a claim that has passed its probes, and forgets
// the claims that are gone.
func (m *Machine) remember(passed *claim) {
	if passed.kind == KindService && passed.service.Transient || max(1, m.memory[passed.key]) == passed.number {
		return
	}
	next := Memory{}
	if passed.number > 1 {
		next[passed.key] = passed.number
	}
	for _, c := range m.claims {
		if number, ok := m.memory[c.key]; ok && c != passed {
			next[c.key] = number
		}
	}
	m.memory = next
}

// hadLost reports whether c is trying a name that an earlier run lost.
func (m *Machine) hadLost(c *claim) bool { return m.memory[c.key] > c.number }

// Memory returns what NewMachine needs to fall back to the same names.
func (m *Machine) Memory() Memory { return maps.Clone(m.memory) }

// Names describes every published name, the host's first.
func (m *Machine) Names() []Name {
	names := make([]Name, 0, len(m.claims))
	for _, c := range m.claims {
		if c.kind != kindShared {
			names = append(names, m.describe(c))
		}
	}
	return names
}

func (m *Machine) describe(c *claim) Name {
	n := Name{Kind: c.kind, Name: c.name, Wanted: c.wanted, State: m.stateOf(c), Renames: c.renames}
	if c.kind == KindService {
		n.Port, n.Origin = c.service.Port, wire.Printable(c.service.Origin)
	}
	switch c.scope.Only {
	case inet.IPv4:
		n.Protocol = "ipv4"
	case inet.IPv6:
		n.Protocol = "ipv6"
	}
	if n.State == link.StateEstablished {
		n.Yielded = m.yieldedType(c)
	}
	return n
}

func (m *Machine) stateOf(c *claim) link.State {
	state := link.StateNoLink
	for _, l := range m.links {
		switch lc := l.linkClaims[c]; {
		case lc == nil, l.isLoopback():
		case lc.held:
			return link.StateEstablished
		case !lc.yielded:
			state = link.StateProbing
		case state == link.StateNoLink:
			state = link.StateYielded
		}
	}
	if c.taken {
		return link.StateTaken
	}
	return state
}
