package responder

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"strings"
	"unicode/utf8"

	"dotlocal/internal/dnssd"
	"dotlocal/internal/mdns"
	"dotlocal/internal/wire"
)

// Kind is what a name stands for.
type Kind string

// The kinds. A conflict renames a host or a service. The other two were named on
// purpose, so they stand down until the name is free.
const (
	KindHost    Kind = "host"
	KindAlias   Kind = "alias"
	KindStatic  Kind = "static_host"
	KindService Kind = "service"
	// kindShared stands for Config.Shared, which has no name to contest.
	kindShared Kind = "shared"
)

// State is how far a name has come.
type State string

// The states.
const (
	StateNoLink      State = "no_link"
	StateProbing     State = "probing"
	StateEstablished State = "established"
	// StateTaken: another machine has the name.
	StateTaken State = "taken"
	// StateYielded: another responder on this machine answers for the name.
	StateYielded State = "yielded"
)

// Name describes a published name.
type Name struct {
	Kind   Kind      `json:"kind"`
	Name   wire.Name `json:"name"`
	Wanted wire.Name `json:"wanted"`
	State  State     `json:"state"`
	// Renames counts the conflicts lost since the start.
	Renames int    `json:"renames"`
	Port    uint16 `json:"port,omitempty"`
	Origin  string `json:"origin,omitempty"`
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
	addrs           []netip.Addr  // of a static host
	service         dnssd.Service // of a service
	// absent is StateTaken or StateYielded while another has the name.
	absent State
}

func (c *claim) families() mdns.Families { return cmp.Or(c.service.Only, mdns.IPv4|mdns.IPv6) }

// pointsAtHost reports whether c's records hold this machine's name.
func (c *claim) pointsAtHost() bool { return c.kind == KindService && c.service.Host.IsRoot() }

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

func inLocal(n wire.Name) wire.Name {
	joined, _ := n.Join(wire.Local)
	return joined
}

// settleClaims derives the claims from the configuration. Those that stay keep
// their state.
func (m *Machine) settleClaims() {
	old := make(map[string]*claim, len(m.claims))
	for _, c := range m.claims {
		old[c.key] = c
	}
	oldHost, oldNames := m.hostName(), m.byName
	m.claims, m.byName = nil, map[wire.Name]*claim{}
	add := func(want claim) {
		want.key = fmt.Sprintf("%s %s", want.kind, want.wanted)
		if want.kind == KindService {
			want.key += fmt.Sprintf(" %d %s", want.service.Only, want.service.Origin)
		}
		c := old[want.key]
		if delete(old, want.key); c == nil {
			c, want.number = &want, max(1, m.memory[want.key])
		}
		c.addrs, c.service = want.addrs, want.service
		// Our own claims settle among themselves: the earlier one keeps the name.
		for m.byName[c.numbered().Fold()] != nil {
			if c.kind != KindService {
				return
			}
			c.number++
		}
		c.name = c.numbered()
		m.claims, m.byName[c.name.Fold()] = append(m.claims, c), c
		if oldNames[c.name.Fold()] != c || c.pointsAtHost() && m.hostName() != oldHost {
			for _, l := range m.links {
				delete(l.stakes, c)
			}
		}
	}
	if m.config.Host != "" {
		m.eachWanted(add)
	}
	if len(m.config.Shared) > 0 {
		m.claims = append(m.claims, cmp.Or(old[""], &claim{kind: kindShared}))
	}
}

// eachWanted must have the host added first, as services are named after it.
func (m *Machine) eachWanted(add func(claim)) {
	add(claim{kind: KindHost, wanted: child(wire.Local, m.config.Host, "")})
	for _, alias := range m.config.Aliases {
		add(claim{kind: KindAlias, wanted: alias})
	}
	for _, h := range m.config.Hosts {
		add(claim{kind: KindStatic, wanted: h.Name, addrs: h.Addrs})
	}
	for _, s := range m.config.Services {
		label := s.Instance
		if s.Wildcards {
			label = strings.ReplaceAll(label, "%h", m.hostName().First())
		}
		add(claim{kind: KindService, wanted: child(inLocal(s.Type), label, ""), service: s})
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
	if passed.service.Transient || max(1, m.memory[passed.key]) == passed.number {
		return
	}
	next := Memory{passed.key: passed.number}
	for _, c := range m.claims {
		if number, ok := m.memory[c.key]; ok && c != passed {
			next[c.key] = number
		}
	}
	m.memory = next
}

// Memory returns what NewMachine needs to take the same names again.
func (m *Machine) Memory() Memory { return maps.Clone(m.memory) }

// Names describes every published name, the host's first.
func (m *Machine) Names() []Name {
	names := make([]Name, 0, len(m.claims))
	for _, c := range m.claims {
		if c.kind == kindShared {
			continue
		}
		names = append(names, Name{
			Kind: c.kind, Name: c.name, Wanted: c.wanted, State: m.stateOf(c), Renames: c.renames,
			Port: c.service.Port, Origin: wire.Printable(c.service.Origin),
		})
	}
	return names
}

func (m *Machine) stateOf(c *claim) State {
	state := StateNoLink
	for _, l := range m.links {
		if s := l.stakes[c]; s != nil && s.held {
			return StateEstablished
		} else if s != nil {
			state = StateProbing
		}
	}
	return cmp.Or(c.absent, state)
}
