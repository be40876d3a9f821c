package dnssec

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/dnssec/zones"
	"dotlocal/tests/lab"
)

// everyShape is the records of each zone that is compared.
const everyShape = `www A 192.0.2.80
www A 192.0.2.8
www MX 10 MiXed.Example.
alias CNAME WWW
dangling CNAME gone
*.wild A 192.0.2.81
own.wild TXT "no address"
*.walias CNAME www
a.empty A 192.0.2.82
a.new A 192.0.2.83
old DNAME new
out CNAME www.unsigned.test.
over CNAME www.nsec.test.
`

var (
	plainQuestions = []string{
		"www A", "WwW MX", "www AAAA", "gone A", "x.y.gone A", "zzz A", "alias CNAME", "empty A", "old DNAME",
		"x.wild A", "x.y.wild A", "x.wild AAAA", "*.wild A", "own.wild A", "x.own.wild A",
		"@ SOA", "@ NS", "@ DNSKEY", "@ DS", "@ A", "www DS",
	}
	// Unbound answers these from more replies than one, so a server that tampers
	// would not do the same to both of us.
	compoundQuestions = []string{
		"alias A", "alias AAAA", "dangling A", "x.walias A", "x.walias AAAA", "a.old A", "b.old A",
		"out A", "out AAAA", "over A", "over TXT", "gone DS",
	}
	// These are for sound zones only: Unbound answers ANY with whatever it has cached.
	rareQuestions = []string{"www ANY", "gone ANY", "www RRSIG", "gone RRSIG", "www NSEC", "alias NSEC"}
)

type edit = func([]dns.RR) []dns.RR

func signs(r dns.RR, kinds ...uint16) bool {
	sig, ok := r.(*dns.RRSIG)
	return ok && slices.Contains(kinds, sig.TypeCovered)
}

// drop removes records of some types, with their signatures.
func drop(kinds ...uint16) edit {
	return func(records []dns.RR) []dns.RR {
		return slices.DeleteFunc(records, func(r dns.RR) bool { return slices.Contains(kinds, r.Header().Rrtype) || signs(r, kinds...) })
	}
}

func unsign(kinds ...uint16) edit {
	return func(records []dns.RR) []dns.RR {
		return slices.DeleteFunc(records, func(r dns.RR) bool { return signs(r, kinds...) })
	}
}

// alter changes each record of one Go type.
func alter[R dns.RR](change func(R)) edit {
	return func(records []dns.RR) []dns.RR {
		for _, r := range records {
			if r, ok := r.(R); ok {
				change(r)
			}
		}
		return records
	}
}

// alterAddressSignatures leaves the keys sound.
func alterAddressSignatures(change func(*dns.RRSIG)) edit {
	return alter(func(sig *dns.RRSIG) {
		if sig.TypeCovered == dns.TypeA {
			change(sig)
		}
	})
}

// addSignatures puts a changed copy before each signature of addresses.
func addSignatures(change func(*dns.RRSIG)) edit {
	return func(records []dns.RR) (more []dns.RR) {
		for _, r := range records {
			if signs(r, dns.TypeA) {
				more = append(more, alter(change)([]dns.RR{dns.Copy(r)})...)
			}
			more = append(more, r)
		}
		return more
	}
}

// editDS makes a DS set of one changed copy for each function.
func editDS(changes ...func(*dns.DS)) func(*dns.DS) []dns.RR {
	return func(ds *dns.DS) (set []dns.RR) {
		for _, change := range changes {
			set = append(set, alter(change)([]dns.RR{dns.Copy(ds)})...)
		}
		return set
	}
}

// soundZones are by their labels below test., as are damagedZones.
func soundZones() map[string]zones.Zone {
	sound := map[string]zones.Zone{
		"nsec":     {},
		"nsec3":    {NSEC3: true, Iterations: 3, Salt: "c0ffee"},
		"bind":     {BIND: true},
		"bind3":    {BIND: true, NSEC3: true},
		"optout":   {BIND: true, NSEC3: true, OptOut: true},
		"most":     {NSEC3: true, Iterations: 150},
		"rsa512":   {Algorithm: "RSASHA256", Bits: 512},
		"sha1":     {Digest: dns.SHA1},
		"sha384":   {Digest: dns.SHA384},
		"justover": {From: -48 * time.Hour, Until: -time.Minute},

		"child.nsec3":       {},
		"child.optout":      {},
		"far.down.the.nsec": {NSEC3: true},
	}
	for _, algorithm := range []string{"RSASHA1", "RSASHA1-NSEC3-SHA1", "RSASHA256", "RSASHA512", "ECDSAP384SHA384", "ED25519", "ED448"} {
		sound[strings.ToLower(algorithm)] = zones.Zone{Algorithm: algorithm}
	}
	return sound
}

