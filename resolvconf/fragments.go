package resolvconf

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"dotlocal/internal/host/resolvfile"
)

const openresolvDir = "/run/resolvconf"

var openresolvFlagDirs = []string{"metrics", "private", "exclusive", "deprecated"}

// fragmentStores are other programs' directories with a resolv.conf for each
// link. extras are the files that the program merges with them.
var fragmentStores = []struct {
	owner, dir string
	extras     []string
}{
	{"openresolv", openresolvDir + "/keys", nil},
	{"openresolv", openresolvDir + "/interfaces", nil}, // before 2025
	{"resolvconf", "/run/resolvconf/interface", []string{"/etc/resolvconf/resolv.conf.d/head", "/etc/resolvconf/resolv.conf.d/base"}},
	{"dhcpcd", resolvfile.DhcpcdDir, []string{"/etc/resolv.conf.head"}},
}

// linkProtocols end the names of fragments that configure an ordinary link, as
// in "eth0.dhcp". ".dns" and ".domain" are iwd's.
var linkProtocols = []string{
	".dhclient", ".dhcp", ".dhcp6", ".dhcpcd", ".ra", ".udhcpc", ".inet", ".inet6", ".rdnssd", ".dns", ".domain", ".resolvconf",
}

// tunnelOrder is openresolv's order of tunnels, by the start of their names.
// Other tunnels follow, and then PPP, which may be the uplink that they run over.
var tunnelOrder = []string{"lo.", "tap", "tun", "vpn", "wg"}

// hardwareName matches the names that the kernel and udev give to a
// network card. The pattern is compiled only when a fragment needs it.
var hardwareName = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`^((eth|wlan|wwan|usb|br|bond|em)\d+|(en|wl|ww)([ops]\d\w*|x[\da-f]{12}))$`)
})

func (l *loader) loadFragments(dir, owner string) {
	var openresolv map[string]resolvfile.Flags
	if owner == "openresolv" {
		openresolv = l.openresolvFlags()
	}
	for _, entry := range l.list(dir) {
		name := entry.Name()
		path := filepath.Join(dir, name)
		// dhcpcd leaves its old file behind once it has found a resolvconf.
		if l.fragments[name] {
			continue
		}
		stored, ok := l.read(path)
		if !ok {
			continue
		}
		s := &source{File: resolvfile.ParseFragment(stored), path: path, link: name, handed: dir == resolvfile.FragmentDir}
		if s.handed && s.isLocalCache() {
			continue
		}
		l.fragments[name] = true
		s.why = fmt.Sprintf("%s was given them for %q", owner, name)
		s.Flags, _ = resolvfile.SplitFragment(stored)
		if openresolv != nil {
			s.Flags = openresolv[name]
		}
		s.Private = s.Private || len(s.RouteOnly) > 0
		if info, err := entry.Info(); err == nil {
			s.modified = info.ModTime()
		}
		s.rankFragment()
		device, _, _ := strings.Cut(name, ".nm-")
		if protocol := filepath.Ext(name); slices.Contains(linkProtocols, protocol) || protocol == ".openvpn" {
			device = strings.TrimSuffix(strings.TrimSuffix(name, protocol), ".ip6")
		}
		s.OnLink(device)
		l.add(s)
	}
}

// isLocalCache reports whether a fragment is from a cache on this machine. Such
// a cache announces itself as "lo.NAME" to any resolvconf, and takes its own
// servers from resolv.conf: from us. strongSwan uses "lo.inet.ipsec" for a
// VPN's servers, just to come first.
func (s *source) isLocalCache() bool {
	return strings.HasPrefix(s.link+".", "lo.") && len(s.Servers) > 0 &&
		!slices.ContainsFunc(s.Servers, func(server netip.AddrPort) bool { return !server.Addr().IsLoopback() })
}

// rankFragment follows openresolv: a tunnel comes first, whatever its domains,
// unless a metric or a lost carrier says otherwise. Scripts pass the same for
// a full tunnel as for a split one, and only -p or "~" tells them apart.
func (s *source) rankFragment() {
	name, protocol := s.link, filepath.Ext(s.link)
	s.order = slices.IndexFunc(tunnelOrder, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
	configuresLink := slices.Contains(linkProtocols, protocol) || name == "NetworkManager" ||
		s.order < 0 && !s.Exclusive && !s.Private && protocol == "" && hardwareName().MatchString(name)
	if configuresLink && s.order <= 0 {
		s.rank, s.order = rankLink, 0
		return
	}
	s.vpn = true
	switch {
	case protocol == ".pppd":
		s.order = len(tunnelOrder) + 2
	case strings.HasPrefix(name, "ppp"):
		s.order = len(tunnelOrder) + 1
	case s.order < 0:
		s.order = len(tunnelOrder)
	}
	switch {
	case s.Exclusive || s.CatchAll:
		s.rank = rankVPN
	case s.Private || s.Deprecated:
		s.rank = rankSplitVPN
	case s.Metric > 0:
		s.rank = rankLink
	default:
		s.rank = rankVPN
	}
}

// openresolvFlags reads the marker files, named "NAME" or "NUMBER NAME".
func (l *loader) openresolvFlags() map[string]resolvfile.Flags {
	all := map[string]resolvfile.Flags{}
	for _, dir := range openresolvFlagDirs {
		for _, entry := range l.list(filepath.Join(openresolvDir, dir)) {
			number, name, numbered := strings.Cut(entry.Name(), " ")
			if !numbered {
				name = number
			}
			flags := all[name]
			switch dir {
			case "metrics":
				flags.Metric, _ = strconv.Atoi(number)
			case "private":
				flags.Private = true
			case "exclusive":
				flags.Exclusive = true
			case "deprecated":
				flags.Deprecated = true
			}
			all[name] = flags
		}
	}
	return all
}
