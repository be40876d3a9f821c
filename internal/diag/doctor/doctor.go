// Package doctor finds what keeps names from resolving, and says how to mend it.
// It changes nothing, and needs neither root nor a running daemon.
package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync"

	"dotlocal/internal/api"
	"dotlocal/internal/config"
	"dotlocal/internal/diag/glibc"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
	"dotlocal/internal/host/nsswitch"
	"dotlocal/internal/state"
)

// Level says how much a finding matters.
type Level string

// The levels.
const (
	OK Level = "ok"
	// Note is worth knowing, and no fault.
	Note Level = "note"
	// Warning is a fault with which lookups still work.
	Warning Level = "warning"
	// Problem is a fault that makes lookups fail.
	Problem Level = "problem"
)

// Finding is the result of one check.
type Finding struct {
	// ID names the kind of finding. docs/troubleshooting.md lists them.
	ID      string `json:"id"`
	Level   Level  `json:"level"`
	Summary string `json:"summary"`
	// Fix has remedies, each of which ends the finding by itself. An indented line
	// belongs to the one before it.
	Fix []string `json:"fix"`
}

// Report is the output of "dotlocal doctor --json".
type Report struct {
	Problems int       `json:"problems"`
	Warnings int       `json:"warnings"`
	Findings []Finding `json:"findings"`
}

// Options say what to examine.
type Options struct {
	// ConfigPath is as for Survey.
	ConfigPath string
	// Version is the command's own.
	Version string
	// Name, unless it is the root, is a .local name to seek in unicast DNS too.
	Name wire.Name
}

// exam is one run. The checks only read it, so they can run at once.
type exam struct {
	*Machine
	Options
	resolver glibc.Resolver
	// hosts is nil on a machine without NSS, and if hostsErr is set.
	hosts    *nsswitch.Hosts
	hostsErr error
}

type findings []Finding

func (f *findings) add(level Level, id, summary string, fix ...string) {
	*f = append(*f, Finding{id, level, summary, api.List(fix)})
}

// Examine runs every check. It asks the links and the upstream servers a few
// questions, and takes a second or two.
func Examine(ctx context.Context, opts Options) Report {
	e := &exam{Machine: Survey(ctx, opts.ConfigPath), Options: opts, resolver: glibc.ReadResolver()}
	if glibc.IsGlibc() {
		e.hosts, e.hostsErr = nsswitch.Read("")
	}
	checks := []func(context.Context, *findings){e.checkConfig, e.checkDaemon, e.checkNSS, e.checkStub, e.checkLinks, e.checkUpstream, e.checkResponder, e.checkBuses}
	results := make([]findings, len(checks))
	var running sync.WaitGroup
	for i, check := range checks {
		running.Go(func() { check(ctx, &results[i]) })
	}
	running.Wait()
	r := Report{Findings: slices.Concat(results...)}
	for _, f := range r.Findings {
		switch f.Level {
		case Problem:
			r.Problems++
		case Warning:
			r.Warnings++
		}
	}
	return r
}

// configKnown reports whether State.Config is what the admin wrote.
func (e *exam) configKnown() bool { return e.ConfigErr == nil }

// fallback is nil unless the daemon runs on its stored configuration.
func (e *exam) fallback() *api.Fallback {
	if e.Status == nil {
		return nil
	}
	return e.Status.Daemon.Fallback
}

