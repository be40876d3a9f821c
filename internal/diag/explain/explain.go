// Package explain follows a name the way a program's lookup goes: through
// nsswitch.conf, libc's search list and the policy.
package explain

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"dotlocal/internal/api"
	"dotlocal/internal/base/textfile"
	"dotlocal/internal/diag/glibc"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/hosts"
	"dotlocal/internal/host/nsswitch"
	"dotlocal/internal/state"
)

// Report is the output of "dotlocal explain --json". No list is null.
type Report struct {
	Name wire.Name `json:"name"`
	// LookedUp is false when nothing was sent. The steps are then those taken if
	// nothing is found.
	LookedUp bool `json:"looked_up"`
	// HostsLine is empty for a question that does not go through NSS.
	HostsLine       string `json:"hosts_line"`
	HostsLineOrigin string `json:"hosts_line_origin"`
	// Sources are those that are asked, in order.
	Sources []Source     `json:"sources"`
	Outcome api.Outcome  `json:"outcome"`
	Answers []api.Record `json:"answers"`
	Notes   []string     `json:"notes"`
}

// Source is what one source on the hosts line does with the name.
type Source struct {
	Name    string      `json:"name"`
	Outcome api.Outcome `json:"outcome"`
	Detail  string      `json:"detail"`
	// StoppedBy is the action that ends a lookup which has found nothing.
	StoppedBy string `json:"stopped_by"`
	// Tries are the questions that the source asks.
	Tries []Try `json:"tries"`

	answers []api.Record
	// aside marks a source for special names, whose outcome we cannot know.
	aside bool
}

// Try is one question, with its steps if it comes to dotlocal.
type Try struct {
	Name    wire.Name   `json:"name"`
	Outcome api.Outcome `json:"outcome"`
	Steps   []api.Step  `json:"steps"`
}

// Machine is what a lookup depends on.
type Machine struct {
	State    *state.Machine
	Resolver glibc.Resolver
	// Trace asks the daemon, and then Live is set, or else is service.DryTrace.
	Trace func(context.Context, api.TraceArgs) (api.TraceReply, error)
	Live  bool
}

// Question is a lookup as a program would make it.
type Question struct {
	api.QueryArgs
	// Absolute says that the name was written with a final dot.
	Absolute bool
}

// Explain follows a question.
func (m *Machine) Explain(ctx context.Context, q Question) (Report, error) {
	r := Report{Name: q.Name, LookedUp: m.Live, Sources: []Source{}, Outcome: api.NotFound, Answers: []api.Record{}, Notes: []string{}}
	_, reverse := q.Name.ReverseAddr()
	sources := nsswitch.Parse(nil).Sources // files, then dns
	switch aboutHosts := q.Type == 0 || q.Type.IsAddress() || reverse && q.Type == wire.TypePTR; {
	case !aboutHosts:
		sources, q.Absolute = sources[1:], true
		r.Notes = append(r.Notes, "NSS knows only hosts and addresses, so programs put this question to DNS directly.")
	case glibc.IsGlibc():
		line, err := nsswitch.Read("")
		if err != nil {
			return r, err
		}
		sources = line.Sources
		r.noteHostsLine(line)
	}
	q.Absolute = q.Absolute || reverse
	for _, source := range sources {
		s, err := m.ask(ctx, source, q)
		if err != nil {
			return r, err
		}
		status := statusOf(s.Outcome)
		if source.Stops(status) && status != nsswitch.Success {
			s.StoppedBy = wire.Printable(source.Actions)
		}
		r.Sources = append(r.Sources, s)
		if s.Outcome == api.Found {
			r.Answers = s.answers
		}
		if !s.aside && status != nsswitch.Unavail && r.Outcome != api.Found {
			r.Outcome = s.Outcome
		}
		if source.Stops(status) {
			break
		}
	}
	if first := m.Resolver.Servers[0]; q.Name.Below(wire.Local) && !m.State.IsSelf(first) {
		r.Notes = append(r.Notes, fmt.Sprintf("Programs without NSS (musl, static Go, dig) ask %s, which is not dotlocal.", first.Addr()))
	}
	if m.Resolver.Misread {
		r.Notes = append(r.Notes, `glibc skips a part of /etc/resolv.conf; see "dotlocal doctor".`)
	}
	return r, nil
}

