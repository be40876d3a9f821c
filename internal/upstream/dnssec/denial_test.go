package dnssec

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

var seeds = flag.Int("seeds", 60, "how many zones the property tests draw")

const apex = "z."

// model is a drawn zone. It knows what is true from its names alone, with none of the validator's code.
type model struct {
	*rand.Rand
	types         map[string][]string
	nsec3, optOut bool
	// chain is its signed NSEC or NSEC3 sets.
	chain [][]wire.Record
}

// name draws from few labels, so that names meet. Their order as text is not their order in a zone.
func (z *model) name() string {
	name := apex
	for range 1 + z.IntN(3) {
		name = []string{"a", "b", "a-", "*", `\200`}[z.IntN(5)] + "." + name
	}
	return name
}

func parentOf(name string) string { return name[strings.Index(name, ".")+1:] }

func (z *model) has(name, kind string) bool { return slices.Contains(z.types[name], kind) }

func (z *model) isCut(name string) bool { return name != apex && z.has(name, "NS") }

// hiddenBy returns the zone cut or DNAME above name, or "".
func (z *model) hiddenBy(name string) string {
	for name != apex {
		name = parentOf(name)
		if z.isCut(name) || z.has(name, "DNAME") {
			return name
		}
	}
	return ""
}

func (z *model) exists(name string) bool {
	for other := range z.types {
		if other == name || strings.HasSuffix(other, "."+name) {
			return true
		}
	}
	return false
}

// source returns the name whose records answer for name: itself, a wildcard or "".
func (z *model) source(name string) string {
	if z.exists(name) {
		return name
	}
	for !z.exists(name) {
		name = parentOf(name)
	}
	if z.exists("*." + name) {
		return "*." + name
	}
	return ""
}

// denies returns the code with which the zone denies a question, if it does.
func (z *model) denies(name, kind string) (wire.Rcode, bool) {
	source := z.source(name)
	switch {
	case z.hiddenBy(name) != "" || z.isCut(name) && kind != "DS":
		return 0, false
	case source == "":
		return wire.NXDomain, true
	}
	return wire.NoError, !z.has(source, kind) && !z.has(source, "CNAME")
}

// mayBeInsecure reports whether a question is for an unsigned zone, or could be.
func (z *model) mayBeInsecure(name, kind string) bool {
	unsigned := func(cut string) bool { return z.isCut(cut) && !z.has(cut, "DS") }
	if z.optOut && z.types[name] == nil && z.hiddenBy(name) == "" {
		return true
	}
	return unsigned(z.hiddenBy(name)) || unsigned(name) && (kind != "DS" || z.optOut)
}

func drawZone(seed int, s *signer) *model {
	z := &model{Rand: rand.New(rand.NewPCG(uint64(seed), 0)), nsec3: seed%3 > 0, optOut: seed%3 == 2}
	z.types = map[string][]string{apex: {"NS", "SOA", "DNSKEY"}}
	for range z.IntN(6) { // with their ancestors, at most maxDenials
		name, kinds := z.name(), [][]string{{"A"}, {"A"}, {"TXT"}, {"CNAME"}, {"NS"}, {"NS", "DS"}, {"DNAME"}}
		if name[0] == '*' {
			kinds = kinds[:4]
		}
		z.types[name] = kinds[z.IntN(len(kinds))]
	}
	for _, name := range slices.Collect(maps.Keys(z.types)) {
		if z.hiddenBy(name) != "" {
			delete(z.types, name)
		}
	}
	owners := map[string]string{} // by their place in the chain
	for name := range z.types {
		if !z.nsec3 {
			labels := strings.Split(strings.ReplaceAll(name, `\200`, "\xc8"), ".")
			slices.Reverse(labels)
			owners[strings.Join(labels, "\x00")] = name
			continue
		}
		if z.optOut && z.isCut(name) && !z.has(name, "DS") {
			name = parentOf(name)
		}
		for ; name != ""; name = parentOf(name) {
			owners[dns.HashName(name, dns.SHA1, 2, "AB")] = name
		}
	}
	order := slices.Sorted(maps.Keys(owners))
	for i, place := range order {
		name, next := owners[place], order[(i+1)%len(order)]
		line := fmt.Sprintf("%s NSEC %s %s", name, owners[next], strings.Join(z.types[name], " "))
		if z.nsec3 {
			line = fmt.Sprintf("%s.%s NSEC3 1 %d 2 AB %s %s", place, apex, seed%3-1, next, strings.Join(z.types[name], " "))
		}
		z.chain = append(z.chain, s.sign(line))
	}
	return z
}

