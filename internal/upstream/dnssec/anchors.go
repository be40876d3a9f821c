package dnssec

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/miekg/dns"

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

const maxAnchorFile = 1 << 20

// rootFiles are where distributions keep the root's keys in zone-file form.
var rootFiles = [...]string{
	"/usr/share/dns/root.key", // Debian
	"/usr/share/dns/root.ds",
	"/var/lib/unbound/root.key", // Fedora
	"/etc/unbound/dnssec-root.key",
	"/etc/trusted-key.key", // Arch
}

// Anchors are trust anchors. The zero value has none.
type Anchors struct {
	// Origin is for people: the files, or [BuiltIn].
	Origin string
	// Warnings say what was passed over.
	Warnings []string
	// records are DS and DNSKEY records with folded names and no TTL.
	records []wire.Record
}

// Equal reports whether the same records are trusted.
func (a Anchors) Equal(b Anchors) bool { return slices.Equal(a.records, b.records) }

// Closest returns the lowest zone at or above name that has an anchor.
func (a Anchors) Closest(name wire.Name) (zone wire.Name, ok bool) {
	for i := range a.records {
		if r := &a.records[i]; name.Under(r.Name) && r.Name.Under(zone) {
			zone, ok = r.Name, true
		}
	}
	return zone, ok
}

func (a Anchors) of(zone wire.Name) []wire.Record {
	return slices.DeleteFunc(slices.Clone(a.records), func(r wire.Record) bool { return r.Name != zone })
}

// Text returns the records as [ParseAnchors] reads them.
func (a Anchors) Text() string {
	var b strings.Builder
	for _, r := range a.records {
		fmt.Fprintf(&b, "%s IN %v %s\n", r.Name.ZoneFile(), r.Type, r.DataString())
	}
	return b.String()
}

func (a *Anchors) add(records ...wire.Record) {
	for _, r := range records {
		if !slices.Contains(a.records, r) {
			a.records = append(a.records, r)
		}
	}
}

// LoadAnchors reads files, which like the distribution's are found under the
// directory root. With no files it returns the root's keys, and cannot fail.
func LoadAnchors(root string, files []string) (Anchors, error) {
	if len(files) == 0 {
		return rootAnchors(root), nil
	}
	all := Anchors{Origin: strings.Join(files, ", ")}
	for _, path := range files {
		a, err := readAnchors(root, path)
		if err != nil {
			return Anchors{}, err
		}
		all.add(a.records...)
		all.Warnings = append(all.Warnings, a.Warnings...)
	}
	return all, nil
}

func readAnchors(root, path string) (Anchors, error) {
	name, err := rootpath.Follow(root, path)
	if err != nil {
		return Anchors{}, err
	}
	text, err := textfile.Read(name, maxAnchorFile)
	if err != nil {
		return Anchors{}, err
	}
	return ParseAnchors(path, text)
}

// rootAnchors reads the first sound file of the distribution's.
func rootAnchors(root string) Anchors {
	builtIn, _ := ParseAnchors(BuiltIn, builtInRoot)
	var warnings []string
	for _, path := range rootFiles {
		a, err := readAnchors(root, path)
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
			a.add(newer)
			a.Origin += ", and the newer key " + BuiltIn
		}
		a.Warnings = append(warnings, a.Warnings...)
		return a
	}
	builtIn.Warnings = warnings
	return builtIn
}

// trusts reports whether a has ds, or the key that it names.
func (a Anchors) trusts(ds wire.Record) bool {
	return slices.ContainsFunc(a.records, func(r wire.Record) bool {
		k, ok := parseKey(&r)
		return r == ds || r.Type == wire.TypeDNSKEY && ok && new(validation).vouches(&ds, k)
	})
}

