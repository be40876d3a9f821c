package install

import (
	"cmp"
	"context"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"dotlocal/internal/host/resolvfile"
)

const (
	busSocket = "/run/dbus/system_bus_socket"
	// The package has the first. Install writes the second if that is missing.
	packagedBusPolicy = "/usr/share/dbus-1/system.d/dotlocal.conf"
	localBusPolicy    = "/etc/dbus-1/system.d/dotlocal.conf"
	// activationDir comes before the directory of avahi-daemon's and
	// systemd-resolved's files, which have the same names.
	activationDir = "/usr/local/share/dbus-1/system-services"
)

// A busName is one that the daemon can serve in another's place.
type busName struct {
	name, key string
	// section is where "dotlocal status --json" describes it.
	section string
}

var (
	avahiName    = busName{"org.freedesktop.Avahi", "bus.avahi", "avahi_bus"}
	resolvedName = busName{"org.freedesktop.resolve1", "bus.resolved", "resolved_bus"}
)

func (b busName) activation() string { return activationDir + "/" + b.name + ".service" }

//go:embed bus
var busFiles embed.FS

func busFile(path string) node {
	return fileNode(embedded(busFiles, "bus/"+filepath.Base(path)), 0o644)
}

// hasBus reports whether the machine has a system bus.
func (in *installer) hasBus() bool {
	if in.live {
		return listens(busSocket)
	}
	return in.firstExisting("system.conf", "/usr/share/dbus-1", "/etc/dbus-1") != ""
}

// servedNames leaves out a name whose own daemon is in use: nothing may change
// for that one.
func (in *installer) servedNames() []busName {
	var names []busName
	on := in.buses()
	if on.Avahi && !in.avahiInUse() {
		names = append(names, avahiName)
	}
	if on.Resolved && !in.resolvedInUse() {
		names = append(names, resolvedName)
	}
	return names
}

// reloadBus has the bus read its files and the accounts again. It watches some
// directories, but with a delay, and forgets a rule for a user that was missing.
func (in *installer) reloadBus(ctx context.Context) error {
	if !in.live || !in.hasBus() {
		return nil
	}
	const bus, path = "org.freedesktop.DBus", "/org/freedesktop/DBus"
	args := []string{"busctl", "call", bus, path, bus, "ReloadConfig"}
	if _, err := exec.LookPath(args[0]); err != nil {
		args = []string{"dbus-send", "--system", "--print-reply", "--dest=" + bus, path, bus + ".ReloadConfig"}
	}
	if err := in.command(ctx, args...); err != nil {
		in.notef("the system bus has not reread its policy: %v", err)
	}
	return nil
}

// allowOnBus lets the daemon's next start have its names.
func (in *installer) allowOnBus(ctx context.Context) error {
	if len(in.servedNames()) == 0 || in.exists(packagedBusPolicy) {
		if err := in.remove(componentBusPolicy); err != nil {
			return err
		}
	} else if in.hasBus() {
		if err := in.add(componentBusPolicy, localBusPolicy, busFile(localBusPolicy)); err != nil {
			return err
		}
	}
	if in.changes == 0 || len(in.servedNames()) == 0 {
		return nil
	}
	return in.reloadBus(ctx)
}

// awaitName waits until the daemon has a name, if there is a bus to have it on.
func (in *installer) awaitName(ctx context.Context, b busName) error {
	if !in.live || in.DryRun || !in.hasBus() || !daemonIsRunning() {
		return nil
	}
	owns := func(ctx context.Context) error { return in.ownsName(ctx, b) }
	if in.daemonLacksAccount() {
		if owns(ctx) != nil {
			in.notef(`the daemon does not run as the user %s, so a bus may withhold %s; if there is no such user, run "useradd --system %[1]s", and then restart the daemon`, account, b.name)
		}
		return nil
	}
	if err := await(ctx, owns); err != nil {
		return fmt.Errorf("dotlocal cannot serve %s: %w", b.name, err)
	}
	return nil
}