func damagedZones() map[string]zones.Zone {
	const day, unknown = 24 * time.Hour, 200
	wrongDigest := func(ds *dns.DS) { ds.Digest = strings.Repeat("0", len(ds.Digest)) }
	damaged := map[string]zones.Zone{
		"unsigned":          {Unsigned: true},
		"island":            {NoDS: true},
		"child.unsigned":    {},
		"plain.nsec":        {Unsigned: true},
		"plain.nsec3":       {Unsigned: true},
		"plain.optout":      {Unsigned: true},
		"plain.deep.optout": {Unsigned: true},
		"costly":            {NSEC3: true, Iterations: 151},
		"plain.costly":      {Unsigned: true},
		"child.costly":      {},
		"rsamd5":            {EditDS: editDS(func(ds *dns.DS) { ds.Algorithm = dns.RSAMD5 })},

		"expired":       {From: -9 * day, Until: -2 * day},
		"child.expired": {},
		"early":         {From: 2 * day, Until: 9 * day},

		"ds-digest":            {EditDS: editDS(wrongDigest)},
		"ds-tag":               {EditDS: editDS(func(ds *dns.DS) { ds.KeyTag++ })},
		"ds-algorithm":         {EditDS: editDS(func(ds *dns.DS) { ds.Algorithm = dns.RSASHA256 })},
		"ds-unknown-algorithm": {EditDS: editDS(func(ds *dns.DS) { ds.Algorithm = unknown })},
		"ds-unknown-digest":    {EditDS: editDS(func(ds *dns.DS) { ds.DigestType = unknown })},
		"ds-one-good":          {EditDS: editDS(wrongDigest, func(*dns.DS) {}, func(ds *dns.DS) { ds.Algorithm = dns.RSASHA256 })},
		"ds-unknown-and-wrong": {EditDS: editDS(wrongDigest, func(ds *dns.DS) { ds.Algorithm = unknown })},
		"child.bad-ds":         {},
		"child.bare-ds":        {},
		"child.lost-ds":        {},
		"plain.bad-nsec":       {Unsigned: true},
		"plain.lost-nsec":      {Unsigned: true},
		"bad-nsec3":            {NSEC3: true, Damage: zones.Spoil("", dns.TypeNSEC3)},
		"bad-ed448":            {Algorithm: "ED448", Damage: zones.Spoil("", dns.TypeA)},
		"bad-rsa512":           {Algorithm: "RSASHA1", Bits: 512, Damage: zones.Spoil("", dns.TypeA)},
		"bad-costly":           {NSEC3: true, Iterations: 151, Damage: zones.Spoil("", dns.TypeNSEC3)},
	}
	for label, damage := range map[string]edit{
		"lost-ds":     drop(dns.TypeDS),
		"lost-keys":   drop(dns.TypeDNSKEY),
		"lost-nsec":   drop(dns.TypeNSEC),
		"lost-a":      drop(dns.TypeA),
		"lost-cname":  drop(dns.TypeCNAME),
		"lost-all":    drop(dns.TypeRRSIG, dns.TypeNSEC, dns.TypeDNSKEY),
		"key-flags":   alter(func(k *dns.DNSKEY) { k.Flags &^= dns.ZONE }),
		"address":     alter(func(a *dns.A) { a.A[len(a.A)-1]++ }),
		"target":      alter(func(c *dns.CNAME) { c.Target = "www.unsigned.test." }),
		"bitmap":      alter(func(n *dns.NSEC) { n.TypeBitMap = []uint16{dns.TypeRRSIG, dns.TypeNSEC} }),
		"long-ttl":    alter(func(r dns.RR) { r.Header().Ttl = 7200 }),
		"sig-tag":     alterAddressSignatures(func(s *dns.RRSIG) { s.KeyTag++ }),
		"sig-unknown": alterAddressSignatures(func(s *dns.RRSIG) { s.Algorithm = unknown }),
		"sig-fewer":   alterAddressSignatures(func(s *dns.RRSIG) { s.Labels-- }),
		"sig-more":    alterAddressSignatures(func(s *dns.RRSIG) { s.Labels++ }),
		"sig-ttl":     alterAddressSignatures(func(s *dns.RRSIG) { s.OrigTtl++ }),
		"sig-short":   alterAddressSignatures(func(s *dns.RRSIG) { s.Signature = "AAAA" }),
		"sig-parent":  alterAddressSignatures(func(s *dns.RRSIG) { s.SignerName = "test." }),
		"sig-foreign": alterAddressSignatures(func(s *dns.RRSIG) { s.SignerName = "unsigned.test." }),
		"sig-owner":   alterAddressSignatures(func(s *dns.RRSIG) { s.SignerName = s.Hdr.Name }),
		"also-wrong":  addSignatures(func(s *dns.RRSIG) { s.Inception-- }),
		"also-odd":    addSignatures(func(s *dns.RRSIG) { s.Algorithm = unknown }),
	} {
		damaged[label] = zones.Zone{Damage: damage}
	}
	for _, kind := range []uint16{dns.TypeA, dns.TypeCNAME, dns.TypeDNAME, dns.TypeSOA, dns.TypeNSEC, dns.TypeDNSKEY, dns.TypeDS} {
		name := strings.ToLower(dns.TypeToString[kind])
		damaged["bad-"+name] = zones.Zone{Damage: zones.Spoil("", kind)}
		damaged["bare-"+name] = zones.Zone{Damage: unsign(kind)}
	}
	return damaged
}

