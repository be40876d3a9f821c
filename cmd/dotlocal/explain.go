package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"dotlocal/internal/api"
	"dotlocal/internal/api/service"
	"dotlocal/internal/diag/doctor"
	"dotlocal/internal/diag/explain"
	"dotlocal/internal/diag/glibc"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/front/control"
	"dotlocal/policy"
)

func init() { register(newExplain) }

func newExplain() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "explain NAME [TYPE]",
		Short: "Show the way that a lookup takes, and what decides it",
		Long: `Follow NAME as a program's lookup goes: through the sources in nsswitch.conf, libc's
search list and dotlocal's policy, with the rule and the line that decided each step.
Where answers are validated, it shows the chain of trust, and where that broke.

It looks the name up through the daemon; the exit status is 1 when it is not found.
With no daemon, --offline or --config it sends nothing, and shows from the files
alone where the name would go. NAME may be an IP address.`,
		Example: `  dotlocal explain printer.local
  dotlocal explain nas
  dotlocal explain _ipp._tcp.local PTR
  dotlocal explain db.corp.local --config ./new.toml`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	asJSON := jsonFlag(cmd)
	offline := cmd.Flags().Bool("offline", false, "send nothing, and go by the files")
	path := cmd.Flags().String("config", "", "go by `FILE` in place of the daemon's configuration; implies --offline")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		question, err := parseQuestion(args)
		if err != nil {
			return err
		}
		if question.Name.IsRoot() && len(args) == 1 {
			return exitError{exitUsage, errors.New("the name is empty")}
		}
		m := doctor.Survey(cmd.Context(), *path)
		machine := explain.Machine{State: m.State, Resolver: glibc.ReadResolver(), Trace: control.Trace.Call, Live: true}
		if *offline || *path != "" || m.Status == nil {
			if m.ConfigErr != nil {
				return m.ConfigErr
			}
			machine.Trace, machine.Live = service.DryTrace(m.State), false
		}
		r, err := machine.Explain(cmd.Context(), explain.Question{QueryArgs: question, Absolute: strings.HasSuffix(args[0], ".")})
		if err != nil {
			return err
		}
		r.Notes = append(r.Notes, m.Warnings...)
		if m.Status == nil && *path == "" {
			r.Notes = append(r.Notes, "The daemon does not answer. This is the way that the name takes once it does.")
		}
		return failIf(r.Outcome != api.Found && r.Outcome != api.Unknown, report(cmd, *asJSON, r, layOutExplanation))
	}
	return cmd
}

var outcomeWords = map[api.Outcome]string{
	api.Found: "found", api.NoData: "exists, but has no such record", api.NotFound: "not found", api.Failed: "failed",
	api.Declined: "declined", api.Unavailable: "unavailable", api.Unknown: "not asked",
}

var outcomeLooks = map[api.Outcome]style{api.Found: green, api.Failed: red, api.Unavailable: yellow}

func layOutExplanation(p *page, r explain.Report) {
	if r.HostsLine != "" {
		p.line(plain, "hosts: %s  (%s)", r.HostsLine, r.HostsLineOrigin)
	}
	for i, s := range r.Sources {
		p.heading("%d. %s", i+1, s.Name)
		if len(s.Tries) == 0 {
			p.line(outcomeLooks[s.Outcome], "   %s: %s", outcomeWords[s.Outcome], s.Detail)
		} else {
			p.line(plain, "   %s", s.Detail)
		}
		for _, try := range s.Tries {
			layOutTry(p, try)
		}
		if s.StoppedBy != "" && s.Outcome == api.Unknown {
			p.line(yellow, "   if it is not found, %s ends the lookup", s.StoppedBy)
		} else if s.StoppedBy != "" {
			p.line(yellow, "   %s ends the lookup", s.StoppedBy)
		}
	}
	switch {
	case r.Outcome != api.Unknown:
		p.heading("%s: %s", r.Name.Short(), outcomeWords[r.Outcome])
	case r.LookedUp:
		p.heading("%s: left to another program", r.Name.Short())
	default:
		p.heading("%s: not looked up", r.Name.Short())
	}
	for _, a := range r.Answers {
		p.row(plain, a.Name.Short(), a.Type.String(), a.Data)
	}
	for i, note := range r.Notes {
		if i == 0 {
			p.gap()
		}
		p.line(yellow, "Note: %s", note)
	}
}

func layOutTry(p *page, try explain.Try) {
	if len(try.Steps) == 0 {
		p.line(plain, "   would try %s", try.Name.Short())
		return
	}
	p.line(plain, "   %s", try.Name.Short())
	indent := "     "
	for _, s := range try.Steps {
		inner := indent
		if !s.Name.Equal(try.Name) {
			inner += "  "
			if !s.Fallback {
				p.line(plain, "%s%s", indent, s.Name.Short())
			}
		}
		why := fmt.Sprintf("rule %d: %s", s.Rule, s.Reason)
		if s.Fallback {
			why = "failing that"
		}
		if cited := strings.Trim(s.Setting+", "+s.Origin, ", "); s.Setting != "" && s.Origin == "" && strings.Contains(s.Setting, "=") {
			why += " (" + cited + ", the default)"
		} else if cited != "" {
			why += " (" + cited + ")"
		}
		p.line(plain, "%s%s", inner, why)
		if s.Route == policy.Search {
			continue
		}
		result := outcomeWords[s.Outcome]
		if s.Cached {
			result += ", from the cache"
		}
		if s.Detail != "" {
			result += " (" + s.Detail + ")"
		}
		p.line(outcomeLooks[s.Outcome], "%s-> %s: %s", inner, describeRoute(s), result)
		if s.DNSSEC != nil {
			layOutChain(p, inner+"   ", s)
		}
	}
}

var verdictLooks = map[lookup.Verdict]style{lookup.Secure: green, lookup.Bogus: red, lookup.Indeterminate: yellow}

// layOutChain goes from the trust anchor down, and marks the step that failed.
func layOutChain(p *page, indent string, s api.Step) {
	v, width := s.DNSSEC, 0
	p.line(verdictLooks[v.Verdict], "%s%s", indent, describeVerdict(v, s.Detail == v.Reason))
	setOf := func(step api.ChainStep) string { return step.Name.String() + " " + step.Type.String() }
	for _, step := range v.Chain {
		width = max(width, len(setOf(step)))
	}
	broken := slices.IndexFunc(v.Chain, func(step api.ChainStep) bool { return step.Verdict == lookup.Bogus })
	for i, step := range v.Chain {
		text, look := strings.TrimSuffix(string(step.Verdict)+": "+step.Detail, ": "), plain
		if i == broken {
			text, look = text+"  <- the chain breaks here", red
		}
		p.line(look, "%s  %-*s  %s", indent, width, setOf(step), text)
	}
}

func describeRoute(s api.Step) string {
	switch {
	case s.Route == policy.Link && len(s.Links) == 0:
		return "multicast DNS, which has no link to use"
	case s.Route == policy.Link:
		return "multicast DNS on " + joined(s.Links)
	case s.Route == policy.Upstream && len(s.Servers) == 0:
		return "upstream, for which no server is known"
	case s.Route == policy.Upstream:
		text := fmt.Sprintf("upstream %s (%s)", joined(s.Servers), s.ServersOrigin)
		for _, group := range s.Parallel {
			text += fmt.Sprintf(" and at once %s (%s)", joined(group.Servers), group.Origin)
		}
		return text
	}
	return cmp.Or(map[policy.Route]string{policy.LinkCache: "what the link has already said", policy.LLMNR: "LLMNR"}[s.Route], "answered here")
}
