package doctor

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"dotlocal/internal/api"
	"dotlocal/internal/diag/glibc"
	"dotlocal/internal/host/nsswitch"
	"dotlocal/internal/host/portowner"
	"dotlocal/internal/host/privilege"
)

const systemBus = "/run/dbus/system_bus_socket"

// A replaceable is a daemon whose bus name dotlocal can serve.
type replaceable struct {
	program, key string
	section      api.Section[api.BusStatus]
	wanted       bool
	// replace is the command that masks it and takes its place.
	replace string
	// loss is what happens while nobody has the name.
	loss string
}

func (e *exam) checkBuses(_ context.Context, f *findings) {
	bus := e.State.Config.Bus
	for _, r := range []replaceable{
		{"avahi-daemon", "bus.avahi", api.AvahiBusSection, bus.Avahi, installCommand() + " --replace-avahi", "CUPS, scanners and desktops can neither find nor share anything"},
		{"systemd-resolved", "bus.resolved", api.ResolvedBusSection, bus.Resolved, "sudo dotlocal install --replace-resolved", "resolvectl fails, and VPNs cannot set their servers through it"},
	} {
		var status api.BusStatus
		if e.Status != nil {
			status, _ = r.section.Get(e.Status)
		}
		e.judgeBus(r, status, f)
		e.judgeUnit(r, status, f)
	}
	if nobody, ok := privilege.Nobody(); ok && e.Status != nil && e.Status.Daemon.UID == nobody.UID {
		f.add(Warning, "shared_user", "The daemon runs as nobody, so any other program of that user can take over this machine's name resolution.", e.becomeBusUser())
	}
}

func (e *exam) judgeBus(r replaceable, s api.BusStatus, f *findings) {
	summary := fmt.Sprintf("The daemon does not serve %s: %s.", s.Name, s.Obstacle())
	without := "Or, to do without it, " + e.set(r.key, "false")
	if (s.State == api.BusDenied || s.State == api.BusAbsent) && exists(systemBus) {
		if fix := e.becomeBusUser(); fix != "" {
			f.add(Warning, "bus_user", fmt.Sprintf("The daemon runs as user %d, but only the user %s may own %s. So %s.", e.Status.Daemon.UID, privilege.UserName, s.Name, r.loss), fix, without)
			return
		}
	}
	switch s.State {
	case api.BusOwned:
		summary = fmt.Sprintf("The daemon serves %s in place of %s", s.Name, r.program)
		if _, responds := api.ResponderSection.Get(e.Status); r.section == api.AvahiBusSection && (!responds || !e.State.Config.Bus.AvahiPublish) {
			summary += ", for browsing only; publishing takes responder.enabled and bus.avahi_publish"
		}
		f.add(OK, "bus", summary+".")
	case api.BusAbsent, api.BusConnecting:
		f.add(Warning, "bus_absent", summary+" So "+r.loss+".", startBus(), without)
	case api.BusDenied:
		f.add(Warning, "bus_denied", summary+" So "+r.loss+".", "Install the bus policy: "+installCommand(), without)
	case api.BusTaken:
		stop := "Stop that program, and keep it from starting again. The name then passes to dotlocal."
		owner := portowner.Program(s.OwnerPID)
		if owner != "" {
			summary = fmt.Sprintf("The daemon does not serve %s: %s (pid %d) has the name.", s.Name, owner, s.OwnerPID)
		}
		if owner == r.program && hasUnit() {
			stop = "Replace it: " + r.replace
		}
		f.add(Warning, "bus_name_taken", summary, stop, "Or, to keep it, "+e.set(r.key, "false"))
	}
}

// becomeBusUser returns "" if the daemon is the user whom the bus policy names. A bus
// hangs up on one who has no account, which looks like no bus.
func (e *exam) becomeBusUser() string {
	switch privilege.DaemonUser().UID {
	case privilege.SpareID:
		return "Add that user: sudo useradd --system --user-group --no-create-home " + privilege.UserName + ", then " + restart()
	case e.Status.Daemon.UID:
		return ""
	}
	return capital(restart())
}

// judgeUnit looks for a machine on which both or neither will serve the name.
func (e *exam) judgeUnit(r replaceable, s api.BusStatus, f *findings) {
	unit := r.program + ".service"
	mask, _ := os.Readlink(unitDirs[0] + "/" + unit)
	enabled, _ := filepath.Glob(unitDirs[0] + "/*.target.wants/" + unit)
	switch masked := mask == os.DevNull; {
	case !e.configKnown():
	case masked && !e.State.Config.Sets(r.key) && s.State == "" && exists(systemBus):
		f.add(Warning, "bus_off", fmt.Sprintf("%s is masked, and dotlocal does not take its place on the bus. So %s.", r.program, r.loss),
			"To take it: "+r.replace, "Or, if nothing here needs it, "+e.set(r.key, "false"))
	case !masked && r.wanted && s.State != api.BusTaken && slices.ContainsFunc(enabled, exists):
		f.add(Warning, "replaced_returns", fmt.Sprintf("%s is enabled and not masked, so at the next boot it will compete with dotlocal.", r.program),
			"Mask it: "+r.replace, "Or, to keep it, "+e.set(r.key, "false"))
	}
}

func startBus() string {
	if exists("/run/systemd/system") {
		return "Install D-Bus if it is missing, and start the system bus: sudo systemctl start dbus"
	}
	return "Install D-Bus if it is missing, and start the system bus, for which the daemon is waiting."
}

// servesResolve reports whether the daemon is meant to answer the NSS source "resolve".
func (e *exam) servesResolve() bool {
	if e.Status == nil {
		return false
	}
	s, on := api.ResolvedBusSection.Get(e.Status)
	return on && s.State != api.BusTaken
}

// checkResolveSource is for a "resolve" on the hosts line that has nobody to ask.
func (e *exam) checkResolveSource(where string, f *findings) {
	at := slices.IndexFunc(e.hosts.Sources, func(s nsswitch.Source) bool { return s.Name == "resolve" })
	if _, installed := glibc.FindModule("resolve"); at < 0 || !installed || glibc.ResolvedAnswers() {
		return
	}
	source, level, outcome := e.hosts.Sources[at], Note, "Lookups go on to the next source."
	switch {
	case source.Stops(nsswitch.Unavail):
		level, outcome = Problem, "Lookups end there."
	case e.servesResolve():
		level = Warning
	case e.Status == nil || !exists(systemBus):
		// The daemon is a finding of its own, and without a bus there is nothing to gain.
		return
	}
	serve := "To have dotlocal answer it, " + e.setAndRestart("bus.resolved", "true")
	if e.servesResolve() {
		serve = "Its socket has gone, so " + remakeSockets()
	}
	f.add(level, "resolve_unserved", fmt.Sprintf("The hosts line has resolve (%s), but neither systemd-resolved nor dotlocal answers it. %s", where, outcome),
		serve, fmt.Sprintf("Or take %q off the line.", source))
}
