package resolvconf

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"dotlocal/internal/resolvfile"
	"dotlocal/internal/rootpath"
	"dotlocal/internal/textfile"
)

const (
	networkManagerUpstreams  = "/run/NetworkManager/no-stub-resolv.conf"
	networkManagerResolvConf = "/run/NetworkManager/resolv.conf"
	networkdLinks            = "/run/systemd/netif/links"
	networkdState            = "/run/systemd/netif/state"
	openresolvDir            = "/run/resolvconf"

	// maxEntries bounds the files read from one directory. networkd keeps
	// one for each link, a container's veth included.
	maxEntries = 4096
)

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
// in "eth0.dhcp". Any other fragment is taken for a VPN's.
var linkProtocols = []string{".dhclient", ".dhcp", ".dhcp6", ".dhcpcd", ".ra", ".udhcpc", ".inet", ".inet6"}

// A rank orders sources: the lowest gives the first servers.
type rank int

const (
	rankSystem   rank = iota // /etc/resolv.conf, as someone else wrote it
	rankVPN                  // a VPN without domains, which can only be meant for every name
	rankStatic               // the admin's own list
	rankLink                 // DHCP and network managers
	rankOriginal             // resolv.conf before installation
	rankSplitVPN             // a VPN with domains of its own
	rankFallback             // servers that /etc/resolv.conf lists after ours
)

// A source is one file's contribution.
type source struct {
	*resolvfile.File
	resolvfile.Flags
	path     string
	why      string
	rank     rank
	modified time.Time // the newest exclusive source wins
	handed   bool      // given to dotlocal itself, through resolvconf -a
	listsUs  bool
}

// A loader gathers the sources of one Snapshot.
type loader struct {
	System
	sources   []*source
	fragments map[string]bool // the names seen so far
	warnings  []Warning
	bypassed  bool
}

func (l *loader) loadAll() {
	l.fragments = map[string]bool{}
	l.loadSystem()
	l.loadFile(resolvfile.Static, rankStatic, "the admin's own list")
	l.loadFragments(resolvfile.FragmentDir, "dotlocal resolvconf")
	for _, store := range fragmentStores {
		if len(l.list(store.dir)) == 0 {
			continue
		}
		for _, path := range store.extras {
			l.loadFile(path, rankLink, store.owner+" adds them to its list")
		}
		l.loadFragments(store.dir, store.owner)
	}
	// The second file may name only a local cache, but old versions have no other.
	for _, path := range []string{networkManagerUpstreams, networkManagerResolvConf} {
		if l.loadFile(path, rankLink, "NetworkManager lists them") {
			break
		}
	}
	l.loadNetworkd()
	l.loadFile(resolvfile.Original, rankOriginal, "resolv.conf listed them before dotlocal was installed")
}

func (l *loader) isSelf(server netip.AddrPort) bool { return l.IsSelf != nil && l.IsSelf(server) }

func (l *loader) loadSystem() {
	text, ok := l.read(resolvfile.System)
	file := resolvfile.Parse(text)
	l.bypassed = len(file.Servers) == 0 || !l.isSelf(file.Servers[0])
	if !ok || l.SkipResolvConf || resolvfile.IsOurs(text) {
		return
	}
	if !l.bypassed {
		fallback := &resolvfile.File{Servers: file.Servers[1:], Options: file.Options}
		l.add(&source{File: fallback, path: resolvfile.System, rank: rankFallback, why: "resolv.conf lists them after dotlocal"})
		file.Servers = file.Servers[:1]
	}
	l.add(&source{File: file, path: resolvfile.System, rank: rankSystem, why: "resolv.conf lists them"})
}

