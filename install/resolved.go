package install

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"dotlocal/internal/config"
	"dotlocal/internal/config/convert"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/host/resolvfile"
)

// resolvedLinks is where systemd-resolved keeps what it was told over D-Bus.
const resolvedLinks = resolvfile.RunDir + "/netif"

// The sockets came with systemd 258.
var resolvedUnits = []string{"systemd-resolved.service", "systemd-resolved-varlink.socket", "systemd-resolved-monitor.socket"}

func (in *installer) resolvedIsRunning() bool {
	return in.live && !in.daemonOwnsRunDir() &&
		anotherServes(resolvfile.RunDir+"/io.systemd.Resolve", `{"method":"org.varlink.service.GetInfo"}`+"\x00")
}

// resolvedInUse reports whether systemd-resolved runs, or will at boot.
func (in *installer) resolvedInUse() bool {
	unit := resolvedUnits[0]
	if in.resolvedIsRunning() {
		return true
	}
	if in.isMasked(unit) || in.live && !in.systemd {
		return false
	}
	for _, target := range []string{"sysinit", "multi-user"} {
		if link, _ := in.get(adminUnits + "/" + target + ".target.wants/" + unit); link.Kind != absent {
			return true
		}
	}
	link, _ := in.get(resolvfile.System)
	return !in.live && needsResolved(link) && in.record.find(resolvfile.Original) == nil
}

// needsResolved reports whether a resolv.conf links to a file of systemd-resolved's.
func needsResolved(n node) bool {
	return strings.Contains(n.Target, resolvfile.RunDir) || strings.HasSuffix(n.Target, "lib/systemd/resolv.conf")
}

// retireResolved masks and stops systemd-resolved.
func (in *installer) retireResolved(ctx context.Context, upstreams *resolvfile.File) error {
	if !in.replacing {
		return nil
	}
	if in.systemd {
		if err := in.bypassStub(upstreams); err != nil {
			return err
		}
		in.onRollback(ctx, in.stopService, in.takeRunDirBack, in.reloadSystemd, in.startResolved)
	}
	stop := []string{"systemctl", "stop"}
	for i, unit := range resolvedUnits {
		if i > 0 && in.firstExisting(unit, unitDirs...) == "" {
			continue
		}
		if err := in.add(componentStub, maskPath(unit), linkNode(os.DevNull)); err != nil {
			return err
		}
		stop = append(stop, unit)
	}
	if !in.systemd {
		return nil
	}
	return steps(ctx, in.reloadSystemd, func(ctx context.Context) error { return in.command(ctx, stop...) })
}

func (in *installer) startResolved(ctx context.Context) error {
	return in.startUnits(ctx, resolvedUnits[:1])
}

// turnResolvedBusOn writes the drop-in for the daemon's next start. Without
// --replace-resolved it keeps one that was carried over or edited, and yields to
// the admin's own choice.
func (in *installer) turnResolvedBusOn(context.Context) error {
	var err error
	switch current, _ := in.get(resolvedDropIn); {
	case in.ReplaceResolved:
		err = in.add(componentStub, resolvedDropIn, fileNode(in.fromResolved.DropIn, 0o644))
	case current.Kind == absent || isPlainDropIn(current):
		c, fault := in.config(resolvedDropIn)
		switch {
		case fault != nil:
			in.notef("bus.resolved is left as it is, since the configuration cannot be read: %v", fault)
		case c.Sets(resolvedName.key):
			err = in.removeIf(atPath(resolvedDropIn))
		case in.hasBus():
			err = in.add(componentStub, resolvedDropIn, plainDropIn(convert.ServersStandAlone(c)))
		}
	}
	if err != nil || !in.buses().Resolved {
		return err
	}
	return in.lend(resolvfile.RunDir)
}

// carries reports whether server is among those carried over from resolved.conf.
func (in *installer) carries(server netip.Addr) bool {
	c, err := config.Parse(resolvedDropIn, in.fromResolved.DropIn)
	return err == nil && slices.ContainsFunc(c.Upstream.Servers, func(s lookup.Server) bool { return s.Addr.Addr().WithZone("") == server.WithZone("") })
}

// plainDropIn turns the bus on, and carries nothing over.
func plainDropIn(ownServers bool) node {
	text := hook("bus-resolved.toml")
	if ownServers {
		text += hook("own-servers.toml")
	}
	return fileNode(text, 0o644)
}