func (e *exam) checkConfig(_ context.Context, f *findings) {
	fallback := e.fallback()
	if fallback != nil {
		f.add(Problem, "config_fallback", "The daemon is "+fallback.String(), "Mend that, if it is not mended yet, then run: "+reload)
	}
	switch {
	case errors.Is(e.ConfigErr, errNotPublic):
		f.add(Note, "config_unreadable", "The configuration was not checked: "+e.ConfigErr.Error()+".", "If that is the right file, name it with --config.")
	case errors.Is(e.ConfigErr, fs.ErrPermission):
		f.add(Note, "config_unreadable", "The configuration was not checked: "+e.ConfigErr.Error(), "Run this as root.")
	case e.ConfigErr != nil:
		for _, line := range Lines(e.ConfigErr) {
			if fallback == nil || !slices.Contains(fallback.Errors, line) {
				f.add(Problem, "config_invalid", line, `Mend that; "dotlocal check-config" tests it.`,
					"  Until then a reload fails, and a start takes the last good configuration, if there is one.")
			}
		}
	case fallback != nil:
	case e.ownConfig && e.digest != e.Status.Daemon.ConfigDigest && e.Version == e.Status.Daemon.Version:
		f.add(Warning, "config_not_loaded", "The configuration has changed since the daemon read it.", "Run: "+reload)
	default:
		f.add(OK, "config", "The configuration is valid: "+cmp.Or(strings.Join(e.State.Config.Files, ", "), "the defaults"))
	}
	for _, w := range e.Warnings {
		if strings.HasSuffix(w, state.ErrUnread.Error()) {
			f.add(Warning, "file_problem", w, "Make it a plain file within the limit, which everyone may read.",
				"  Until then the daemon does without it, or keeps the hosts that it read last.")
		} else {
			f.add(Warning, "file_problem", w, "Mend or remove that.")
		}
	}
}

func (e *exam) checkDaemon(_ context.Context, f *findings) {
	switch {
	case e.Status != nil:
		e.checkRunningDaemon(f)
	case e.standalone():
		f.add(Note, "standalone", "No daemon runs, so the mdns module asks the link itself, with no cache.")
	case errors.Is(e.DaemonErr, control.ErrNoDaemon):
		fix := capital(start())
		if e.lostSocket() {
			fix = capital(remakeSockets())
		} else if !e.configKnown() || len(takenPorts(config.AddrPorts(e.State.Config.Stub.Listen))) > 0 {
			fix = "Once its configuration is valid and its port free, " + start()
		}
		f.add(Problem, "daemon_down", "The daemon is not running.", fix, "  If it stops again, the reason is in "+logPlace()+".")
	default:
		f.add(Problem, "daemon_stalled", fmt.Sprintf("The daemon does not answer on %s: %v.", control.SocketPath, e.DaemonErr),
			capital(restart()), "  The cause may be in "+logPlace()+".")
	}
}

// lostSocket reports whether the stub's port is ours, though no daemon can be reached.
func (e *exam) lostSocket() bool {
	for _, owner := range takenPorts(config.AddrPorts(e.State.Config.Stub.Listen)) {
		if isOurs(owner) {
			return true
		}
	}
	return false
}

func (e *exam) checkRunningDaemon(f *findings) {
	d := e.Status.Daemon
	f.add(OK, "daemon", fmt.Sprintf("The daemon is running, as process %d.", d.PID))
	if d.Version != e.Version {
		f.add(Warning, "daemon_version", fmt.Sprintf("The daemon is version %s, but this command is %s.", d.Version, e.Version),
			capital(restart()), "  If this stays, the machine has two copies of dotlocal: remove one.")
	}
	if d.Panics > 0 {
		f.add(Warning, "daemon_panics", fmt.Sprintf("Requests have ended in a panic (%d so far).", d.Panics),
			"That is a bug. Please report it, with the stack from "+logPlace()+". To clear the count, "+restart())
	}
	said := slices.Concat(e.Warnings, Lines(e.ConfigErr))
	if d.Fallback != nil {
		said = append(said, d.Fallback.String())
	}
	for _, w := range e.Status.Warnings {
		if !slices.Contains(said, w) {
			f.add(Warning, "daemon_warning", "The daemon reports: "+w, "Mend that, then run: "+reload, "Or, where that is not enough, mend it and "+restart())
		}
	}
}

// standalone reports whether the machine is set up to do without a daemon.
func (e *exam) standalone() bool {
	if !errors.Is(e.DaemonErr, control.ErrNoDaemon) || e.hosts == nil || e.stubInUse() {
		return false
	}
	module, _ := glibc.FindModule("mdns")
	return module.Ours && slices.ContainsFunc(e.hosts.Sources, func(s nsswitch.Source) bool { return s.Name == "mdns" })
}

// stubInUse reports whether the machine's lookups go to the stub.
func (e *exam) stubInUse() bool { return e.State.IsSelf(e.resolver.Servers[0]) }

func list[T any](items []T) string {
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = fmt.Sprint(item)
	}
	return strings.Join(words, ", ")
}
