package doctor

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/nsswitch"
	"dotlocal/internal/state"
	"dotlocal/internal/upstream"
	"dotlocal/policy"
)

const (
	// serverPatience allows for a lost packet and a slow line.
	serverPatience   = 3 * time.Second
	maxProbedServers = 32
	// maxClues bounds the addresses whose names are asked for.
	maxClues = 4
)

// server is an upstream, asked through a forwarder of the doctor's own.
type server struct {
	lookup.Server
	// domain is the root for a default server.
	domain wire.Name
	origin string
	// link is the index of the interface for which it was set, or 0.
	link  int
	spec  upstream.Upstreams
	group *upstream.Group
	// status is what the questions showed.
	status upstream.ServerStatus
}

func (s *server) ask(ctx context.Context, name wire.Name, t wire.Type) lookup.Answer {
	return ask(ctx, s.group, name, t)
}

func ask(ctx context.Context, group *upstream.Group, name wire.Name, t wire.Type) lookup.Answer {
	ctx, cancel := context.WithTimeout(ctx, serverPatience)
	defer cancel()
	return group.Resolve(ctx, lookup.Request{Question: wire.NewQuestion(name, t)})
}

func (e *exam) checkUpstream(ctx context.Context, f *findings) {
	if !e.configKnown() {
		return
	}
	plan := e.State.Plan()
	forwarder := upstream.New(slog.New(slog.DiscardHandler))
	defer forwarder.Close()
	servers := probeServers(ctx, forwarder, e.State, &plan)
	if len(e.State.Config.Stub.Listen) > 0 && !e.standalone() {
		e.judgeServers(servers, f)
		e.checkDNSSEC(ctx, &plan, servers, f)
	}
	if at := slices.IndexFunc(servers, func(s *server) bool { return s.domain.IsRoot() && s.status.Replies > 0 }); at >= 0 {
		e.checkUnicastLocal(ctx, &plan, servers[at], f)
	}
}

func forwarderOptions(machine *state.Machine) upstream.Options {
	return upstream.Options{Authorities: machine.Authorities.Pool(), Bootstraps: machine.Bootstraps()}
}

func probeServers(ctx context.Context, forwarder *upstream.Forwarder, machine *state.Machine, plan *state.Plan) []*server {
	var servers []*server
	var specs []upstream.Upstreams
	add := func(domain wire.Name, route *state.Upstreams) {
		for _, u := range route.Groups() {
			for _, s := range u.Servers {
				isKnown := slices.ContainsFunc(servers, func(known *server) bool { return known.Server == s && known.link == u.Link })
				// A server need not take TLS that is only opportunistic.
				isOptional := u.Opportunistic && s.Encrypted()
				if len(servers) < maxProbedServers && !isKnown && !isOptional {
					spec := upstream.Upstreams{Servers: []lookup.Server{s}, TCP: machine.Querying(u).UseVC, Link: u.Link, Local: u.Local}
					servers, specs = append(servers, &server{Server: s, domain: domain, origin: u.Origin, link: u.Link, spec: spec}), append(specs, spec)
				}
			}
		}
	}
	add(wire.Name{}, &plan.Default)
	for i, u := range plan.Domains {
		if u != nil {
			add(plan.Policy.Domains[i].Name, u)
		}
	}
	groups := forwarder.Configure(forwarderOptions(machine), specs...)
	var asking sync.WaitGroup
	for i, s := range servers {
		s.group = groups[i]
		// A server that cannot reach the root still answers for localhost.
		asking.Go(func() { s.ask(ctx, s.domain, wire.TypeSOA) })
		asking.Go(func() { s.ask(ctx, wire.MustName("localhost"), wire.TypeA) })
	}
	asking.Wait()
	for i, g := range forwarder.Status().Groups {
		servers[i].status = g.Servers[0]
	}
	return servers
}

func (e *exam) judgeServers(servers []*server, f *findings) {
	var answering []lookup.Server
	defaults := 0
	for _, s := range servers {
		if s.domain.IsRoot() {
			defaults++
			if s.status.Replies > 0 {
				answering = append(answering, s.Server)
			}
		}
	}
	switch {
	case len(answering) > 0:
		f.add(OK, "upstream", "Upstream DNS answers: "+list(answering)+".")
	case defaults == 0 && (e.Status == nil || len(e.Status.Upstream.Servers) == 0):
		connect := "Or connect to a network that names one by DHCP."
		if !installedInFull() && e.stubInUse() {
			connect = `Or run "sudo dotlocal install", so that DHCP clients hand their servers over, and connect to the network again.`
		}
		f.add(Warning, "no_upstream", "No upstream server is known, so only this machine's and the link's names resolve.",
			"With a server's address for ADDRESS, "+e.set("upstream.servers", `["ADDRESS"]`), connect)
	}
	for _, s := range servers {
		if s.status.Replies > 0 {
			continue
		}
		level, role := Warning, "The server"
		if !s.domain.IsRoot() {
			role = "For " + s.domain.Short() + ", the server"
		} else if len(answering) == 0 {
			level = Problem
		}
		replace := "Or name another server in its place, at " + s.origin + e.thenReload()
		if s.link != 0 {
			replace = fmt.Sprintf("Or have another named for %s. By hand, with its address for ADDRESS: sudo resolvectl dns %d ADDRESS", s.origin, s.link)
		}
		f.add(level, "upstream_down", fmt.Sprintf("%s %s does not answer (%s).", role, s.Server, cmp.Or(s.status.Problem, "no reply")),
			mendServer(s.status.Problem), replace)
	}
	// What comes back from a resolver in front of the stub goes to the servers behind it.
	if e.Status == nil || len(e.State.Plan().Default.Behind) > 0 {
		return
	}
	for _, s := range e.Status.Upstream.Servers {
		if strings.Contains(s.Problem, "loop") {
			f.add(Problem, "upstream_loop", fmt.Sprintf("The server %s forwards queries back to dotlocal.", s.Server),
				"Give that server upstreams of its own. This ends with its first answer.",
				"Or, with a real server's address for ADDRESS, "+e.set("upstream.servers", `["ADDRESS"]`))
		}
	}
}

