package resolvconf

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"dotlocal/internal/base/rootpath"
	"dotlocal/internal/host/resolvfile"
)

// maxEntries bounds the files read from one directory. networkd keeps one for
// each link, a container's veth included.
const maxEntries = 4096

// A rank orders sources: the lowest gives the first servers.
type rank int

const (
	rankSystem   rank = iota // /etc/resolv.conf, as someone else wrote it
	rankVPN                  // a tunnel, which may be meant for every name
	rankStatic               // the admin's own list
	rankLink                 // DHCP and network managers
	rankOriginal             // resolv.conf before installation
	rankSplitVPN             // a tunnel that is private, or has lost its carrier
	rankFallback             // servers that /etc/resolv.conf lists after ours
)

// A source is one file's contribution.
type source struct {
	*resolvfile.File
	resolvfile.Flags
	path     string
	why      string
	rank     rank
	vpn      bool
	order    int       // among tunnels
	link     string    // a fragment's name
	index    int       // the interface's, from networkd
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
	tls       map[netip.AddrPort]TLSServer
	front     string    // the resolver that has moved resolv.conf aside
	aside     []*source // what the moved file says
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
	l.loadNetworkManager()
	if !l.Resolved {
		l.loadNetworkd()
	}
	if !l.SkipResolvConf {
		l.loadFile(resolvfile.Displaced, rankOriginal, "resolv.conf listed them before dotlocal was installed again")
	}
	l.loadFile(resolvfile.Original, rankOriginal, "resolv.conf listed them before dotlocal was installed")
}

func (l *loader) isSelf(server netip.AddrPort) bool { return l.IsSelf != nil && l.IsSelf(server) }

func (l *loader) loadSystem() {
	text, ok := l.read(resolvfile.System)
	l.bypassed = !l.namesUsFirst(text)
	if !ok || l.SkipResolvConf {
		return
	}
	if front, ok := resolvfile.FrontOf(text); ok {
		moved, _ := l.read(front.Aside)
		l.addResolvConf(front.Aside, moved)
		l.aside, l.sources = l.sources, nil
		if l.namesUsFirst(moved) {
			l.front = front.Name
		}
	}
	l.addResolvConf(resolvfile.System, text)
}

func (l *loader) namesUsFirst(text string) bool {
	servers := resolvfile.Parse(text).Servers
	return len(servers) > 0 && l.isSelf(servers[0])
}

func (l *loader) addResolvConf(path, text string) {
	if resolvfile.IsOurs(text) {
		return
	}
	file := resolvfile.Parse(text)
	if l.namesUsFirst(text) {
		fallback := &resolvfile.File{Servers: file.Servers[1:], Options: file.Options}
		l.add(&source{File: fallback, path: path, rank: rankFallback, why: "resolv.conf lists them after dotlocal"})
		file.Servers = file.Servers[:1]
	}
	l.add(&source{File: file, path: path, rank: rankSystem, why: "resolv.conf lists them"})
}

func (l *loader) loadFile(path string, rank rank, why string) bool {
	text, ok := l.read(path)
	if ok {
		l.add(&source{File: resolvfile.Parse(text), path: path, rank: rank, why: why})
	}
	return ok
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
	text, err := resolvfile.Read(l.Root, path)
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
