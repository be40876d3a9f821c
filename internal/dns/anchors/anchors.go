// Package anchors reads DNSSEC trust anchors, and has the root's built in.
package anchors

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"dotlocal/internal/base/rootpath"
	"dotlocal/internal/base/textfile"
	"dotlocal/internal/dns/wire"
)

// builtInRoot has IANA's keys KSK-2017 and KSK-2024, the older first.
const builtInRoot = `. IN DS 20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D
. IN DS 38696 8 2 683D2D0ACB8C9B712A1948B27F741219298D0A450D612C483AF444A4C0FB2B16
`

// BuiltIn is the origin of the root keys in the program.
const BuiltIn = "built in"

const maxFile = 1 << 20

// rootFiles are where distributions keep the root's keys in zone-file form.
var rootFiles = [...]string{
	"/usr/share/dns/root.key", // Debian
	"/usr/share/dns/root.ds",
	"/var/lib/unbound/root.key", // Fedora
	"/etc/unbound/dnssec-root.key",
	"/etc/trusted-key.key", // Arch
}

// Set is some trust anchors. The zero value has none.
type Set struct {
	// Origin is for people: the files, or [BuiltIn].
	Origin string
	// Warnings say what was passed over.
	Warnings []string
	// records are DS and DNSKEY records with folded names and no TTL.
	records []wire.Record
}

// Equal reports whether the same records are trusted.
func (a Set) Equal(b Set) bool { return slices.Equal(a.records, b.records) }

// Closest returns the lowest zone at or above name that has an anchor.
func (a Set) Closest(name wire.Name) (zone wire.Name, ok bool) {
	for i := range a.records {
		if r := &a.records[i]; name.Under(r.Name) && r.Name.Under(zone) {
			zone, ok = r.Name, true
		}
	}
	return zone, ok
}

// Of returns the records of a zone that Closest has named.
func (a Set) Of(zone wire.Name) []wire.Record {
	return slices.DeleteFunc(slices.Clone(a.records), func(r wire.Record) bool { return r.Name != zone })
}

// Text returns the records as [Parse] reads them.
func (a Set) Text() string {
	var b strings.Builder
	for _, r := range a.records {
		fmt.Fprintf(&b, "%s IN %v %s\n", r.Name.ZoneFile(), r.Type, r.DataString())
	}
	return b.String()
}

// Add trusts DS and DNSKEY records without looking at them.
func (a *Set) Add(records ...wire.Record) {
	for _, r := range records {
		r.Name, r.TTL = r.Name.Fold(), 0
		if !slices.Contains(a.records, r) {
			a.records = append(a.records, r)
		}
	}
}

// Load reads files, which like the distribution's are found under the
// directory root. With no files it returns the root's keys, and cannot fail.
func Load(root string, files []string) (Set, error) {
	if len(files) == 0 {
		return loadRoot(root), nil
	}
	all := Set{Origin: strings.Join(files, ", ")}
	for _, path := range files {
		a, err := read(root, path)
		if err != nil {
			return Set{}, err
		}
		all.Add(a.records...)
		all.Warnings = append(all.Warnings, a.Warnings...)
	}
	return all, nil
}

func read(root, path string) (Set, error) {
	name, err := rootpath.Follow(root, path)
	if err != nil {
		return Set{}, err
	}
	text, err := textfile.Read(name, maxFile)
	if err != nil {
		return Set{}, err
	}
	return Parse(path, text)
}

// loadRoot reads the first sound file of the distribution's.
func loadRoot(root string) Set {
	builtIn, _ := Parse(BuiltIn, builtInRoot)
	var warnings []string
	for _, path := range rootFiles {
		a, err := read(root, path)
		if _, ok := a.Closest(wire.Name{}); err == nil && !ok {
			err = errors.New(path + " has no key of the root")
		}
		if err != nil {
			// Unbound's directory may be closed to others.
			if !rootpath.IsAbsent(err) && !errors.Is(err, fs.ErrPermission) {
				warnings = append(warnings, err.Error())
			}
			continue
		}
		// A file from before the newer key would fail every lookup after the rollover.
		if older, newer := builtIn.records[0], builtIn.records[1]; a.trusts(older) && !a.trusts(newer) {
			a.Add(newer)
			a.Origin += ", and the newer key " + BuiltIn
		}
		a.Warnings = append(warnings, a.Warnings...)
		return a
	}
	builtIn.Warnings = warnings
	return builtIn
}

// RootFile returns a file of the distribution's that can be listed among others to
// stand for the root, or "". It has every key that is built in.
func RootFile(readText func(path string) (string, error)) string {
	builtIn, _ := Parse(BuiltIn, builtInRoot)
	for _, path := range rootFiles {
		text, err := readText(path)
		if err != nil || strings.Contains(path, "/unbound/") { // it may be closed to the daemon
			continue
		}
		a, _ := Parse(path, text)
		if !slices.ContainsFunc(builtIn.records, func(ds wire.Record) bool { return !a.trusts(ds) }) {
			return path
		}
	}
	return ""
}

// trusts reports whether a has ds, or the key that it names.
func (a Set) trusts(ds wire.Record) bool {
	return slices.ContainsFunc(a.records, func(r wire.Record) bool {
		return r == ds || r.Type == wire.TypeDNSKEY && r.Name == ds.Name && Names(&ds, new(ParseKey(&r)))
	})
}