func (l *loader) loadFile(path string, rank rank, why string) bool {
	text, ok := l.read(path)
	if ok {
		l.add(&source{File: resolvfile.Parse(text), path: path, rank: rank, why: why})
	}
	return ok
}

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
		// A cache on this machine announces itself as "lo.NAME" to any
		// resolvconf, and takes its own servers from resolv.conf: from us.
		if dir == resolvfile.FragmentDir && strings.HasPrefix(name+".", "lo.") {
			continue
		}
		stored, ok := l.read(path)
		if !ok {
			continue
		}
		l.fragments[name] = true
		s := &source{File: resolvfile.Parse(stored), path: path, handed: dir == resolvfile.FragmentDir}
		s.why = fmt.Sprintf("%s was given them for %q", owner, name)
		if s.Flags, _ = resolvfile.SplitFragment(stored); openresolv != nil {
			s.Flags = openresolv[name]
		}
		s.Private = s.Private || len(s.RouteOnly) > 0
		if info, err := entry.Info(); err == nil {
			s.modified = info.ModTime()
		}
		link := name
		switch protocol := filepath.Ext(name); {
		case slices.Contains(linkProtocols, protocol), name == "NetworkManager":
			s.rank = rankLink
			link = strings.TrimSuffix(strings.TrimSuffix(name, protocol), ".ip6")
		case len(s.Search)+len(s.RouteOnly) > 0:
			s.rank = rankSplitVPN
		default:
			s.rank = rankVPN
		}
		s.OnLink(link)
		l.add(s)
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

func (l *loader) loadNetworkd() {
	found := false
	load := func(path, link string) {
		text, _ := l.read(path)
		file, private := resolvfile.ParseNetworkd(text)
		if len(file.Servers)+len(file.Search)+len(file.Problems) == 0 {
			return
		}
		found = true
		file.OnLink(link)
		l.add(&source{File: file, Flags: resolvfile.Flags{Private: private}, path: path, rank: rankLink, why: "systemd-networkd lists them"})
	}
	for _, entry := range l.list(networkdLinks) {
		load(filepath.Join(networkdLinks, entry.Name()), entry.Name())
	}
	if !found {
		load(networkdState, "") // all links merged, so no split DNS
	}
}

func (l *loader) add(s *source) {
	s.listsUs = slices.ContainsFunc(s.Servers, l.isSelf)
	s.Servers = slices.DeleteFunc(s.Servers, l.isSelf)
	s.Exclusive = s.Exclusive || s.CatchAll
	for _, problem := range s.Problems {
		l.warn(Warning{s.path, problem.Line, problem.Text})
	}
	l.sources = append(l.sources, s)
}

func (l *loader) warn(w Warning) {
	if len(l.warnings) < resolvfile.MaxProblems && !slices.Contains(l.warnings, w) {
		l.warnings = append(l.warnings, w)
	}
}

// usable reports whether err is nil, and warns unless path is just absent.
func (l *loader) usable(path string, err error) bool {
	if err != nil && !rootpath.IsAbsent(err) {
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err
		}
		l.warn(Warning{File: path, Text: strings.TrimPrefix(err.Error(), path+": ")})
	}
	return err == nil
}

func (l *loader) read(path string) (text string, ok bool) {
	name, err := rootpath.Follow(l.Root, path)
	if err == nil {
		text, err = textfile.Read(name, resolvfile.MaxSize)
	}
	return text, l.usable(path, err)
}

// list returns dir's files in order, without those still being written.
func (l *loader) list(dir string) []fs.DirEntry {
	var entries []fs.DirEntry
	name, err := rootpath.Follow(l.Root, dir)
	if err == nil {
		entries, err = os.ReadDir(name)
	}
	l.usable(dir, err)
	entries = slices.DeleteFunc(entries, func(entry fs.DirEntry) bool {
		return entry.IsDir() || strings.HasPrefix(entry.Name(), ".")
	})
	if len(entries) > maxEntries {
		l.warn(Warning{File: dir, Text: fmt.Sprintf("more than %d files", maxEntries)})
		return entries[:maxEntries]
	}
	return entries
}