func (r *Report) noteHostsLine(line *nsswitch.Hosts) {
	var words []string
	for _, s := range line.Sources {
		words = append(words, wire.Printable(s.String()))
	}
	r.HostsLine, r.HostsLineOrigin = strings.Join(words, " "), "glibc's default"
	if line.Line > 0 {
		r.HostsLineOrigin = fmt.Sprintf("%s:%d", nsswitch.Path, line.Line)
	}
	for _, p := range line.Problems {
		r.Notes = append(r.Notes, fmt.Sprintf("%s:%d: %s.", nsswitch.Path, p.Line, p.Text))
	}
}

// statusOf takes an unknown outcome for a miss, so that the whole way is shown.
func statusOf(outcome api.Outcome) nsswitch.Status {
	switch outcome {
	case api.Found:
		return nsswitch.Success
	case api.Declined, api.Unavailable:
		return nsswitch.Unavail
	case api.Failed:
		return nsswitch.TryAgain
	}
	return nsswitch.NotFound
}

func (m *Machine) ask(ctx context.Context, source nsswitch.Source, q Question) (Source, error) {
	s := Source{Name: wire.Printable(source.Name), Outcome: api.Unknown, Tries: []Try{}}
	switch source.Name {
	case "files":
		m.askFiles(&s, q)
		return s, nil
	case "dns":
		err := m.askDNS(ctx, &s, q)
		return s, err
	}
	switch module, installed := glibc.FindModule(source.Name); {
	case !installed:
		s.Outcome, s.Detail = api.Unavailable, glibc.ModuleFile(s.Name)+" is not installed"
	case source.IsMDNS() && (module.Ours || m.State.Config.NSS.AvahiSocket):
		err := m.askModule(ctx, &s, q)
		return s, err
	case source.IsMDNS():
		s.Detail = "the module of nss-mdns, which asks Avahi and not dotlocal"
		s.aside = !q.Name.Below(wire.Local)
		if s.aside {
			s.Outcome = api.Declined
		}
	case source.Name != "resolve":
		s.Detail, s.aside = "another program's module", true
	case m.State.Config.Bus.Resolved && (!m.Live || glibc.ResolvedAnswers()):
		err := m.askResolve(ctx, &s, q)
		return s, err
	case glibc.ResolvedAnswers():
		s.Detail = "asks systemd-resolved"
	default:
		s.Outcome, s.Detail = api.Unavailable, "neither systemd-resolved nor dotlocal answers it"
	}
	return s, nil
}

// askResolve follows nss-resolve, which leaves the search list to the daemon.
func (m *Machine) askResolve(ctx context.Context, s *Source, q Question) error {
	s.Detail = "asks dotlocal, in place of systemd-resolved"
	if q.Absolute && q.Name.Depth() == 1 {
		// A trace would go through the search list, which the final dot rules out.
		s.Detail += ", for this label without the search list"
		return nil
	}
	trace, err := m.trace(ctx, api.TraceArgs{QueryArgs: q.QueryArgs})
	s.Outcome, s.answers, s.Tries = trace.Outcome, trace.Answers, append(s.Tries, Try{q.Name, trace.Outcome, trace.Steps})
	return err
}

func (m *Machine) askFiles(s *Source, q Question) {
	var records []wire.Record
	if target, ok := m.State.Hosts.Name(q.Name); ok {
		records = append(records, wire.NewPointer(q.Name, wire.TypePTR, 0, target))
	}
	// glibc compares the text, so a final dot keeps a name from matching.
	for _, addr := range m.State.Hosts.Addrs(q.Name) {
		if !q.Absolute && (q.Type == 0 || q.Type == wire.AddressType(addr)) {
			records = append(records, wire.NewAddress(q.Name, 0, addr))
		}
	}
	s.Outcome, s.Detail = api.NotFound, "looks in "+hosts.Path
	if len(records) > 0 {
		s.Outcome, s.Detail, s.answers = api.Found, "listed at "+hostsOrigin(q.Name), api.NewRecords(records)
	}
}