// daemonLacksAccount is the case of one that was started by hand before the first
// Install, which adds the account.
func (in *installer) daemonLacksAccount() bool {
	u, err := user.LookupId(strconv.Itoa(in.owner(resolvfile.DaemonDir)))
	return !in.managed() && (err != nil || u.Username != account)
}

func (in *installer) ownsName(ctx context.Context, b busName) error {
	out, err := exec.CommandContext(ctx, in.program(), "status", "--json").Output()
	if err != nil {
		return fmt.Errorf("dotlocal status: %w", err)
	}
	var status struct{ Features map[string]json.RawMessage }
	if err := json.Unmarshal(out, &status); err != nil {
		return fmt.Errorf("dotlocal status: %w", err)
	}
	var name struct{ State, Error string }
	if json.Unmarshal(status.Features[b.section], &name) != nil {
		return fmt.Errorf("%s is off in the configuration that the daemon runs on", b.key)
	}
	switch name.State {
	case "owned":
		return nil
	case "taken":
		return errors.New("another program has that name")
	case "denied":
		return fmt.Errorf("the bus's policy withholds it from the user %s: %s", account, name.Error)
	}
	return fmt.Errorf("the system bus does not answer: %s", cmp.Or(name.Error, "timed out"))
}

// integrateBuses brings activation and polkit in line with the configuration.
// Activation without the name would make each caller wait 25 s.
func (in *installer) integrateBuses(ctx context.Context) error {
	names := in.servedNames()
	var wanted []change
	if in.unitFile() != "" && in.hasBus() {
		for _, b := range names {
			wanted = append(wanted, change{Path: b.activation(), Edit: editWhole, After: busFile(b.activation())})
		}
	}
	if slices.Contains(names, resolvedName) {
		actions, err := in.polkitChanges()
		if err != nil {
			return err
		}
		wanted = append(wanted, actions...)
	}
	return in.setBusFiles(ctx, wanted)
}

// withdrawFromBus comes before the daemon is stopped, or a call would start it.
func (in *installer) withdrawFromBus(ctx context.Context) error { return in.setBusFiles(ctx, nil) }

func (in *installer) setBusFiles(ctx context.Context, wanted []change) error {
	before := in.changes
	in.onRollback(ctx, func(ctx context.Context) error {
		if in.changes == before {
			return nil
		}
		return in.reloadBus(ctx)
	})
	err := in.removeIf(func(c change) bool {
		return c.Component == componentBus && !slices.ContainsFunc(wanted, func(w change) bool { return w.Path == c.Path })
	})
	if err != nil {
		return err
	}
	for _, c := range wanted {
		c.Component = componentBus
		if current, _ := in.get(c.Path); !current.sameContent(c.After) && in.isReadOnly(filepath.Dir(c.Path)) {
			in.notef("%s cannot be written, so the bus is served without it", c.Path)
		} else if err := in.apply(c); err != nil {
			return err
		}
	}
	if in.changes == before {
		return nil
	}
	return in.reloadBus(ctx)
}

// busFaults is the part of Outdated that is about the bus.
func (in *installer) busFaults() []string {
	c, err := in.config()
	if err != nil {
		return nil
	}
	var faults []string
	for i, on := range []bool{c.Bus.Avahi, c.Bus.Resolved} {
		b := []busName{avahiName, resolvedName}[i]
		if file, _ := in.get(b.activation()); !on && file.sameContent(busFile(b.activation())) {
			faults = append(faults, fmt.Sprintf("%s is off, but %s makes callers wait for it.", b.key, b.activation()))
		}
	}
	if !slices.Contains(in.servedNames(), resolvedName) {
		return faults
	}
	if path := in.polkitPath(); path != "" {
		if data, _ := in.readFile(path); !strings.Contains(string(data), polkitOwner) {
			faults = append(faults, fmt.Sprintf("%s does not let dotlocal ask polkit, so only root can change a link's DNS settings.", path))
		}
	}
	if data, _ := in.readFile(networkManagerConf); string(data) == hook("NetworkManager.conf") {
		faults = append(faults, networkManagerConf+" keeps NetworkManager from using bus.resolved.")
	}
	return faults
}
