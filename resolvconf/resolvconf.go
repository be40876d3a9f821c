// Package resolvconf finds a machine's real DNS servers and search list, in
// resolv.conf and in the files of the programs that manage the network, and
// keeps the resolv.conf files that dotlocal generates current.
package resolvconf

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"reflect"

	"dotlocal/internal/resolvfile"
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
}

// A Snapshot is the configuration at one moment. It must not be modified.
type Snapshot struct {
	// Servers take the names that are under no Domain, in order of preference.
	Servers []netip.AddrPort
	// Implied says that no file lists a server, and Servers holds only the
	// 127.0.0.1 that libc then assumes.
	Implied bool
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
	// Warnings lists what was skipped.
	Warnings []Warning

	options, sortlist []string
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
	for _, domain := range s.Domains {
		if !domain.RouteOnly {
			names = append(names, domain.Name)
		}
	}
	return names
}

// Equal reports whether nothing differs. Files are often rewritten unchanged.
func (s *Snapshot) Equal(other *Snapshot) bool { return reflect.DeepEqual(s, other) }

// Load reads the files. It cannot fail: what is unreadable becomes a Warning,
// and the rest is used.
func (sys System) Load() *Snapshot {
	l := loader{System: sys}
	l.loadAll()
	return l.merge()
}

// Paths returns the files and directories to watch: Load's result depends on
// them, whether or not they exist yet.
func (sys System) Paths() []string {
	paths := []string{
		resolvfile.System, resolvfile.Static, resolvfile.Original, resolvfile.FragmentDir,
		networkManagerUpstreams, networkManagerResolvConf, networkdLinks, networkdState,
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
