package install

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"dotlocal/internal/config"
	"dotlocal/internal/host/resolvfile"
)

// resolvedLinks is where systemd-resolved keeps what it was told over D-Bus.
const resolvedLinks = resolvfile.RunDir + "/netif"

// The sockets came with systemd 258.
var resolvedUnits = []string{"systemd-resolved.service", "systemd-resolved-varlink.socket", "systemd-resolved-monitor.socket"}

func maskPath(unit string) string { return adminUnits + "/" + unit }

func (in *installer) resolvedIsRunning() bool {
	return in.live && !in.daemonOwnsRunDir() && listens(resolvfile.RunDir+"/io.systemd.Resolve")
}

// resolvedInUse reports whether systemd-resolved runs, or will at boot.
func (in *installer) resolvedInUse() bool {
	unit := resolvedUnits[0]
	if in.resolvedIsRunning() {
		return true
	}
	if mask, _ := in.get(maskPath(unit)); mask.Target == os.DevNull || in.live && !in.systemd {
		return false
	}
	for _, target := range []string{"sysinit", "multi-user"} {
		if link, _ := in.get(adminUnits + "/" + target + ".target.wants/" + unit); link.Kind != absent {
			return true
		}
	}
	link, _ := in.get(resolvfile.System)
	linked := strings.Contains(link.Target, resolvfile.RunDir) || strings.HasSuffix(link.Target, "lib/systemd/resolv.conf")
	return !in.live && linked && in.record.find(resolvfile.Original) == nil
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
	return in.command(ctx, "systemctl", "start", resolvedUnits[0])
}

// checkResolved refuses to replace systemd-resolved while it has servers or
// encryption of which the daemon would never hear.
func (in *installer) checkResolved() error {
	mode, origin := in.resolvedSetting("DNSOverTLS")
	in.resolvedEncrypts = slices.Contains([]string{"1", "y", "t", "yes", "true", "on"}, mode)
	if mode == "opportunistic" {
		in.notef("%s has DNSOverTLS=opportunistic, which dotlocal does not support; to encrypt, name tls:// servers in upstream.servers", origin)
	}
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
			in.resolvedEncrypts, origin = true, "the setting of "+name
		}
	}
	if !in.resolvedEncrypts {
		return nil
	}
	if c, err := config.Load(in.Root + config.DefaultPath); err == nil && len(c.Upstream.Servers) > 0 {
		in.notef("systemd-resolved used DNS over TLS (%s); names under a link's search domains now go to its servers in the clear, unless its .network file has DNSOverTLS=yes", origin)
		return nil
	}
	return fmt.Errorf(`systemd-resolved uses DNS over TLS (%s), and dotlocal would ask the same servers in the clear. Name them in %s first:
  [upstream]
  servers = ["tls://ADDRESS#NAME"]`, origin, config.DefaultPath)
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

// resolvedSetting returns a key's value, in lower case, and the file that set it.
// Drop-ins apply in the order of their names; one in /etc hides its namesakes.
func (in *installer) resolvedSetting(key string) (value, origin string) {
	dirs := []string{"/etc/systemd", "/run/systemd", "/usr/local/lib/systemd", "/usr/lib/systemd"}
	dropIns := map[string]string{}
	for _, dir := range slices.Backward(dirs) {
		for _, path := range in.glob(dir+"/resolved.conf.d", "*.conf") {
			dropIns[filepath.Base(path)] = path
		}
	}
	paths := []string{in.firstExisting("resolved.conf", dirs...)}
	for _, name := range slices.Sorted(maps.Keys(dropIns)) {
		paths = append(paths, dropIns[name])
	}
	for _, path := range paths {
		text, _ := in.readText(path)
		for line := range strings.Lines(text) {
			if k, v, _ := strings.Cut(line, "="); strings.TrimSpace(k) == key {
				value, origin = strings.ToLower(strings.Trim(v, " \t\n\"'")), path
			}
		}
	}
	return value, origin
}