func isPlainDropIn(n node) bool {
	return n.sameContent(plainDropIn(false)) || n.sameContent(plainDropIn(true))
}

// awaitResolvedName fails only if the bus was asked for. The stub can do without.
func (in *installer) awaitResolvedName(ctx context.Context) error {
	if !in.buses().Resolved {
		return nil
	}
	err := in.awaitName(ctx, resolvedName)
	if current, _ := in.get(resolvedDropIn); err == nil || in.ReplaceResolved || !isPlainDropIn(current) {
		return err
	}
	in.notef("%v; going on without bus.resolved", err)
	if err := in.removeIf(atPath(resolvedDropIn)); err != nil {
		return err
	}
	return steps(ctx, in.allowOnBus, in.startService, in.awaitStub)
}

// forgetLinks drops what was set over the bus, which the next daemon would revive.
func (in *installer) forgetLinks() {
	if in.live && !in.DryRun && os.Remove(resolvfile.LinksFile) == nil {
		in.notef("settings that were given over the bus are gone; reconnect any VPN but NetworkManager's and Tailscale")
	}
}

// checkResolved refuses to replace systemd-resolved while it has servers,
// encryption or validation of which the daemon would never hear.
func (in *installer) checkResolved() error {
	in.resolvedEncrypts = in.fromResolved.TLS
	encrypted := ""
	managed := in.system().Load()
	known := slices.Clone(managed.Servers)
	for _, domain := range managed.Domains {
		known = append(known, domain.Servers...)
	}
	for _, path := range in.glob(resolvedLinks, "*") {
		if in.daemonOwnsRunDir() {
			break
		}
		stored, _ := in.get(path)
		link, name := resolvfile.ParseLink(string(stored.Data)), linkName(filepath.Base(path))
		if slices.ContainsFunc(link.Servers, func(server netip.AddrPort) bool { return !hasAddr(known, server.Addr()) }) {
			return fmt.Errorf(`the servers of %s, %v, were given to systemd-resolved alone, as by a VPN, and would be lost. Disconnect it, run this again, and connect it again`, name, link.Servers)
		}
		if len(link.TLS) > 0 {
			in.resolvedEncrypts, encrypted = true, name
		}
		if err := in.checkValidation(name, link.DNSSEC); err != nil {
			return err
		}
	}
	if encrypted == "" || in.fromResolved.TLS {
		return nil
	}
	c, err := in.config()
	switch {
	case err != nil || c.Upstream.RequireTLS:
		return err
	case len(c.Upstream.Servers) > 0:
		in.notef("systemd-resolved used DNS over TLS on %s; its servers are now asked in the clear, until the program that set this does so again", encrypted)
		return nil
	}
	return fmt.Errorf(`systemd-resolved was told to use DNS over TLS on %s, and dotlocal would ask the same servers in the clear until it is told too. Put this in %s first:
  [upstream]
  require_tls = true`, encrypted, config.DefaultPath)
}

// checkValidation is for the mode of DNSSEC that a link was given over D-Bus.
func (in *installer) checkValidation(link, mode string) error {
	if mode == "" {
		return nil
	}
	own, err := in.config(resolvedDropIn)
	if err != nil {
		return err
	}
	carried, err := config.Parse(resolvedDropIn, in.fromResolved.DropIn)
	switch validates := own.DNSSEC.Validate || err == nil && carried.DNSSEC.Validate; {
	case mode == "yes" && !validates:
		return fmt.Errorf(`systemd-resolved was told to validate DNSSEC on %[1]s, and dotlocal would not until it is told too. Put this in %[2]s first:
  [dnssec]
  validate = true
or run "resolvectl dnssec %[1]s no" now, and "resolvectl dnssec %[1]s yes" afterwards`, link, config.DefaultPath)
	case mode == "allow-downgrade" || mode == "no" && validates:
		in.notef(`systemd-resolved had a DNSSEC mode for %[1]s, which is lost until "resolvectl dnssec %[1]s %[2]s" is run again`, link, mode)
	}
	return nil
}

// hasAddr disregards zones, which some files give by name and some by number.
func hasAddr(servers []netip.AddrPort, addr netip.Addr) bool {
	return slices.ContainsFunc(servers, func(server netip.AddrPort) bool { return server.Addr().WithZone("") == addr.WithZone("") })
}

func linkName(index string) string {
	number, _ := strconv.Atoi(index)
	if link, err := net.InterfaceByIndex(number); err == nil {
		return link.Name
	}
	return "link " + strconv.Itoa(number)
}