// tamperings are what a server on the way does to the replies about one zone,
// other than those with its keys. Each is tried with NSEC and with NSEC3.
func tamperings() map[string]func(*dns.Msg) {
	authority := func(e edit) func(*dns.Msg) { return func(m *dns.Msg) { m.Ns = e(m.Ns) } }
	forged := func(owner string) []dns.RR { return lab.Records(owner + " A 203.0.113.6") }
	// without drops one record of a proof, by its place in the order of names.
	without := func(place int) func(*dns.Msg) {
		return authority(func(records []dns.RR) []dns.RR {
			var owners []string
			for _, r := range records {
				if signs(r, dns.TypeNSEC, dns.TypeNSEC3) {
					owners = append(owners, r.Header().Name)
				}
			}
			slices.Sort(owners)
			return slices.DeleteFunc(records, func(r dns.RR) bool {
				return place < len(owners) && r.Header().Name == owners[place] && r.Header().Rrtype != dns.TypeSOA && !signs(r, dns.TypeSOA)
			})
		})
	}
	all := map[string]func(*dns.Msg){
		"no-proof":   authority(drop(dns.TypeNSEC, dns.TypeNSEC3)),
		"no-soa":     authority(drop(dns.TypeSOA)),
		"stripped":   func(m *dns.Msg) { m.Answer, m.Ns = drop(dns.TypeRRSIG)(m.Answer), drop(dns.TypeRRSIG)(m.Ns) },
		"backwards":  func(m *dns.Msg) { slices.Reverse(m.Ns) },
		"twice":      func(m *dns.Msg) { m.Answer, m.Ns = append(m.Answer, m.Answer...), append(m.Ns, m.Ns...) },
		"claims-ad":  func(m *dns.Msg) { m.AuthenticatedData, m.Answer = true, zones.Spoil("", dns.TypeA)(m.Answer) },
		"stranger":   func(m *dns.Msg) { m.Answer = append(m.Answer, forged("bank.nsec.test.")...) },
		"additional": func(m *dns.Msg) { m.Extra = append(m.Extra, forged("bank.nsec.test.")...) },
		"capitals": func(m *dns.Msg) {
			alter(func(r dns.RR) { r.Header().Name = strings.ToUpper(r.Header().Name) })(slices.Concat(m.Answer, m.Ns))
			alter(func(s *dns.RRSIG) { s.SignerName = strings.ToUpper(s.SignerName) })(slices.Concat(m.Answer, m.Ns))
		},
		"one-more": func(m *dns.Msg) {
			if q := m.Question[0]; q.Qtype == dns.TypeA && len(m.Answer) > 0 && m.Answer[0].Header().Rrtype == dns.TypeA {
				m.Answer = append(m.Answer, forged(q.Name)...)
			}
		},
		"hijack": func(m *dns.Msg) {
			if q := m.Question[0]; q.Qtype == dns.TypeA && m.Rcode == dns.RcodeNameError && len(m.Answer) == 0 {
				m.Rcode, m.Answer, m.Ns = dns.RcodeSuccess, forged(q.Name), nil
			}
		},
		"blocked": func(m *dns.Msg) { m.Rcode, m.Answer, m.Ns = dns.RcodeNameError, nil, nil },
		"swapped": func(m *dns.Msg) {
			if len(m.Answer) == 0 {
				m.Rcode ^= dns.RcodeNameError
			}
		},
	}
	for place := range 3 {
		all[fmt.Sprint("without-", place)] = without(place)
	}
	return all
}
