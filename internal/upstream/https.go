package upstream

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/upstream/transport"
)

const (
	// maxAddrsPerFamily bounds the addresses at which a server is tried.
	maxAddrsPerFamily = 4
	// otherFamilyWait is how long usable addresses wait for those of the other
	// family, which some routers never give.
	otherFamilyWait = 100 * time.Millisecond
	// stepPatience is the time of a step of a bootstrap that has a next.
	stepPatience = 2 * time.Second
)

// address is where s is, or was last reached. It needs no lock.
func (s *server) address() netip.AddrPort {
	if found := s.found.Load(); found != nil {
		return *found
	}
	return s.Addr
}

// whySilent does not blame a server that could not be asked yet.
func (s *server) whySilent() string {
	if s.locating.Load() && s.found.Load() == nil {
		return "cannot find the address of " + s.TLSName + ": no reply from the servers that are asked for it"
	}
	return "no reply"
}

// onQueryError notes that s has failed t over HTTP. That may be for its name alone,
// so s is dead only if it fails a probe too.
func (t *try) onQueryError(text string, now instant) *lastResort {
	s := t.server
	s.errors++
	s.problem = text
	switch {
	case t.kind == liveness && t.quiet():
		s.demote(dead, text, now)
		s.reconnect()
	case t.kind == question && s.health != dead && s.probeDue(now):
		t.fetch.probe(s, now)
	}
	return &lastResort{Answer: failure(wire.ErrorNetwork, s.String()+": "+text)}
}

// OnConnect implements transport.Locator.
func (s *server) OnConnect(addr netip.AddrPort) {
	if addr != s.to.Addr {
		s.found.Store(&addr)
		s.to.Addr, s.source = addr, netip.Addr{}
		s.locate()
	}
}

// Locate implements transport.Locator. It asks only servers that have addresses, so
// it cannot wait for itself; one of them that sends the question back to the stub is
// found out as any loop is.
func (s *server) Locate() ([]netip.Addr, error) {
	s.locating.Store(true)
	defer s.locating.Store(false)
	f := s.group.f
	f.mu.Lock()
	bootstrap := f.bootstraps[s.TLSName]
	f.mu.Unlock()
	if len(bootstrap.Addrs) > 0 {
		return bootstrap.Addrs, nil
	}
	why := errors.New("no other server takes that name")
	for i, step := range bootstrap.Steps {
		patience := streamPatience
		if i < len(bootstrap.Steps)-1 {
			patience = stepPatience
		}
		addrs, err := f.takeStep(step, patience)
		if err == nil {
			return addrs, nil
		}
		why = err
	}
	return nil, fmt.Errorf("cannot find the address of %s: %w", s.TLSName, why)
}

// takeStep asks through groups of its own, which cache and validate nothing: the
// certificate vouches for the address.
func (f *Forwarder) takeStep(step lookup.BootstrapStep, patience time.Duration) ([]netip.Addr, error) {
	var groups []*Group
	f.mu.Lock()
	for _, b := range step.Groups {
		g := f.newGroup(Upstreams{Servers: b.Servers, Behind: b.Behind, Link: b.Link, Local: b.Local, TCP: b.TCP, Opportunistic: b.Opportunistic})
		g.retired = true
		groups = append(groups, g)
	}
	f.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	resolver, answers := InParallel(groups...), make(chan lookup.Answer, 2)
	for _, t := range []wire.Type{wire.TypeA, wire.TypeAAAA} {
		f.env.Workers.Go(func() { answers <- resolver.Resolve(ctx, lookup.Request{Question: wire.NewQuestion(step.Name, t)}) })
	}
	first := <-answers
	addrs := serverAddrs(&first)
	if slices.ContainsFunc(addrs, f.hasRoute) {
		defer time.AfterFunc(otherFamilyWait, cancel).Stop()
	}
	second := <-answers
	addrs = alternate(addrs, serverAddrs(&second))
	if len(addrs) > 0 {
		return addrs, nil
	}
	if first.Rcode == wire.NoError && len(first.Answers) == 0 {
		first = second
	}
	return nil, whyNoAddress(&first)
}

func (f *Forwarder) hasRoute(addr netip.Addr) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.udp.Source(transport.Destination{Addr: netip.AddrPortFrom(addr, lookup.HTTPS.Port())}).IsValid()
}

// serverAddrs leaves out what no server can have, such as a filter's 0.0.0.0.
func serverAddrs(a *lookup.Answer) (addrs []netip.Addr) {
	for _, r := range a.Answers {
		addr, _ := r.Addr()
		addr = addr.Unmap()
		if addr.IsValid() && !addr.IsUnspecified() && !addr.IsMulticast() && !lookup.NeedsScope(addr) {
			addrs = append(addrs, addr)
		}
	}
	return addrs[:min(len(addrs), maxAddrsPerFamily)]
}

// alternate mixes two families as in RFC 8305 section 4.
func alternate(a, b []netip.Addr) (mixed []netip.Addr) {
	for len(a) > 0 {
		mixed, a, b = append(mixed, a[0]), b, a[1:]
	}
	return append(mixed, b...)
}

func whyNoAddress(a *lookup.Answer) error {
	switch {
	case a.Error == errCanceled.Error:
		return errors.New("no reply")
	case a.Rcode == wire.NoError:
		return fmt.Errorf("%s has no usable address for it", a.Server.Addr())
	case a.Error != nil && a.Source == lookup.FromLocal:
		return errors.New(a.Error.Text)
	}
	return fmt.Errorf("%s answered %s", a.Server.Addr(), a.Rcode)
}
