package dnssec

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

const (
	org, example = "org.", "example.org."
	wwwA         = "www.example.org. A"
	wwwRecord    = "www.example.org. 3600 A 192.0.2.1"
	exampleSOA   = "example.org. 300 SOA ns. admin. 1 1 1 1 300"
)

func TestTheChainLeadsFromTheAnchorToWhereItBroke(t *testing.T) {
	w := newWorld(org, example)
	steps := func(r Result) (lines []string) {
		for _, s := range r.Chain {
			lines = append(lines, fmt.Sprint(s.Name, " ", s.Type, " ", s.Verdict))
		}
		return lines
	}
	upper := []string{". DNSKEY secure", "org. DS secure", "org. DNSKEY secure", "example.org. DS secure"}
	good, keys := answer(w.zones[example].sign(wwwRecord)), w.replies["example.org. DNSKEY"]

	impostor := newSigner(example, dns.ED25519, 256)
	w.replies["example.org. DNSKEY"] = answer(impostor.sign(impostor.key.String()))
	got := w.expect(t, wwwA, good, lookup.Bogus, "example.org. DNSKEY: no key matches its DS record")
	dnstest.Lines(t, "the broken chain", steps(got), append(upper, "example.org. DNSKEY bogus")...)
	dnstest.Equal(t, "the code", got.Error.Code, wire.ErrorDNSKEYMissing)

	delete(w.replies, "example.org. DNSKEY")
	dnstest.Equal(t, "the cause", w.expect(t, wwwA, good, lookup.Indeterminate, "no reply").Cause, Unavailable)

	w.replies["example.org. DNSKEY"] = keys // neither failure is remembered
	for range 2 {
		got = w.expect(t, wwwA, good, lookup.Secure, "")
		dnstest.Lines(t, "the chain", steps(got), append(upper, "example.org. DNSKEY secure", "www.example.org. A secure")...)
	}
}

func TestAColdLookupTakesOneRoundOfQueriesAndAWarmOneNone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(org, example, "net.")
		w.delay = time.Second
		m := answer(w.zones[example].sign("www.example.org. CNAME host.net."), w.zones["net."].sign("host.net. A 192.0.2.1"))
		start := time.Now()
		for range 2 {
			w.expect(t, wwwA, m, lookup.Secure, "")
			dnstest.Equal(t, "the wait", time.Since(start), time.Second)
			dnstest.Lines(t, "the queries", slices.Sorted(slices.Values(w.asked)),
				". DNSKEY", "example.org. DNSKEY", "example.org. DS", "net. DNSKEY", "net. DS", "org. DNSKEY", "org. DS")
		}

		w.asked = nil
		w.delegateUnsigned("plain.org.")
		for _, name := range []string{"a.b.c.plain.org.", "d.plain.org."} {
			w.expect(t, name+" A", answer(dnstest.Records(name+" A 192.0.2.1")), lookup.Insecure, "plain.org. DS")
		}
		dnstest.Lines(t, "the queries for an unsigned zone", w.asked, "plain.org. DS")
	})
}

func TestKeysAreFetchedAgainWhenTheyLapseOrTheClockGoesBack(t *testing.T) {
	for offset, want := range map[time.Duration]int{59 * time.Minute: 0, 61 * time.Minute: 3, -time.Hour: 3} {
		w := newWorld(org)
		m := answer(w.zones[org].sign("org. A 192.0.2.1"))
		w.expect(t, "org. A", m, lookup.Secure, "")
		w.asked, w.now = nil, today.Add(offset)
		w.expect(t, "org. A", m, lookup.Secure, "")
		dnstest.Equal(t, fmt.Sprint("queries after ", offset), len(w.asked), want)
	}
}