// some returns a part of the chain, in any order: all that a forger has.
func (z *model) some() (records []wire.Record) {
	for _, i := range z.Perm(len(z.chain))[:1+z.IntN(len(z.chain))] {
		records = append(records, z.chain[i]...)
	}
	return records
}

// forZones calls check with drawn zones and questions, in drawn letter case.
func forZones(t *testing.T, check func(w *world, z *model, name, kind, question string) error) {
	for seed := range *seeds {
		w := newWorld(apex)
		z := drawZone(seed, w.zones[apex])
		w.otherwise = denial(wire.NoError, z.chain...)
		for range 150 {
			name, kind := z.name(), []string{"A", "TXT", "DS"}[z.IntN(3)]
			question := name + " " + kind
			if z.IntN(2) == 0 {
				question = strings.ToUpper(question)
			}
			if err := check(w, z, name, kind, question); err != nil {
				t.Fatalf("seed %d, %s in %v: %v", seed, question, z.types, err)
			}
		}
	}
}

func TestTrueDenialsAreProved(t *testing.T) {
	forZones(t, func(w *world, z *model, name, kind, question string) error {
		rcode, denied := z.denies(name, kind)
		if !denied {
			return nil
		}
		got := w.validate(question, denial(rcode, z.chain...))
		if got.Verdict == lookup.Secure && got.Reply.Rcode == rcode && got.Absent == (rcode == wire.NXDomain) ||
			got.Verdict == lookup.Insecure && z.optOut && z.mayBeInsecure(name, kind) {
			return nil
		}
		return fmt.Errorf("%v is %s: %s", rcode, got.Verdict, got.Reason)
	})
}

func TestNoPartOfAChainProvesAFalseDenial(t *testing.T) {
	forZones(t, func(w *world, z *model, name, kind, question string) error {
		rcode, denied := z.denies(name, kind)
		for _, claim := range []wire.Rcode{wire.NoError, wire.NXDomain} {
			got := w.validate(question, denial(claim, z.some()))
			if got.Verdict == lookup.Secure && (!denied || got.Reply.Rcode != rcode) || got.Verdict == lookup.Insecure && !z.mayBeInsecure(name, kind) {
				return fmt.Errorf("%v is %s: %v", claim, got.Verdict, got.Chain)
			}
		}
		return nil
	})
}

func TestAWildcardIsSecureJustWhereItApplies(t *testing.T) {
	forZones(t, func(w *world, z *model, name, _, _ string) error {
		for wildcard := range z.types {
			if wildcard[0] != '*' || wildcard == name || !strings.HasSuffix(name, wildcard[1:]) {
				continue
			}
			applies := z.source(name) == wildcard && z.hiddenBy(name) == ""
			m := answer(renamed(w.zones[apex].sign(wildcard+" A 192.0.2.1"), name))
			m.Authority = z.some()
			if applies {
				m.Authority = slices.Concat(z.chain...)
			}
			got := w.validate(name+" A", m)
			if got.Verdict == lookup.Insecure && !z.mayBeInsecure(name, "A") || got.Verdict != lookup.Insecure && applies != (got.Verdict == lookup.Secure) {
				return fmt.Errorf("%s from %s is %s: %s", name, wildcard, got.Verdict, got.Reason)
			}
		}
		return nil
	})
}

func TestUnsignedRecordsPassOnlyInUnsignedZones(t *testing.T) {
	forZones(t, func(w *world, z *model, name, _, _ string) error {
		w.otherwise = denial(wire.NoError, z.some())
		got := w.validate(name+" A", answer(w.zones[apex].sign(name + " A 192.0.2.1")[:1]))
		if got.Verdict == lookup.Secure || got.Verdict == lookup.Insecure && !z.mayBeInsecure(name, "A") {
			return fmt.Errorf("it is %s: %s", got.Verdict, got.Reason)
		}
		return nil
	})
}
