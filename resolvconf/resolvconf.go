// Package resolvconf finds a machine's real DNS servers and search list, in
// resolv.conf and in the files of the programs that manage the network, and
// keeps the resolv.conf files that dotlocal generates current.
package resolvconf

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"reflect"
	"slices"

	"dotlocal/internal/host/resolvfile"
)

// A System is a machine's DNS configuration files. The zero value is the
// running machine, with no listener of ours.
type System struct {
	// Root is taken as "/" if it is not empty.
	Root string
	// IsSelf reports whether a server is one of the caller's own listeners.
	// Such a server is never returned. It may be nil.
	IsSelf func(netip.AddrPort) bool
	// SkipResolvConf shows what the other files say: what would be in force
	// if /etc/resolv.conf named only the stub.
	SkipResolvConf bool
	// Search comes before the files' search list.
	Search []string
	// Resolved says that the caller stands in for systemd-resolved. It then reads
	// systemd-networkd's files itself, and lists in Links those that have settings.
	Resolved bool
	Links    []Link
}

// A Snapshot is the configuration at one moment. It must not be modified.
type Snapshot struct {
	// Servers take the names that are under no Domain, in order of preference.
	Servers []netip.AddrPort
	// Implied says that no file lists a server, and Servers holds only the
	// 127.0.0.1 that libc then assumes.
	Implied bool
	// Exclusive says that the servers without a link are to have every name that
	// is under no domain, whatever other links there are.
	Exclusive bool
	// Domains holds the search list in order, and the route-only domains.
	Domains []Domain
	// Ndots is libc's "options ndots:N".
	Ndots int
	// TrustAD says that the servers' AD bit may be passed on.
	TrustAD bool
	// Querying is how libc is told to ask the servers.
	Querying Querying
	// Source is the file that the first of Servers came from, and Reason says
	// in words why it was chosen, or why there is none.
	Source, Reason string
	// Bypassed says that /etc/resolv.conf sends programs elsewhere first.
	Bypassed bool
	// Front names the resolver, such as Tailscale, that has put itself in
	// /etc/resolv.conf and is known to forward to the stub. It is mostly "".
	Front string
	// Behind is what would be in force without the file of the first server,
	// for the questions that this server sends back to the stub. It is nil if
	// that file is the network's own, or if no other has a server.
	Behind *Snapshot
	// TLS holds the servers, here and in Domains and Tunnels, that must not be
	// asked in the clear, and how to ask each instead.
	TLS map[netip.AddrPort]TLSServer
	// Tunnels are the links whose servers know the reverse names of their subnets.
	Tunnels []Tunnel
	// Warnings lists what was skipped.
	Warnings []Warning

	options, sortlist []string
	// first and last come before and after Domains in the search list.
	first, last []string
}

// A Domain is a search domain or a route-only one.
type Domain struct {
	// Name is in lower case, with no final dot.
	Name string
	// Servers came with the domain. If there are none, the default ones apply.
	Servers []netip.AddrPort
	// RouteOnly domains choose servers but are not appended to names.
	RouteOnly bool
	// Source is the file that gave Servers, or else the one that gave Name.
	Source string
}

// A TLSServer takes DNS over TLS.
type TLSServer struct {
	Addr netip.AddrPort
	// Name is the one that its certificate must bear. If it is empty, the
	// certificate must bear the address.
	Name string
}

// A Tunnel is a VPN, or another link whose servers have names of their own.
type Tunnel struct {
	// Name is what resolvconf(8) was given: mostly the interface's name, with
	// other words joined to it by dots. If it is empty, Index is the interface's.
	Name  string
	Index int
	// Servers came with it, in the file Source.
	Servers []netip.AddrPort
	Source  string
}

// A Warning is a line that was skipped, or a whole file if Line is 0.
type Warning struct {
	File string
	Line int
	Text string
}

// String returns "FILE:LINE: TEXT".
func (w Warning) String() string {
	if w.Line == 0 {
		return w.File + ": " + w.Text
	}
	return fmt.Sprintf("%s:%d: %s", w.File, w.Line, w.Text)
}

// Search returns the search list.
func (s *Snapshot) Search() []string {
	var names []string
	add := func(list ...string) {
		for _, name := range list {
			if len(names) < resolvfile.MaxDomains && !slices.Contains(names, name) {
				names = append(names, name)
			}
		}
	}
	add(s.first...)
	for _, domain := range s.Domains {
		if !domain.RouteOnly {
			add(domain.Name)
		}
	}
	add(s.last...)
	return names
}

// InTheClear returns those of servers that are not in TLS.
func (s *Snapshot) InTheClear(servers []netip.AddrPort) []netip.AddrPort {
	return slices.DeleteFunc(slices.Clone(servers), func(server netip.AddrPort) bool {
		_, encrypted := s.TLS[server]
		return encrypted
	})
}

// Equal reports whether nothing differs. Files are often rewritten unchanged.
func (s *Snapshot) Equal(other *Snapshot) bool { return reflect.DeepEqual(s, other) }

// Load reads the files. It cannot fail: what is unreadable becomes a Warning,
// and the rest is used.
func (sys System) Load() *Snapshot {
	l := loader{System: sys}
	l.loadAll()
	l.yieldToLinks()
	snap := l.merge()
	snap.Behind = l.behind(snap)
	return snap
}

// Paths returns the files and directories to watch: Load's result depends on
// them, whether or not they exist yet.
func (sys System) Paths() []string {
	paths := []string{
		resolvfile.System, resolvfile.Static, resolvfile.Original, resolvfile.Displaced, resolvfile.FragmentDir,
		networkManagerUpstreams, networkManagerResolvConf, resolvfile.NetworkdLinks, networkdState,
	}
	for _, front := range resolvfile.Fronts {
		paths = append(paths, front.Aside)
	}
	for _, store := range fragmentStores {
		paths = append(paths, store.dir)
		paths = append(paths, store.extras...)
	}
	for _, dir := range openresolvFlagDirs {
		paths = append(paths, filepath.Join(openresolvDir, dir))
	}
	for i, path := range paths {
		paths[i] = filepath.Join(sys.Root, path)
	}
	return paths
}