func TestTTLsOutlastNeitherSignatureNorOriginal(t *testing.T) {
	for _, c := range []struct {
		left time.Duration
		want uint32
	}{{day, 3600}, {time.Minute, 60}, {-time.Minute, 0}} {
		w := newWorld(org, example)
		w.zones[example].until = today.Add(c.left)
		m := answer(w.zones[example].sign(wwwRecord))
		m.Answers[0].TTL, m.Answers[1].TTL = 80000, 80000
		got := w.expect(t, wwwA, m, lookup.Secure, "")
		dnstest.Equal(t, "the TTLs", []uint32{got.TTL, got.Reply.Answers[0].TTL, got.Reply.Answers[1].TTL, m.Answers[0].TTL}, []uint32{c.want, c.want, c.want, 80000})
		dnstest.Equal(t, "the expiry", got.Expires, today.Add(c.left))
	}
}

func TestOnlyAGenuineSignatureIsUntimely(t *testing.T) {
	for _, c := range []struct {
		now             time.Time
		ignoreInception bool
		code            wire.ErrorCode
	}{
		{time.Unix(0, 0), false, wire.ErrorSignatureNotYetValid},
		{time.Unix(0, 0), true, 0},
		{today.Add(-day - 11*time.Hour), false, 0}, // within a tenth of five days
		{today.Add(-day - 13*time.Hour), false, wire.ErrorSignatureNotYetValid},
		{today.Add(4*day + 11*time.Hour), false, 0},
		{today.Add(4*day + 13*time.Hour), true, wire.ErrorSignatureExpired},
	} {
		w := newWorld()
		r := w.request("a. A", answer(w.zones["."].sign("a. A 192.0.2.1")))
		r.Now, r.IgnoreInception = c.now, c.ignoreInception
		got := w.Validate(t.Context(), r)
		if c.code == 0 && got.Verdict != lookup.Secure || c.code != 0 && (got.Cause != Untimely || got.Error.Code != c.code) {
			t.Errorf("%+v: got %+v", c, got)
		}
	}
	w := newWorld()
	w.zones["."].from = today.Add(2 * day)
	m := answer(w.zones["."].sign("a. A 192.0.2.1"))
	m.Answers[0].Data = "evil"
	dnstest.Equal(t, "the cause for a forgery", w.validate("a. A", m).Cause, Invalid)
}

func TestAServerThatStripsIsToldFromABrokenZone(t *testing.T) {
	w := newWorld(org)
	for _, strips := range []bool{false, true} {
		if strips {
			w.replies[". DNSKEY"].Answers = w.replies[". DNSKEY"].Answers[:1]
		}
		got := w.expect(t, "org. A", answer(dnstest.Records("org. A 192.0.2.1")), lookup.Bogus, "no signature")
		dnstest.Equal(t, "the cause", got.Cause, Unsigned)
		dnstest.Equal(t, "Strips", dnstest.Must(w.Strips(t.Context(), w, wire.MustName(org))), strips)
	}
}

func TestOnlyValidatedRecordsAreLeftInASecureReply(t *testing.T) {
	w := newWorld(org, example)
	z := w.zones[example]
	junk := dnstest.Records("evil.example.org. A 203.0.113.6", "www.example.org. CH A 203.0.113.6", "example.org. NS evil.", "org. SOA a. b. 1 1 1 1 1")
	m := answer(junk, z.sign("other.example.org. A 192.0.2.2"), z.sign(wwwRecord))
	m.Authority, m.Additional = junk, junk
	got := w.expect(t, wwwA, m, lookup.Secure, "").Reply
	dnstest.Lines(t, "the records", contents(slices.Concat(got.Answers, got.Authority, got.Additional)), "www.example.org. 0 A 192.0.2.1")

	m = denial(wire.NoError, junk, z.sign(exampleSOA), z.sign("www.example.org. NSEC example.org. TXT"))
	m.Answers = junk
	got = w.expect(t, wwwA, m, lookup.Secure, "").Reply
	dnstest.Equal(t, "the records of a denial", []int{len(got.Answers), len(got.Authority)}, []int{0, 4})

	got = w.expect(t, "www.example.org. RRSIG", answer(z.sign(wwwRecord)), lookup.Insecure, "not signed themselves").Reply
	dnstest.Lines(t, "what comes with signatures", contents(got.Answers))

	w.otherwise = denial(wire.NoError, z.sign("www.example.org. NSEC example.org. A"))
	w.expect(t, "www.example.org. ANY", answer(z.sign(wwwRecord), z.sign("www.example.org. TXT a")), lookup.Secure, "")
	w.expect(t, "www.example.org. ANY", answer(z.sign(wwwRecord), dnstest.Records("www.example.org. TXT a")), lookup.Bogus, "TXT: no signature")
	w.expect(t, "www.example.org. ANY", w.otherwise, lookup.Secure, "") // it need not list all (RFC 8482)
}

