package dnssec

import (
	"cmp"
	"context"
	"crypto/dsa" //nolint:staticcheck // most of Unbound's scenarios are signed with it
	"crypto/sha1"
	"encoding/asn1"
	"errors"
	"flag"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/anchors"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

var scenarioFiles = flag.String("scenarios", "../../../../shared/dnssec/*.rpl", "a pattern for the files that TestScenarios replays")

func TestScenarios(t *testing.T) {
	paths := dnstest.Must(filepath.Glob(*scenarioFiles))
	if len(paths) == 0 {
		t.Skipf("no file matches %s", *scenarioFiles)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			s, err := parseScenario(string(dnstest.Must(os.ReadFile(path))))
			if err != nil {
				t.Fatal(err)
			}
			s.replay(t)
		})
	}
}

func (s *scenario) replay(t *testing.T) {
	trusted, err := s.anchors()
	if err != nil {
		t.Fatal(err)
	}
	v := New(trusted)
	v.verifierOf = verifierWithDSA
	now, timeless := s.start()
	var queries []*entry
	checks := 0
	for _, st := range s.steps {
		switch st.words[0] {
		case "QUERY":
			queries = slices.Insert(queries, 0, st.entry)
		case "REPLY", "CHECK_OUT_QUERY", "TIMEOUT":
			t.Skip("the scenario scripts Unbound's own queries")
		case "TIME_PASSES":
			seconds, _ := strconv.ParseFloat(st.words[len(st.words)-1], 64)
			now = now.Add(time.Duration(seconds * float64(time.Second)))
		case "CHECK_ANSWER":
			q, source := st.entry.Questions[0], &resolver{s, st.number}
			query := queries[slices.IndexFunc(queries, func(e *entry) bool { return e.Questions[0].Type == q.Type && e.Questions[0].Name.Equal(q.Name) })]
			got, err := source.Fetch(t.Context(), q.Name, q.Type)
			if err != nil && st.entry.Rcode != wire.ServFail {
				// Unbound makes this one from its cache, and so may the server before us.
				if !query.Flags.Has(wire.RD) {
					continue // a referral
				}
				got, err = &st.entry.Message, nil
			}
			var result Result
			if err == nil && !query.Flags.Has(wire.CD) {
				result = v.Validate(t.Context(), Request{Question: q, Reply: got, Now: now, Source: source, Exempt: s.exempt, IgnoreInception: timeless})
				got = cmp.Or(result.Reply, got)
			}
			if err != nil || result.Cause != 0 || !isAnswer(got) && got.Rcode != dns.RcodeYXDomain {
				got = &wire.Message{Header: wire.Header{Rcode: wire.ServFail}}
			}
			checks++
			s.check(t, &st, got, &result, query)
		}
	}
	if checks == 0 {
		t.Error("the scenario checks no answer")
	}
}

func (s *scenario) check(t *testing.T, st *step, got *wire.Message, result *Result, query *entry) {
	want := st.entry
	// Without DO or AD in the query, AD is not shown (RFC 6840 section 5.8).
	ad := result.Verdict == lookup.Secure && (query.dnssecOK || query.Flags.Has(wire.AD))
	if got.Rcode != want.Rcode || ad != want.Flags.Has(wire.AD) {
		for option, value := range map[string]string{"harden-algo-downgrade": "yes", "harden-dnssec-stripped": "no"} {
			if slices.Contains(s.options[option], value) {
				t.Skipf("%s: %s is not Unbound's default, nor an option here", option, value)
			}
		}
		t.Errorf("step %d, %v: got %v, %s (%s); want %v, AD %t",
			st.number, want.Questions[0], got.Rcode, result.Verdict, result.Reason, want.Rcode, want.Flags.Has(wire.AD))
		return
	}
	if result.Reply != nil {
		dnstest.Lines(t, "the answers of step "+strconv.Itoa(st.number), contents(got.Answers), contents(want.Answers)...)
	}
}

// contents is records without their TTLs, order, letter case and signatures.
func contents(records []wire.Record) (lines []string) {
	for _, r := range records {
		if r.Type != wire.TypeRRSIG {
			r.Name, r.TTL, r.Data = r.Name.Fold(), 0, r.FoldedData()
			lines = append(lines, r.String())
		}
	}
	slices.Sort(lines)
	return slices.Compact(lines)
}

