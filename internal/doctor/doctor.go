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

	"dotlocal/internal/control"
	"dotlocal/internal/libc"
	"dotlocal/internal/nsswitch"
	"dotlocal/internal/system"
	"dotlocal/internal/wire"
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
	// Fix has lines that say how to mend it.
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
	resolver libc.Resolver
	// hosts is nil on a machine without NSS, and if hostsErr is set.
	hosts    *nsswitch.Hosts
	hostsErr error
}

type findings []Finding

func (f *findings) add(level Level, id, summary string, fix ...string) {
	*f = append(*f, Finding{id, level, summary, control.List(fix)})
}

// Examine runs every check. It asks the links and the upstream servers a few
// questions, and takes a second or two.
func Examine(ctx context.Context, opts Options) Report {
	e := &exam{Machine: Survey(ctx, opts.ConfigPath), Options: opts, resolver: libc.ReadResolver()}
	if libc.IsGlibc() {
		e.hosts, e.hostsErr = nsswitch.Read("")
	}
	checks := []func(context.Context, *findings){e.checkConfig, e.checkDaemon, e.checkNSS, e.checkStub, e.checkLinks, e.checkUpstream, e.checkResponder}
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
func (e *exam) fallback() *control.Fallback {
	if e.Status == nil {
		return nil
	}
	return e.Status.Daemon.Fallback
}

func (e *exam) checkConfig(_ context.Context, f *findings) {
	fallback := e.fallback()
	if fallback != nil {
		fix := "Mend that, then run: sudo dotlocal reload"
		if e.configKnown() {
			fix = "Unless that is mended already, mend it. Then run: sudo dotlocal reload"
		}
		f.add(Problem, "config_fallback", "The daemon is "+fallback.String(), fix)
	}
	switch {
	case errors.Is(e.ConfigErr, errNotPublic):
		f.add(Note, "config_unreadable", "The configuration was not checked: "+e.ConfigErr.Error()+".", "If that is the right file, name it with --config.")
	case errors.Is(e.ConfigErr, fs.ErrPermission):
		f.add(Note, "config_unreadable", "The configuration was not checked: "+e.ConfigErr.Error(), "Run this as root.")
	case e.ConfigErr != nil:
		for _, line := range Lines(e.ConfigErr) {
			if fallback == nil || !slices.Contains(fallback.Errors, line) {
				f.add(Problem, "config_invalid", line, `Mend that; "dotlocal check-config" tests it. Until then a reload fails, and a start takes the last good configuration, if any.`)
			}
		}
	case fallback != nil:
	case e.ownConfig && e.digest != e.Status.Daemon.ConfigDigest && e.Version == e.Status.Daemon.Version:
		f.add(Warning, "config_not_loaded", "The configuration has changed since the daemon read it.", "Run: sudo dotlocal reload")
	default:
		f.add(OK, "config", "The configuration is valid: "+cmp.Or(strings.Join(e.State.Config.Files, ", "), "the defaults"))
	}
	for _, w := range e.Warnings {
		fix := "Mend or remove that; the rest is in use."
		if strings.HasSuffix(w, system.ErrUnread.Error()) {
			fix = "Make it a plain file within the limit, which everyone may read. Until then the daemon goes without it, or keeps the hosts that it read last."
		}
		f.add(Warning, "file_problem", w, fix)
	}
}

func (e *exam) checkDaemon(_ context.Context, f *findings) {
	switch {
	case e.Status != nil:
		e.checkRunningDaemon(f)
	case e.standalone():
		f.add(Note, "standalone", "No daemon runs, so the mdns module asks the link itself, with no cache.")
	case errors.Is(e.DaemonErr, control.ErrNoDaemon):
		f.add(Problem, "daemon_down", "The daemon is not running.",
			"Start it: sudo systemctl start dotlocal (without systemd: sudo dotlocal serve)",
			"If it stops again, see why: journalctl -u dotlocal")
	default:
		f.add(Problem, "daemon_stalled", fmt.Sprintf("The daemon does not answer on %s: %v.", control.SocketPath, e.DaemonErr),
			"Restart it: sudo systemctl restart dotlocal", "Then see its log: journalctl -u dotlocal")
	}
}

func (e *exam) checkRunningDaemon(f *findings) {
	d := e.Status.Daemon
	f.add(OK, "daemon", fmt.Sprintf("The daemon is running, as process %d.", d.PID))
	if d.Version != e.Version {
		f.add(Warning, "daemon_version", fmt.Sprintf("The daemon is version %s, but this command is %s.", d.Version, e.Version),
			"Restart it: sudo systemctl restart dotlocal")
	}
	if d.Panics > 0 {
		f.add(Warning, "daemon_panics", fmt.Sprintf("Requests have ended in a panic (%d so far).", d.Panics),
			"That is a bug. Please report it, with the stack from: journalctl -u dotlocal")
	}
	for _, w := range e.Status.Warnings {
		if !slices.Contains(e.Warnings, w) && !slices.Contains(Lines(e.ConfigErr), w) && (d.Fallback == nil || w != d.Fallback.String()) {
			f.add(Warning, "daemon_warning", "The daemon reports: "+w, "Mend that, then run: sudo dotlocal reload")
		}
	}
}

// standalone reports whether the machine is set up to do without a daemon.
func (e *exam) standalone() bool {
	if !errors.Is(e.DaemonErr, control.ErrNoDaemon) || e.hosts == nil || e.stubInUse() {
		return false
	}
	module, _ := libc.FindModule("mdns")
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