func TestAZoneSignsOnlyWhatIsItsOwn(t *testing.T) {
	w := newWorld(org, example, "ample.org.")
	z := w.zones[example]
	w.otherwise = denial(wire.NoError, z.sign("www.example.org. NSEC example.org. A"))
	w.expect(t, wwwA, answer(w.zones["ample.org."].sign(wwwRecord)), lookup.Bogus, "signed by ample.org.")
	w.expect(t, wwwA, answer(renamed(z.sign("*.org. A 192.0.2.1"), "www.example.org.")), lookup.Bogus, "a name of 1 labels")
	w.expect(t, "example.org. DS", answer(z.sign(z.key.ToDS(dns.SHA256).String())), lookup.Bogus, "its zone is org.")
	w.expect(t, "example.org. DS", denial(wire.NoError, z.sign(exampleSOA), z.sign("example.org. NSEC www.example.org. NS SOA")), lookup.Bogus, "")
	w.expect(t, "example.org. A", denial(wire.NoError, w.zones[org].sign("example.org. NSEC org. NS DS")), lookup.Bogus, "do not prove")

	w.trust(example) // and nothing above it
	m := answer(dnstest.Records("org. DNAME net.", "www.example.org. CNAME www.example.net.", "www.example.net. A 203.0.113.6"))
	w.expect(t, wwwA, m, lookup.Bogus, "CNAME: no signature")
	w.expect(t, "example.org. DS", w.replies["example.org. DS"], lookup.Insecure, "no trust anchor")
}

func TestAnAnchorBelowAnUnsignedDelegationHolds(t *testing.T) {
	w := newWorld(org, example)
	w.delegateUnsigned(example)
	w.trust(".", example)
	w.otherwise = denial(wire.NoError, w.zones[example].sign("www.example.org. NSEC example.org. A"))
	w.expect(t, wwwA, denial(wire.NXDomain, w.replies["example.org. DS"].Authority), lookup.Bogus, "do not prove")
	w.expect(t, wwwA, answer(dnstest.Records(wwwRecord)), lookup.Bogus, "no signature")
	w.expect(t, wwwA, answer(w.zones[example].sign(wwwRecord)), lookup.Secure, "")
	w.expect(t, wwwA, denial(wire.NXDomain, w.zones[org].sign("org. NSEC org. NS SOA")), lookup.Secure, "")
}