// verifierWithDSA adds the algorithm of RFC 2536, which the product treats as
// unknown, so that scenarios signed with it test all the rest.
func verifierWithDSA(algorithm uint8) verifier {
	if algorithm != dns.DSA && algorithm != dns.DSANSEC3SHA1 {
		return verifierOf(algorithm)
	}
	return func(k *key, s *signedSet) bool {
		number := func(from *string, size int) *big.Int {
			size = min(size, len(*from))
			n := new(big.Int).SetBytes([]byte((*from)[:size]))
			*from = (*from)[size:]
			return n
		}
		data, size := k.data[anchors.DataHead+1:], 64+8*int(k.data[anchors.DataHead])
		var public dsa.PublicKey
		public.Q, public.P, public.G, public.Y = number(&data, 20), number(&data, size), number(&data, size), number(&data, size)
		var sig struct{ R, S *big.Int }
		if value := s.value; len(value) == 41 {
			value = value[1:]
			sig.R, sig.S = number(&value, 20), number(&value, 20)
		} else if _, err := asn1.Unmarshal([]byte(value), &sig); err != nil { // as old versions of ldns wrote it
			return false
		}
		digest := sha1.Sum(s.appendTo(nil))
		return dsa.Verify(&public, digest[:], sig.R, sig.S)
	}
}

// resolver makes one recursive server of a scenario's authoritative ones, as they are at a step.
type resolver struct {
	*scenario
	step int
}

func (r *resolver) Fetch(_ context.Context, name wire.Name, t wire.Type) (*wire.Message, error) {
	var whole wire.Message
	for range maxAliases {
		m := r.deepest(name, t)
		if m == nil {
			break
		}
		// Like Unbound, ask about an alias's target anew, if any server has it.
		alias := aliasOf(m.Answers, name, wire.Name{})
		cname := pick(m.Answers, name, wire.TypeCNAME)
		var target wire.Name
		if len(cname.records) > 0 {
			target, _ = cname.records[0].Target()
		}
		whole.Authority = append(whole.Authority, m.Authority...)
		if len(cname.records) == 0 || t == wire.TypeCNAME || t == wire.TypeANY || r.deepest(target, t) == nil {
			whole.Rcode, whole.Answers, whole.Additional = m.Rcode, append(whole.Answers, m.Answers...), m.Additional
			return &whole, nil
		}
		whole.Answers = cname.appendTo(alias.appendTo(whole.Answers, maxTTL), maxTTL)
		name = target
	}
	return nil, errors.New("no server has it")
}

// deepest returns the reply of the server furthest down that has one, or nil. For
// a DS record that is the server above the zone cut, whose referral will do.
func (r *resolver) deepest(name wire.Name, t wire.Type) (best *wire.Message) {
	bestRank := -1
	for _, s := range r.servers {
		if r.step < s.first || s.last < r.step {
			continue
		}
		for _, e := range s.entries {
			m, rank := &e.Message, 0
			switch cut, referral := e.referral(); {
			case referral && t == wire.TypeDS && cut.Equal(name):
				m = e.asDS(cut)
				if m == nil {
					continue
				}
				rank = 1 // below any server's own word
			case referral || !e.matches(name, t):
				continue
			case isAnswer(m):
				rank = 2 + r.depth(s, name, t)
			}
			if rank > bestRank {
				best, bestRank = m, rank
			}
		}
	}
	return best
}

// depth is that of the lowest zone for the question that a referral gives to s.
func (r *resolver) depth(s *server, name wire.Name, t wire.Type) (depth int) {
	asked := rrset{name: name, rrtype: t}
	for _, other := range r.servers {
		for _, e := range other.entries {
			cut, referral := e.referral()
			if referral && asked.authoritative().Under(cut) && slices.ContainsFunc(e.Additional, func(glue wire.Record) bool {
				addr, _ := glue.Addr()
				return slices.Contains(s.addresses, addr)
			}) {
				depth = max(depth, cut.Depth())
			}
		}
	}
	return depth
}

func (e *entry) matches(name wire.Name, t wire.Type) bool {
	q, by := e.Questions[0], func(word string) bool { return slices.Contains(e.match, word) }
	return (!by("qname") || name.Equal(q.Name)) && (!by("subdomain") || name.Under(q.Name)) && (!by("qtype") || t == q.Type)
}

func (e *entry) referral() (cut wire.Name, ok bool) {
	for _, r := range e.Authority {
		switch r.Type {
		case wire.TypeSOA:
			return cut, false
		case wire.TypeNS:
			cut, ok = r.Name, true
		}
	}
	return cut, ok && len(e.Answers) == 0 && e.Rcode == wire.NoError && len(pick(e.Authority, cut, wire.TypeNS).signatures) == 0 &&
		(!e.Flags.Has(wire.AA) || len(e.Additional) > 0)
}

// asDS returns what a referral says about the DS record at its cut, or nil.
func (e *entry) asDS(cut wire.Name) *wire.Message {
	if ds := pick(e.Authority, cut, wire.TypeDS); len(ds.records) > 0 {
		return &wire.Message{Answers: ds.appendTo(nil, maxTTL)}
	}
	if slices.ContainsFunc(e.Authority, func(r wire.Record) bool { return isDenial(r.Type) }) {
		return &wire.Message{Authority: e.Authority}
	}
	return nil
}
