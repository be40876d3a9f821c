// Package hosts reads /etc/hosts into a table that stays small at 100,000 lines.
package hosts

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sort"
	"strings"

	"dotlocal/internal/base/textfile"
	"dotlocal/internal/dns/wire"
)

const (
	// Path is the file's usual place.
	Path = "/etc/hosts"
	// MaxSize holds the common block lists twice over.
	MaxSize = 16 << 20
	// maxProblems keeps a file of another kind from filling the log.
	maxProblems = 10
)

// Table maps names to addresses and back. A nil Table is empty.
type Table struct {
	// names holds the folded wire form of every name, back to back.
	names   string
	entries []entry // by name, then by place in the file
	addrs   []netip.Addr
	reverse map[netip.Addr]wire.Name
}

type entry struct {
	start, end, addr uint32
}

// Parse reads the text of the file at path. The error names the lines that
// could not be used; the others are in the table all the same.
func Parse(path, text string) (*Table, error) {
	t := &Table{reverse: map[netip.Addr]wire.Name{}}
	var names strings.Builder
	text, err := textfile.CutNULs(path, text)
	errs := []error{err}
	number := 0
	problem := func(format string, word string) {
		if len(errs) <= maxProblems {
			errs = append(errs, fmt.Errorf("%s:%d: "+format, path, number, word))
		}
	}
	for line := range strings.Lines(text) {
		number++
		line, _, _ = strings.Cut(line, "#")
		words := strings.Fields(line)
		if len(words) == 0 {
			continue
		}
		addr, err := netip.ParseAddr(words[0])
		if err != nil {
			problem("%.80q is not an IP address", words[0])
			continue
		}
		if len(words) == 1 {
			problem("%.80q has no name after it", words[0])
		}
		addr = addr.WithZone("")
		if len(t.addrs) == 0 || t.addrs[len(t.addrs)-1] != addr {
			t.addrs = append(t.addrs, addr)
		}
		for _, word := range words[1:] {
			name, err := wire.ParseName(word)
			if err != nil || name.IsRoot() {
				problem("%.80q is not a host name", word)
				continue
			}
			// The first name is the canonical one. Block lists' 0.0.0.0 has none.
			if _, ok := t.reverse[addr]; !ok && !addr.IsUnspecified() {
				t.reverse[addr] = name
			}
			start := names.Len()
			names.WriteString(name.Fold().Wire())
			t.entries = append(t.entries, entry{uint32(start), uint32(names.Len()), uint32(len(t.addrs) - 1)})
		}
	}
	t.names, t.entries, t.addrs = strings.Clone(names.String()), slices.Clone(t.entries), slices.Clone(t.addrs)
	slices.SortFunc(t.entries, func(a, b entry) int {
		return cmp.Or(strings.Compare(t.name(a), t.name(b)), cmp.Compare(a.start, b.start))
	})
	return t, errors.Join(errs...)
}

func (t *Table) name(e entry) string { return t.names[e.start:e.end] }

func (t *Table) find(name wire.Name) []entry {
	if t == nil {
		return nil
	}
	key := name.Fold().Wire()
	rest := t.entries[sort.Search(len(t.entries), func(i int) bool { return t.name(t.entries[i]) >= key }):]
	n := 0
	for n < len(rest) && t.name(rest[n]) == key {
		n++
	}
	return rest[:n]
}

// Has reports whether Addrs or Name has an answer.
func (t *Table) Has(name wire.Name) bool {
	_, ok := t.Name(name)
	return ok || len(t.find(name)) > 0
}

// Addrs returns a name's addresses in the order of the file, each once.
func (t *Table) Addrs(name wire.Name) []netip.Addr {
	var addrs []netip.Addr
	for _, e := range t.find(name) {
		if addr := t.addrs[e.addr]; !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

// Name returns the canonical name of the address that a reverse name stands for.
func (t *Table) Name(reverse wire.Name) (wire.Name, bool) {
	addr, ok := reverse.ReverseAddr()
	if t == nil || !ok {
		return wire.Name{}, false
	}
	name, ok := t.reverse[addr]
	return name, ok
}

// Len counts the names, each as often as it is listed.
func (t *Table) Len() int {
	if t == nil {
		return 0
	}
	return len(t.entries)
}