func TestAliasesAreFollowedAsTheyAreSigned(t *testing.T) {
	w := newWorld(org, example)
	w.delegateUnsigned("plain.org.")
	z := w.zones[example]
	dname, target := w.zones[org].sign("old.org. DNAME example.org."), z.sign(wwwRecord)
	w.replies[wwwA] = answer(target)
	for name, m := range map[string]*wire.Message{
		"backwards":     answer(target, dnstest.Records("WWW.old.org. CNAME www.EXAMPLE.org."), dname),
		"no CNAME":      answer(dname, target),
		"a false CNAME": answer(dname, dnstest.Records("www.old.org. CNAME a.plain.org.", "a.plain.org. A 203.0.113.6")),
		"unfinished":    answer(dname, dnstest.Records("www.old.org. CNAME www.example.org.")),
	} {
		dnstest.Lines(t, name, contents(w.expect(t, "www.old.org. A", m, lookup.Secure, "").Reply.Answers),
			"old.org. 0 DNAME example.org.", "www.example.org. 0 A 192.0.2.1", "www.old.org. 0 CNAME www.example.org.")
	}
	into := dnstest.Records("a.plain.org. CNAME www.example.org.")
	w.expect(t, "a.plain.org. A", answer(into, target), lookup.Insecure, "plain.org. DS")
	w.expect(t, "a.plain.org. A", answer(into, dnstest.Records("www.example.org. A 203.0.113.6"), target[1:]), lookup.Bogus, "does not match")

	r := w.request(wwwA, answer(z.sign("www.example.org. CNAME nas.home.arpa."), dnstest.Records("nas.home.arpa. A 192.168.1.2")))
	r.Exempt = func(name wire.Name) bool { return name.Under(wire.MustName("home.arpa")) }
	w.asked = nil
	if got := w.Validate(t.Context(), r); got.Verdict != lookup.Insecure || len(got.Reply.Answers) != 3 || w.asked != nil {
		t.Errorf("an exempt target: got %+v after %q", got, w.asked)
	}
}

func TestRecordsOfUnknownKindsAreIgnored(t *testing.T) {
	w := newWorld(org, example)
	z, hash := w.zones[example], dns.HashName(example, dns.SHA1, 0, "")
	for kind, verdict := range map[string]lookup.Verdict{"1 0": lookup.Secure, "2 0": lookup.Bogus, "1 2": lookup.Bogus} {
		w.expect(t, wwwA, denial(wire.NXDomain, z.sign(fmt.Sprintf("%s.example.org. NSEC3 %s 0 - %[1]s NS SOA", hash, kind))), verdict, "")
	}
	for _, change := range []func(*dns.DNSKEY){func(k *dns.DNSKEY) { k.Flags = 0 }, func(k *dns.DNSKEY) { k.Protocol = 2 }} {
		other := newSigner(example, dns.ED25519, 256)
		change(other.key)
		w.replies["example.org. DNSKEY"] = answer(z.sign(z.key.String(), other.key.String()))
		w.trust(".")
		w.expect(t, wwwA, answer(other.sign(wwwRecord)), lookup.Bogus, "not a zone key")
	}
}

func TestCompactDenial(t *testing.T) {
	w := newWorld(org, example)
	for types, absent := range map[string]bool{"RRSIG NSEC TYPE128": true, "TXT RRSIG NSEC": false} {
		proof := w.zones[example].sign(`www.example.org. NSEC \000.www.example.org. ` + types)
		for _, rcode := range []wire.Rcode{wire.NoError, wire.NXDomain} {
			got := w.expect(t, wwwA, denial(rcode, proof), lookup.Secure, "")
			if got.Absent != absent || (got.Reply.Rcode == wire.NXDomain) != (absent && rcode == wire.NXDomain) {
				t.Errorf("%s with %v: got %v, absent %t", types, rcode, got.Reply.Rcode, got.Absent)
			}
		}
	}
}

// counted makes w count the signatures that it checks.
func (w *world) counted() *int {
	count := new(int)
	w.verifierOf = func(algorithm uint8) verifier {
		return func(k *key, s *signedSet) bool {
			*count++
			return verifierOf(algorithm)(k, s)
		}
	}
	return count
}

