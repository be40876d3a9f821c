package dnssec

import (
	"cmp"
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/anchors"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

const day = 24 * time.Hour

var today = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// signer has a zone's one key.
type signer struct {
	key         *dns.DNSKEY
	private     crypto.Signer
	from, until time.Time
}

func newSigner(zone string, algorithm uint8, bits int) *signer {
	for {
		key := &dns.DNSKEY{Hdr: dns.RR_Header{Name: zone, Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET, Ttl: 3600}, Flags: 257, Protocol: 3, Algorithm: algorithm}
		private := dnstest.Must(key.Generate(bits)).(crypto.Signer)
		if key.KeyTag() != 0 { // which miekg/dns will not sign with
			return &signer{key, private, today.Add(-day), today.Add(4 * day)}
		}
	}
}

// sign returns a set and its signature.
func (s *signer) sign(lines ...string) (records []wire.Record) {
	set := dnstest.RRs(lines...)
	sortTypes(set[0])
	sig := &dns.RRSIG{Hdr: *set[0].Header(), KeyTag: s.key.KeyTag(), Algorithm: s.key.Algorithm, SignerName: s.key.Hdr.Name,
		Inception: uint32(s.from.Unix()), Expiration: uint32(s.until.Unix())}
	if err := sig.Sign(s.private, set); err != nil {
		panic(err)
	}
	for _, rr := range append(set, sig) {
		records = append(records, dnstest.Must(recordOf(rr)))
	}
	return records
}

// renamed puts records under another name, as a wildcard does.
func renamed(records []wire.Record, name string) []wire.Record {
	records = slices.Clone(records)
	for i := range records {
		records[i].Name = wire.MustName(name)
	}
	return records
}

func answer(sets ...[]wire.Record) *wire.Message {
	return &wire.Message{Answers: slices.Concat(sets...)}
}

func denial(rcode wire.Rcode, sets ...[]wire.Record) *wire.Message {
	return &wire.Message{Header: wire.Header{Rcode: rcode}, Authority: slices.Concat(sets...)}
}

// world is a Validator, and a Source that has replies by "name. TYPE".
type world struct {
	*Validator
	zones   map[string]*signer
	replies map[string]*wire.Message
	// otherwise, if set, is the reply to all else.
	otherwise *wire.Message
	delay     time.Duration
	now       time.Time

	mu    sync.Mutex
	asked []string
}

// newWorld makes a signed root, and zones, each below one that is named before it.
func newWorld(zones ...string) *world {
	w := &world{zones: map[string]*signer{}, replies: map[string]*wire.Message{}, now: today}
	for _, zone := range append([]string{"."}, zones...) {
		// Each process of a fuzzer needs the same keys.
		s, seed := newSigner(zone, dns.ED25519, 256), sha256.Sum256([]byte(zone))
		private := ed25519.NewKeyFromSeed(seed[:])
		s.private, s.key.PublicKey = private, base64.StdEncoding.EncodeToString(private[ed25519.SeedSize:])
		w.add(s)
	}
	w.trust(".")
	return w
}

func (w *world) trust(zones ...string) {
	var set anchors.Set
	for _, zone := range zones {
		set.Add(dnstest.Must(recordOf(w.zones[zone].key.ToDS(dns.SHA256))))
	}
	w.Validator = New(set)
}

func (w *world) add(s *signer) {
	zone := s.key.Hdr.Name
	w.replies[zone+" DNSKEY"] = answer(s.sign(s.key.String()))
	if zone != "." {
		w.replies[zone+" DS"] = answer(w.above(zone).sign(s.key.ToDS(dns.SHA256).String()))
	}
	w.zones[zone] = s
}

func (w *world) above(zone string) *signer {
	for name := wire.MustName(zone).Parent(); ; name = name.Parent() {
		if s := w.zones[name.String()]; s != nil {
			return s
		}
	}
}

// delegateUnsigned proves that zone has no DS record.
func (w *world) delegateUnsigned(zone string) {
	w.replies[zone+" DS"] = denial(wire.NoError, w.above(zone).sign(zone+" 300 NSEC \\000."+zone+" NS RRSIG NSEC"))
}

func (w *world) Fetch(ctx context.Context, name wire.Name, t wire.Type) (*wire.Message, error) {
	question := name.String() + " " + t.String()
	w.mu.Lock()
	w.asked = append(w.asked, question)
	w.mu.Unlock()
	if w.delay > 0 {
		select {
		case <-time.After(w.delay):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	if m := cmp.Or(w.replies[question], w.otherwise); m != nil {
		return m, nil
	}
	return nil, errors.New("no reply")
}

func (w *world) request(question string, m *wire.Message) Request {
	name, kind, _ := strings.Cut(question, " ")
	return Request{Question: wire.NewQuestion(wire.MustName(name), dnstest.Must(wire.ParseType(kind))), Reply: m, Now: w.now, Source: w}
}

func (w *world) validate(question string, m *wire.Message) Result {
	return w.Validate(context.Background(), w.request(question, m))
}

// expect checks the verdict, and a part of the reason.
func (w *world) expect(t *testing.T, question string, m *wire.Message, verdict lookup.Verdict, reason string) Result {
	t.Helper()
	got := w.validate(question, m)
	if got.Verdict != verdict || !strings.Contains(got.Reason, reason) {
		t.Fatalf("%s: got %s (%s), want %s (%s)", question, got.Verdict, got.Reason, verdict, reason)
	}
	return got
}