// mendServer goes by the reason, which the status has only as text.
func mendServer(problem string) string {
	switch {
	case strings.Contains(problem, "not yet valid: current time") && strings.Contains(problem, "is before"):
		return setClock + " No certificate is valid until then, so a time server must be given by its address, or have a [[route]] to a plain server."
	case strings.Contains(problem, "captive portal"):
		return "Mend the server's URL, or log in to the network."
	}
	return "Mend the server, or the network and the firewall on the way to it."
}

// checkUnicastLocal looks for a domain in local that a DNS server serves, but
// whose names the policy keeps from it.
func (e *exam) checkUnicastLocal(ctx context.Context, plan *state.Plan, s *server, f *findings) {
	nobody, _ := wire.Local.Child("check-" + strings.ToLower(rand.Text()))
	clues := e.localNames(ctx, plan, s)
	var found []wire.Name
	// served notes domain if the server has a record of name.
	served := func(domain, name wire.Name, t wire.Type) {
		member, _ := domain.Child(nobody.First())
		if t != wire.TypeSOA {
			member = name
		}
		if !slices.ContainsFunc(found, domain.Under) && e.keptFromDNS(&plan.Policy, member) && hasRecord(s.ask(ctx, name, t), name, t) {
			found = append(found, domain)
		}
	}
	served(wire.Local, wire.Local, wire.TypeSOA)
	for _, name := range clues {
		for domain := name; domain.Below(wire.Local); domain = domain.Parent() {
			served(domain, domain, wire.TypeSOA)
		}
		served(name.Parent(), name, wire.TypeA)
	}
	// Some providers make up an address for every name.
	if len(found) == 0 || hasRecord(s.ask(ctx, nobody, wire.TypeA), nobody, wire.TypeA) {
		return
	}
	for _, domain := range found {
		route := func(purpose string, more ...string) []string {
			first := fmt.Sprintf("%s, add these lines to %s%s", purpose, e.State.Config.MainFile(), e.thenReload())
			return append([]string{first, "  [[route]]", fmt.Sprintf("  domain = %q", domain.Short())}, more...)
		}
		fix := route("To route it there")
		if domain.Equal(wire.Local) {
			fix = append([]string{"To try that server for names that the link does not know, " + e.set("mdns.unicast_fallback", "true")},
				route("Or, to ignore it", `  via = "multicast"`)...)
		}
		f.add(Problem, "local_not_routed", fmt.Sprintf("%s serves names in %s, but dotlocal seeks them only on the link.", s.Server, domain.Short()), fix...)
	}
}

// localNames returns the names in local that hint at such a domain: this
// machine's, the server's, and the one that the admin gave.
func (e *exam) localNames(ctx context.Context, plan *state.Plan, s *server) []wire.Name {
	hostname, _ := wire.ParseName(e.State.Hostname)
	names := []wire.Name{e.Name, hostname}
	addrs := append([]lookup.HostAddr{{Addr: s.Addr.Addr().WithZone("")}}, plan.OwnAddrs...)
	targets := make([]wire.Name, min(len(addrs), maxClues))
	var asking sync.WaitGroup
	for i := range targets {
		if addr := addrs[i].Addr; addr.IsValid() && !addr.IsLinkLocalUnicast() && !addr.IsLoopback() {
			asking.Go(func() {
				for _, r := range s.ask(ctx, wire.ReverseName(addr), wire.TypePTR).Answers {
					targets[i], _ = r.Target()
				}
			})
		}
	}
	asking.Wait()
	return slices.DeleteFunc(append(names, targets...), func(name wire.Name) bool { return !name.Below(wire.Local) })
}

// keptFromDNS reports whether a lookup of name comes to dotlocal, and then by
// default goes no further than the link.
func (e *exam) keptFromDNS(p *policy.Config, name wire.Name) bool {
	taken := e.stubInUse() || e.hosts != nil && slices.ContainsFunc(e.hosts.Sources, func(s nsswitch.Source) bool {
		return s.IsMDNS() && s.Stops(nsswitch.NotFound) && p.ModuleTakes(name, strings.HasSuffix(s.Name, "_minimal"))
	})
	d := p.Decide(name, wire.TypeA)
	return taken && d.Rule == 4 && d.Fallback.Route != policy.Upstream
}

// hasRecord passes over the empty zones with which servers keep local to themselves
// (RFC 6303 section 3).
func hasRecord(answer lookup.Answer, name wire.Name, t wire.Type) bool {
	return slices.ContainsFunc(answer.Answers, func(r wire.Record) bool {
		soa, isSOA := r.SOA()
		empty := isSOA && (soa.Server.IsRoot() || soa.Server.Equal(name) || soa.Server.First() == "localhost" || soa.Mailbox.Under(wire.MustName("invalid")))
		return r.Type == t && r.Name.Equal(name) && !empty
	})
}