// ParseAnchors reads DS and DNSKEY records in zone-file form. Messages name origin.
// Other records are passed over, so that the output of dig will do.
func ParseAnchors(origin, text string) (Anchors, error) {
	a := Anchors{Origin: origin}
	text, err := tidyAnchors(origin, text)
	if err != nil {
		return Anchors{}, err
	}
	parser := dns.NewZoneParser(strings.NewReader(text), ".", origin)
	parser.SetDefaultTTL(0)
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		h := rr.Header()
		if h.Rrtype != dns.TypeDS && h.Rrtype != dns.TypeDNSKEY {
			continue
		}
		r, err := anchorOf(rr)
		if err != nil {
			return Anchors{}, fmt.Errorf("%s: the %v record of %s: %w", origin, wire.Type(h.Rrtype), wire.Printable(h.Name), err)
		}
		if why := distrust(&r, parser.Comment()); why != "" {
			a.Warnings = append(a.Warnings, fmt.Sprintf("%s: a %v record of %v is not used: %s", origin, r.Type, r.Name, why))
		} else {
			a.add(r)
		}
	}
	switch {
	case parser.Err() != nil:
		return Anchors{}, errors.New(wire.Printable(strings.Replace(parser.Err().Error(), " dns: ", " ", 1)))
	case len(a.records) == 0 && len(a.Warnings) > 0:
		return Anchors{}, errors.New(a.Warnings[0] + ", and there is no other")
	case len(a.records) == 0:
		return Anchors{}, errors.New(origin + " has no DS or DNSKEY record")
	}
	return a, nil
}

// tidyAnchors undoes what pasting does, and keeps the lines' numbers.
func tidyAnchors(origin, text string) (string, error) {
	var b strings.Builder
	for i, line := range strings.Split(strings.ReplaceAll(text, "\u00a0", " "), "\n") {
		line = strings.TrimPrefix(line, "\ufeff") // of files that were joined
		trimmed := strings.TrimSpace(line)
		first, _, _ := strings.Cut(strings.ReplaceAll(trimmed, "\t", " "), " ")
		first = strings.ToLower(first)
		switch {
		case strings.HasPrefix(first, "#"):
			line = ""
		case first == "trust-anchors" || first == "trusted-keys" || first == "managed-keys" || first == "<?xml":
			return "", fmt.Errorf("%s:%d: this is not zone-file form; write lines such as \"example.org. IN DS 12345 13 2 DIGEST\"", origin, i+1)
		case first == "$generate":
			return "", fmt.Errorf("%s:%d: $GENERATE is not allowed", origin, i+1)
		case !strings.HasPrefix(first, ";") && strings.Contains(first, "."), strings.HasPrefix(first, "$"):
			line = trimmed // indented, it would take the owner of the line before
		}
		b.WriteString(line + "\n")
	}
	return b.String(), nil
}

// anchorOf checks what the zone parser does not.
func anchorOf(rr dns.RR) (wire.Record, error) {
	switch h := rr.Header(); {
	case h.Name == "":
		return wire.Record{}, errors.New("the line must begin with a name")
	case h.Class != dns.ClassINET:
		return wire.Record{}, errors.New("its class must be IN")
	}
	packed := make([]byte, dns.Len(rr)+wire.MaxName)
	end, err := dns.PackRR(rr, packed, 0, nil, false)
	if err != nil {
		return wire.Record{}, fmt.Errorf("its key or digest is damaged: %w", err)
	}
	r, _, err := wire.ParseRecordAt(packed[:end], 0)
	if err != nil || len(r.Data) <= keyHead {
		return wire.Record{}, errors.New("it has no key or digest")
	}
	digestSizes := map[uint8]int{dns.SHA1: 20, dns.SHA256: 32, dns.SHA384: 48}
	if want, got := digestSizes[r.Data[3]], len(r.Data)-digestHead; r.Type == wire.TypeDS && want != 0 && got != want {
		return wire.Record{}, fmt.Errorf("its digest has %d hex digits, not %d", 2*got, 2*want)
	}
	r.Name, r.TTL = r.Name.Fold(), 0
	return r, nil
}

// distrust says why an anchor is passed over, or "". Unbound keeps the state of
// RFC 5011 section 4 in a comment.
func distrust(r *wire.Record, comment string) string {
	_, state, tracked := strings.Cut(comment, "state=")
	switch code := New(Anchors{}).unsupported(r); {
	case code == wire.ErrorUnsupportedAlgorithm:
		return "its algorithm is not supported"
	case code == wire.ErrorUnsupportedDigest:
		return "its digest type is not supported"
	case r.Type == wire.TypeDNSKEY && uint16At(r.Data, 0)&dns.REVOKE != 0:
		return "it is revoked"
	case tracked && !strings.HasPrefix(state, "2") && !strings.HasPrefix(state, "3"): // valid, missing
		return "its state is not VALID"
	}
	return ""
}