func TestCollidingKeysAndBadSignaturesCostLittle(t *testing.T) {
	w := newWorld(org, example)
	z, checks := w.zones[example], w.counted()
	keys := w.replies["example.org. DNSKEY"].Answers[:1]
	lines := []string{z.key.String()}
	for i := range 100 { // swapping two pairs of bytes keeps the tag
		k := []byte(keys[0].Data)
		a, b := 4+2*(i%10), 24+2*(i/10%6)
		k[a], k[a+1], k[b], k[b+1] = k[b], k[b+1], k[a], k[a+1]
		lines = append(lines, "example.org. 3600 DNSKEY "+wire.Record{Type: wire.TypeDNSKEY, Data: string(k)}.DataString())
	}
	w.replies["example.org. DNSKEY"] = answer(z.sign(lines...))
	w.expect(t, wwwA, answer(z.sign(wwwRecord)), lookup.Secure, "")

	m := answer(dnstest.Records(wwwRecord))
	for i := range 300 {
		m.Answers = append(m.Answers, z.sign(fmt.Sprintf("www.example.org. A 10.0.%d.%d", i/256, i%256))[1])
	}
	*checks = 0
	dnstest.Equal(t, "the cause", w.expect(t, wwwA, m, lookup.Bogus, "signatures that fail").Cause, TooCostly)
	dnstest.Equal(t, "the checks", *checks, maxFailedChecks)
}

func TestAProofIsCheckedOnceForManyAnswers(t *testing.T) {
	w := newWorld(org, example)
	z, checks := w.zones[example], w.counted()
	m := denial(wire.NXDomain, z.sign(exampleSOA), z.sign("example.org. NSEC example.org. NS SOA"))
	for i := range 20 {
		w.expect(t, fmt.Sprint(i, ".example.org. A"), m, lookup.Secure, "")
	}
	dnstest.Equal(t, "the checks", *checks, 5+2)
	m.Authority[2].Data += "\x01\x01\x80"
	w.expect(t, wwwA, m, lookup.Bogus, "does not match")
}

func TestWorkIsBounded(t *testing.T) {
	w := newWorld(org, example)
	z := w.zones[example]
	var many, salted, spans []wire.Record
	for i := range 200 {
		many = append(many, z.sign(fmt.Sprintf(`www.example.org. TYPE%d \# 0`, 1000+i))...)
		spans = append(spans, z.sign(fmt.Sprintf("%d.example.org. NSEC %[1]d0.example.org. A", i))...)
	}
	for i := range maxDenials {
		salted = append(salted, z.sign(fmt.Sprintf("%032d.example.org. NSEC3 1 0 150 %02x %032d", 2*i, i, 2*i+1))...)
	}
	deep := strings.Repeat("a.", 120) + example
	w.otherwise = denial(wire.NoError, z.sign("example.org. NSEC "+deep+" NS SOA"))
	w.expect(t, "www.example.org. ANY", answer(many), lookup.Bogus, "more than 128 signatures")
	w.expect(t, wwwA, denial(wire.NXDomain, spans), lookup.Bogus, "more than 16 NSEC")
	w.expect(t, deep+" A", denial(wire.NXDomain, salted), lookup.Bogus, "more than 256 NSEC3 hashes")
	w.expect(t, deep+" A", answer(dnstest.Records(deep+" A 192.0.2.1")), lookup.Bogus, "more than 64 queries")
	w.expect(t, wwwA, answer(z.sign("www.example.org. CNAME www.example.org.")), lookup.Bogus, "more than 32 aliases")

	costly := denial(wire.NXDomain, z.sign(fmt.Sprintf("%032d.example.org. NSEC3 1 0 151 - %032d", 0, 1)))
	dnstest.Equal(t, "the code", w.expect(t, wwwA, costly, lookup.Insecure, "iterations").Error.Code, wire.ErrorUnsupportedIterations)
	costly.Authority[0].Data += "\x01\x01\x80" // it must be the zone that says so
	w.expect(t, wwwA, costly, lookup.Bogus, "does not match")
}