func (m *Machine) askModule(ctx context.Context, s *Source, q Question) error {
	args := api.TraceArgs{QueryArgs: q.QueryArgs, Module: api.FullModule, NoScope: q.Type == wire.TypeAAAA}
	if strings.HasSuffix(s.Name, "_minimal") {
		args.Module = api.MinimalModule
	}
	if only := map[string]wire.Type{"mdns4": wire.TypeA, "mdns6": wire.TypeAAAA}[strings.TrimSuffix(s.Name, "_minimal")]; only != 0 {
		family := q.Type
		if addr, reverse := q.Name.ReverseAddr(); reverse {
			family = wire.AddressType(addr)
		} else {
			args.Type = only
		}
		if family != 0 && family != only {
			s.Outcome, s.Detail = api.Declined, "it takes only the other address family"
			return nil
		}
	}
	trace, err := m.trace(ctx, args)
	s.Outcome, s.Detail, s.answers = trace.Outcome, trace.Detail, trace.Answers
	if len(trace.Steps) == 0 {
		return err
	}
	s.Detail, s.Tries = "asks dotlocal", append(s.Tries, Try{q.Name, trace.Outcome, trace.Steps})
	if args.Type == wire.TypePTR && trace.Steps[0].Rule == 7 && trace.Outcome != api.Found {
		s.Outcome = api.Declined // upstream's word on an address is for the dns source to give
	}
	return err
}

func (m *Machine) askDNS(ctx context.Context, s *Source, q Question) error {
	server, names := m.Resolver.Servers[0], m.Resolver.Candidates(q.Name, q.Absolute)
	ours := m.State.IsSelf(server)
	s.Detail = fmt.Sprintf("asks dotlocal at %s", server.Addr())
	if !ours {
		s.Detail = fmt.Sprintf("asks %s, which is not dotlocal", server.Addr())
	}
	if len(names) > 1 {
		s.Detail += fmt.Sprintf(", with the search list from %s (ndots:%d)", m.Resolver.SearchOrigin, m.Resolver.Ndots)
	}
	if isAddress := q.Type == 0 || q.Type.IsAddress(); isAddress && !isHostName(q.Name) {
		s.Outcome, s.Detail = api.NotFound, `glibc sends no host name with characters other than letters, digits, "-" and "_"`
		return nil
	}
	// Which failure is reported, when there are several, by rising precedence.
	precedence := []api.Outcome{api.NotFound, api.Failed, api.NoData, api.Unknown, api.Found}
	s.Outcome = api.NotFound
	for _, name := range names {
		trace := api.TraceReply{Outcome: api.Unknown, Steps: []api.Step{}}
		if ours {
			var err error
			trace, err = m.trace(ctx, api.TraceArgs{QueryArgs: api.QueryArgs{Name: name, Type: q.Type}})
			if err != nil {
				return err
			}
			trace.DropScoped("only at link-local IPv6 addresses, which DNS cannot carry")
		}
		s.Tries, s.answers = append(s.Tries, Try{name, trace.Outcome, trace.Steps}), trace.Answers
		if slices.Index(precedence, trace.Outcome) > slices.Index(precedence, s.Outcome) {
			s.Outcome = trace.Outcome
		}
		if s.Outcome == api.Found {
			break
		}
	}
	return nil
}

func (m *Machine) trace(ctx context.Context, args api.TraceArgs) (api.TraceReply, error) {
	trace, err := m.Trace(ctx, args)
	for i, step := range trace.Steps {
		if step.Origin == hosts.Path {
			trace.Steps[i].Origin = hostsOrigin(step.Name)
		}
	}
	return trace, err
}

// isHostName is the test that glibc's dns source applies before it asks.
func isHostName(name wire.Name) bool {
	for label := range name.Labels() {
		if strings.ContainsFunc(label, func(r rune) bool {
			return r != '-' && r != '_' && (r < '0' || r > '9') && (r < 'a' || r > 'z') && (r < 'A' || r > 'Z')
		}) {
			return false
		}
	}
	return !strings.HasPrefix(name.First(), "-")
}

// hostsOrigin finds the first line of the hosts file that has name. The table
// keeps no line numbers, to stay small.
func hostsOrigin(name wire.Name) string {
	text, _ := textfile.Read(hosts.Path, hosts.MaxSize)
	addr, reverse := name.ReverseAddr()
	want, number := name.Short(), 0
	for line := range strings.Lines(text) {
		number++
		line, _, _ = strings.Cut(line, "#")
		for word := range strings.FieldsSeq(line) {
			if strings.EqualFold(strings.TrimSuffix(word, "."), want) || reverse && isAddr(word, addr) {
				return fmt.Sprintf("%s:%d", hosts.Path, number)
			}
		}
	}
	return hosts.Path
}

func isAddr(word string, addr netip.Addr) bool {
	parsed, err := netip.ParseAddr(word)
	return err == nil && parsed.WithZone("") == addr
}
