// Package zones builds a signed tree of zones in the lab with ldns or BIND, and
// serves it through a resolver that does not validate.
//
//	tree := zones.Sign(t, server, zones.Zone{Name: "example.", Records: "www A 192.0.2.80"})
//	tree.Serve(server)                      // port 53 of server.Addr()
//	tree.StartValidator(judge, server, "")  // a validating Unbound on judge.Addr()
//	laptop.WriteFile("/etc/dotlocal/root.key", tree.Anchor)
package zones

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// Packages is what the lab needs, besides [lab.Peers].
var Packages = lab.Packages{"ldnsutils", "bind9-utils"}

// Zone is a zone to be made. The zero values give a sound one, with NSEC.
type Zone struct {
	// Name ends in a dot.
	Name string
	// Records are in master-file form. SOA, NS and delegations are added.
	Records string
	// Unsigned leaves it without keys, and NoDS its parent without a DS record.
	Unsigned, NoDS bool
	// Algorithm is a name that ldns-keygen knows; ECDSAP256SHA256 by default.
	Algorithm string
	// Bits is the size of RSA keys; 1024 by default.
	Bits int
	// Digest is the DS record's type; SHA-256 by default.
	Digest uint8
	// NSEC3 is used if set, with the other three. The salt is in hex.
	NSEC3, OptOut bool
	Iterations    int
	Salt          string
	// BIND has dnssec-signzone sign it, which alone leaves out what opts out.
	BIND bool
	// From and Until are the signatures' period, from now; by default a day ago to
	// in 30 days.
	From, Until time.Duration
	// EditDS changes the DS set before the parent signs it.
	EditDS func(ds *dns.DS) []dns.RR
	// Damage changes the zone after it is signed.
	Damage func([]dns.RR) []dns.RR
}

// Tree is zones that are ready to be served.
type Tree struct {
	// Anchor is the root's DS record, as a line of a zone file.
	Anchor string
	files  map[string]string
}

// Sign makes the zones, and a root if there is none among them, with h's tools.
func Sign(t lab.T, h *lab.Host, zones ...Zone) *Tree {
	t.Helper()
	zones = slices.Clone(zones)
	if !slices.ContainsFunc(zones, func(z Zone) bool { return z.Name == "." }) {
		zones = append(zones, Zone{Name: "."})
	}
	slices.SortStableFunc(zones, func(a, b Zone) int { return dns.CountLabel(b.Name) - dns.CountLabel(a.Name) })
	tree := &Tree{files: map[string]string{}}
	for i, z := range zones {
		text := fmt.Sprintf("$ORIGIN %s\n$TTL 300\n@ SOA ns.invalid. admin.invalid. 1 3600 600 86400 300\n@ NS ns.invalid.\n%s\n", z.Name, z.Records)
		var ds string
		if !z.Unsigned {
			text, ds = z.sign(t, h, text)
		}
		tree.files[z.Name] = text
		above := zones[i+1:]
		if parent := slices.IndexFunc(above, func(p Zone) bool { return dns.IsSubDomain(p.Name, z.Name) }); parent >= 0 {
			above[parent].Records += "\n" + z.Name + " NS ns.invalid.\n" + ds
		} else {
			tree.Anchor = ds
		}
	}
	return tree
}

// sign returns the signed zone and its DS set.
func (z *Zone) sign(t lab.T, h *lab.Host, text string) (signed, ds string) {
	t.Helper()
	h.WriteFile("/run/zones/zone", text)
	keygen := fmt.Sprintf("ldns-keygen -a %s -b %d", cmp.Or(z.Algorithm, "ECDSAP256SHA256"), cmp.Or(z.Bits, 1024))
	// Neither signer takes two keys with one tag, nor does every program take the tag 0.
	records := parse(t, h.MustRun("sh", "-ec", fmt.Sprintf(`cd /run/zones
		until ksk=$(%[1]s -k %[2]s) && zsk=$(%[1]s %[2]s) || exit; [ $ksk != $zsk -a ${ksk##*+} != 00000 -a ${zsk##*+} != 00000 ]; do :; done
		%[3]s $ksk $zsk >&2
		cat signed`, keygen, z.Name, z.signer())))
	for _, r := range records {
		if key, ok := r.(*dns.DNSKEY); ok && key.Flags&dns.SEP != 0 && !z.NoDS {
			made := key.ToDS(cmp.Or(z.Digest, dns.SHA256))
			made.Hdr.Ttl = 300
			ds = made.String() + "\n"
			if z.EditDS != nil {
				ds = format(z.EditDS(made))
			}
		}
	}
	if z.Damage != nil {
		records = z.Damage(records)
	}
	return format(records), ds
}

// signer returns the command that signs the file "zone", without its keys.
func (z *Zone) signer() string {
	const day, layout = 24 * time.Hour, "20060102150405"
	now := time.Now().UTC()
	from, until := now.Add(cmp.Or(z.From, -day)).Format(layout), now.Add(cmp.Or(z.Until, 30*day)).Format(layout)
	command := fmt.Sprintf("ldns-signzone -f signed -o %s -i %s -e %s", z.Name, from, until)
	nsec3, optOut := fmt.Sprintf(" -n -t %d", z.Iterations), " -p"
	if z.Salt != "" {
		nsec3 += " -s " + z.Salt
	}
	if z.BIND {
		command = fmt.Sprintf("cat $ksk.key $zsk.key >>zone; dnssec-signzone -q -P -n 1 -O full -f signed -o %s -s %s -e %s", z.Name, from, until)
		nsec3, optOut = fmt.Sprintf(" -3 %s -H %d", cmp.Or(z.Salt, "-"), z.Iterations), " -A"
	}
	if z.NSEC3 {
		command += nsec3
	}
	if z.OptOut {
		command += optOut
	}
	return command + " zone"
}

func parse(t lab.T, text string) (records []dns.RR) {
	t.Helper()
	parser := dns.NewZoneParser(strings.NewReader(text), ".", "signed")
	for r, ok := parser.Next(); ok; r, ok = parser.Next() {
		records = append(records, r)
	}
	if err := parser.Err(); err != nil {
		t.Fatalf("reading a signed zone: %v", err)
	}
	return records
}

func format(records []dns.RR) string {
	var b strings.Builder
	for _, r := range records {
		b.WriteString(r.String() + "\n")
	}
	return b.String()
}

// Spoil returns a Damage that makes the signatures of one set wrong. With the
// name "" it spoils those of every set of the type.
func Spoil(name string, kind uint16) func([]dns.RR) []dns.RR {
	return func(records []dns.RR) []dns.RR {
		for _, r := range records {
			if sig, ok := r.(*dns.RRSIG); ok && sig.TypeCovered == kind && (name == "" || strings.EqualFold(sig.Hdr.Name, name)) {
				sig.Inception--
			}
		}
		return records
	}
}