// FuzzValidate damages a reply, or those to the queries for keys. No record but the signed ones may come out as secure.
func FuzzValidate(f *testing.F) {
	w := newWorld(org, example)
	z := w.zones[example]
	seeds := []*wire.Message{
		answer(z.sign(wwwRecord)), w.replies["example.org. DS"], w.replies["example.org. DNSKEY"],
		denial(wire.NoError, z.sign(exampleSOA), z.sign("www.example.org. NSEC example.org. TXT")),
		denial(wire.NXDomain, z.sign(fmt.Sprintf("%s.example.org. NSEC3 1 1 1 AB %[1]s NS SOA", dns.HashName(example, dns.SHA1, 1, "AB")))),
	}
	for _, m := range seeds {
		f.Add(m.Pack(nil, wire.MaxMessage), uint8(0))
	}
	f.Fuzz(func(t *testing.T, packet []byte, which uint8) {
		m, _ := wire.ParseReply(packet)
		damaged := &world{Validator: New(w.anchors), replies: maps.Clone(w.replies), otherwise: &m, now: today}
		reply := seeds[0]
		if replaced := []string{"", "example.org. DS", "example.org. DNSKEY"}[which%3]; replaced == "" {
			reply = &m
		} else {
			delete(damaged.replies, replaced)
		}
		if got := damaged.validate(wwwA, reply); got.Verdict == lookup.Secure && len(got.Reply.Answers) > 0 {
			dnstest.Lines(t, "the secure answer", contents(got.Reply.Answers), "www.example.org. 0 A 192.0.2.1")
		}
	})
}

func BenchmarkValidate(b *testing.B) {
	for name, z := range map[string]*signer{
		"P-256": newSigner(example, dns.ECDSAP256SHA256, 256), "RSA-2048": newSigner(example, dns.RSASHA256, 2048),
	} {
		w := newWorld(org)
		w.add(z)
		r := w.request(wwwA, answer(z.sign(wwwRecord)))
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				w.knownGood.Clear()
				if got := w.Validate(context.Background(), r); got.Verdict != lookup.Secure {
					b.Fatal(got.Reason)
				}
			}
		})
	}
	w := newWorld(org, example)
	z := w.zones[example]
	for name, proof := range map[string]string{
		"NSEC":  "example.org. NSEC example.org. NS SOA",
		"NSEC3": fmt.Sprintf("%s.example.org. NSEC3 1 0 0 - %[1]s NS SOA", dns.HashName(example, dns.SHA1, 0, "")),
	} {
		r := w.request(wwwA, denial(wire.NXDomain, z.sign(exampleSOA), z.sign(proof)))
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if got := w.Validate(context.Background(), r); got.Verdict != lookup.Secure {
					b.Fatal(got.Reason)
				}
			}
		})
	}
}

func TestWildcardAliasInPlaceOfADSRecordIsNotRemembered(t *testing.T) {
	w := newWorld(org, "bank.org.")
	sound, m := w.replies["bank.org. DS"], answer(w.zones["bank.org."].sign("bank.org. A 192.0.2.1"))
	w.replies["bank.org. DS"] = answer(renamed(w.zones[org].sign("*.org. CNAME parked.org."), "bank.org."))
	w.expect(t, "bank.org. A", m, lookup.Bogus, "its zone is org")
	w.replies["bank.org. DS"] = sound
	w.expect(t, "bank.org. A", m, lookup.Secure, "")
}

func TestOnlyCostlyAnswersWaitForTheirTurn(t *testing.T) {
	w := newWorld(org, example)
	z := w.zones[example]
	m := denial(wire.NXDomain, z.sign(fmt.Sprintf("%s.example.org. NSEC3 1 0 150 AB %[1]s NS SOA", dns.HashName(example, dns.SHA1, 150, "AB"))))
	deep := strings.Repeat("x.", 20) + wwwA
	w.expect(t, deep, m, lookup.Secure, "")

	w.costly <- struct{}{} // another's turn, which never ends
	w.expect(t, wwwA, m, lookup.Secure, "")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	dnstest.Equal(t, "the verdict", w.Validate(ctx, w.request(deep, m)).Verdict, lookup.Indeterminate)
}
