package upstream

import (
	"net/netip"
	"slices"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// Upstreams describes a group: servers that stand in for each other.
type Upstreams struct {
	// Servers are in order of preference.
	Servers []lookup.Server
	// Behind take a question that one of Servers has sent back to us, and no other.
	Behind []lookup.Server
	// TrustAD passes on the servers' claim that an answer was validated.
	TrustAD bool
	Timing  Timing
	// Rotate makes the servers equals, and TCP keeps them from being asked over
	// UDP: resolv.conf's rotate and use-vc.
	Rotate, TCP bool
	// Link, unless it is 0, is the index of the interface through which the servers
	// are asked, but for those in Local, which are on this machine.
	Link  int
	Local []netip.Addr
	// Opportunistic takes any certificate from the servers that speak TLS.
	Opportunistic bool
	// Validation, if it is on, takes the place of TrustAD. Insecure adds to Trust's
	// list, for the answers of these servers.
	Validation ValidationMode
	Insecure   []wire.Name
}

func (u *Upstreams) equal(other *Upstreams) bool {
	return u.Link == other.Link && slices.Equal(u.Servers, other.Servers) && slices.Equal(u.Behind, other.Behind) &&
		slices.Equal(u.Local, other.Local) && u.Opportunistic == other.Opportunistic &&
		u.Validation == other.Validation && slices.Equal(u.Insecure, other.Insecure) &&
		u.TrustAD == other.TrustAD && u.Timing == other.Timing && u.Rotate == other.Rotate && u.TCP == other.TCP
}

// Group resolves questions through its own servers and no others.
type Group struct {
	f      *Forwarder
	spec   Upstreams
	timing Timing
	// servers has the front ones, those of spec.Servers, and then those behind.
	servers []*server
	front   int
	// purpose is that of its clients' questions.
	purpose purpose

	// These are guarded by f.mu.
	retired bool
	// provisional is set when the cache may hold answers from a stand-in.
	provisional bool
	// failFastUntil is the time until which dead servers get only a last chance.
	failFastUntil instant
	pairs         pairs
	// trust is nil unless its answers are validated, and route says who has their keys.
	// A retired group keeps both, so a VPN's last lookups do not go to the uplink.
	trust *trust
	route func(wire.Name) []*Group
}

var _ lookup.Resolver = (*Group)(nil)

// key is all that an upstream's answer may depend on.
type key struct {
	group            *Group
	name             wire.Name // folded
	qtype            wire.Type
	class            wire.Class
	dnssecOK         bool
	checkingDisabled bool
	purpose          purpose
	// only, unless it is 0, is one more than the rank of the only server to ask.
	only uint8
}

// purpose says what becomes of a reply.
type purpose uint8

const (
	forwarded purpose = iota
	validated
	// evidence is for the validator, which keeps what it can verify. The cache
	// keeps it for a moment, so that bad keys cause no storm.
	evidence
)

// moveTo makes k the key of the same request to g.
func (k *key) moveTo(g *Group) { k.group, k.purpose = g, g.purpose }

func (g *Group) key(req *lookup.Request) key {
	q := req.Question
	return key{g, q.Name.Fold(), q.Type, q.Class, req.DNSSECOK, req.CheckingDisabled, g.purpose, 0}
}

func (k *key) question() wire.Question {
	return wire.Question{Name: k.name, Type: k.qtype, Class: k.class}
}

func (f *Forwarder) newGroup(u Upstreams) *Group {
	u.Servers, u.Behind, u.Local = slices.Clone(u.Servers), slices.Clone(u.Behind), slices.Clone(u.Local)
	g := &Group{f: f, spec: u, timing: u.Timing.withDefaults()}
	if u.Validation != NoValidation {
		g.purpose = validated
	}
	if u.TCP {
		g.timing.Attempts = 1 // as glibc makes over TCP
	}
	g.addServers(u.Servers)
	g.front = len(g.servers)
	if g.front > 0 {
		g.addServers(u.Behind)
	}
	return g
}

func (g *Group) addServers(specs []lookup.Server) {
	before := len(g.servers)
	for _, spec := range specs {
		rank := len(g.servers) - before
		if slices.ContainsFunc(g.servers[before:], func(s *server) bool { return s.Server == spec }) {
			continue
		}
		if rank == maxServers {
			g.f.log.Warn("too many upstream servers; the rest are ignored", "limit", maxServers, "first_ignored", spec)
			break
		}
		window := g.timing.window(rank, len(specs))
		switch {
		case g.spec.TCP:
			window = streamPatience
		case g.spec.Rotate:
			window = max(window, g.timing.Timeout) // any of them may be libc's first
		}
		g.servers = append(g.servers, g.newServer(spec, window))
	}
}

func (g *Group) hasBehind() bool { return len(g.servers) > g.front }

func (g *Group) usesTLS() bool {
	return slices.ContainsFunc(g.servers, func(s *server) bool { return s.Encrypted() })
}

func (g *Group) flush() { g.f.cache.removeIf(func(e *entry) bool { return e.key.group == g }) }

func (g *Group) retire() {
	g.retired = true
	g.flush()
	for _, s := range g.servers {
		s.reconnect()
	}
}

// Cached answers from the cache, and may start to renew the answer.
func (g *Group) Cached(req lookup.Request) (lookup.Answer, bool) {
	if len(g.servers) == 0 {
		return errNoServers, true
	}
	k := g.key(&req)
	h := g.f.cache.get(&k, modeOf(&req))
	if !h.usable {
		return lookup.Answer{}, false
	}
	return g.serve(&k, &h), true
}

func (g *Group) serve(k *key, h *hit) lookup.Answer {
	if h.renew != renewNot {
		g.renew(k, h)
	}
	return h.answer(k)
}

// renew starts a fetch for which nobody waits.
func (g *Group) renew(k *key, h *hit) {
	f := g.f
	f.mu.Lock()
	defer f.mu.Unlock()
	now := f.now()
	if f.closed || f.open[*k] != nil || f.fetches.len >= maxFetches/2 {
		return
	}
	wantsProbe := func(s *server) bool { return s.health != up && s.probeDue(now) }
	if h.renew == renewToProbe && !slices.ContainsFunc(g.servers[:h.server.rank], wantsProbe) {
		return
	}
	f.counts.Prefetches++
	fe := f.newFetch(k, now)
	fe.guarded(func() { fe.advance(now) })
}
