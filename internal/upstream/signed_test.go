package upstream

import (
	"crypto"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/anchors"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

const (
	day        = 24 * time.Hour
	signedName = "www.signed.example."
)

// tree is a DNS that signs as it answers, with compact denials (RFC 9824).
type tree struct {
	*sim
	records []dns.RR
	// zones has no key for an unsigned one.
	zones map[string]*zoneKey
	opts  Options
	// clockOff is how far the Forwarder's wall clock is from the true time.
	clockOff atomic.Int64
}

type zoneKey struct {
	*dns.DNSKEY
	signer crypto.Signer
	// from and until are its signatures' period.
	from, until time.Time
}

func (s *sim) tree(records ...string) *tree {
	t := &tree{sim: s, zones: map[string]*zoneKey{"unsigned.example.": nil}, opts: defaults}
	t.records = lab.Records(append(records, signedName+" 300 A 192.0.2.80", "www.unsigned.example. 300 A 192.0.2.81",
		"unsigned.example. NS ns.example.", "unsigned.example. 300 SOA ns.example. admin.example. 1 2 3 4 60")...)
	for _, zone := range []string{".", "example.", "signed.example."} {
		key := &dns.DNSKEY{Hdr: dns.RR_Header{Name: zone, Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET, Ttl: 3600}, Flags: dns.ZONE | dns.SEP, Protocol: 3, Algorithm: dns.ED25519}
		signer := dnstest.Must(key.Generate(256))
		for key.KeyTag() == 0 { // miekg/dns does not sign with it
			signer = dnstest.Must(key.Generate(256))
		}
		t.zones[zone] = &zoneKey{key, signer.(crypto.Signer), time.Now().Add(-time.Hour), time.Now().Add(14 * day)}
		t.records = append(t.records, key, key.ToDS(dns.SHA256), lab.Records(zone + " 300 SOA ns.example. admin.example. 1 2 3 4 60")[0])
	}
	t.opts.Trust.Anchors = dnstest.Must(anchors.Parse("test", t.zones["."].String()))
	t.opts.Route = func(wire.Name) []int { return []int{0} }
	s.f.wall = func() time.Time { return time.Now().Add(time.Duration(t.clockOff.Load())).Round(0) }
	return t
}

func (t *tree) zoneOf(name string, kind uint16) string {
	zone := "."
	for apex := range maps.Keys(t.zones) {
		if dns.IsSubDomain(apex, name) && len(apex) > len(zone) && (kind != dns.TypeDS || apex != name) {
			zone = apex
		}
	}
	return zone
}

func (t *tree) find(name string, kind uint16) []dns.RR {
	return slices.DeleteFunc(slices.Clone(t.records), func(rr dns.RR) bool { return rr.Header().Name != name || rr.Header().Rrtype != kind })
}

func (t *tree) signed(zone string, set ...dns.RR) []dns.RR {
	key := t.zones[zone]
	sig := &dns.RRSIG{Algorithm: key.Algorithm, KeyTag: key.KeyTag(), SignerName: zone, Inception: uint32(key.from.Unix()), Expiration: uint32(key.until.Unix())}
	sig.Hdr.Ttl = set[0].Header().Ttl
	if err := sig.Sign(key.signer, set); err != nil {
		t.Error(err)
	}
	return append(set, sig)
}

func (t *tree) lookUp(x query) *dns.Msg {
	m, name, kind := x.reply(dns.RcodeSuccess), x.name(), x.Question[0].Qtype
	sign := func(zone string, set ...dns.RR) []dns.RR {
		set = (&dns.Msg{Answer: set}).Copy().Answer
		if t.zones[zone] == nil || !x.wantsSignatures() {
			return set
		}
		return t.signed(zone, set...)
	}
	if alias := t.find(name, dns.TypeCNAME); len(alias) > 0 {
		m.Answer, name = sign(t.zoneOf(name, 0), alias...), alias[0].(*dns.CNAME).Target
	}
	zone := t.zoneOf(name, kind)
	if set := t.find(name, kind); len(set) > 0 {
		m.Answer = append(m.Answer, sign(zone, set...)...)
		return m
	}
	m.Ns = sign(zone, t.find(zone, dns.TypeSOA)...)
	if t.zones[zone] != nil && x.wantsSignatures() {
		m.Ns = append(m.Ns, sign(zone, t.denial(name, zone))...)
	}
	return m
}

func (t *tree) denial(name, zone string) dns.RR {
	types := []uint16{dns.TypeRRSIG, dns.TypeNSEC}
	for _, rr := range t.records {
		if h := rr.Header(); h.Name == name && (h.Rrtype != dns.TypeSOA || name == zone) {
			types = append(types, h.Rrtype)
		}
	}
	if !slices.ContainsFunc(t.records, func(rr dns.RR) bool { return dns.IsSubDomain(name, rr.Header().Name) }) {
		types = append(types, dns.TypeNXNAME)
	}
	slices.Sort(types)
	return &dns.NSEC{
		Hdr:        dns.RR_Header{Name: name, Rrtype: dns.TypeNSEC, Class: dns.ClassINET, Ttl: 60},
		NextDomain: `\000.` + strings.TrimPrefix(name, "."), TypeBitMap: slices.Compact(types),
	}
}

func (x query) wantsSignatures() bool { return x.IsEdns0() != nil && x.IsEdns0().Do() }

// relay returns a server of the tree, which passes each reply through edits.
func (t *tree) relay(edits ...func(*dns.Msg)) *simServer {
	srv := t.server()
	t.serve(srv, edits...)
	return srv
}

func (t *tree) serve(srv *simServer, edits ...func(*dns.Msg)) {
	srv.handle(func(x query) {
		m := t.lookUp(x)
		for _, edit := range edits {
			edit(m)
		}
		x.send(m)
	})
}

// forge changes the addresses in a reply.
func forge(m *dns.Msg) {
	for _, rr := range m.Answer {
		if a, ok := rr.(*dns.A); ok {
			a.A = []byte{203, 0, 113, 66}
		}
	}
}

func strip(m *dns.Msg) {
	isDNSSEC := func(rr dns.RR) bool { return rr.Header().Rrtype == dns.TypeRRSIG || rr.Header().Rrtype == dns.TypeNSEC }
	m.Answer, m.Ns = slices.DeleteFunc(m.Answer, isDNSSEC), slices.DeleteFunc(m.Ns, isDNSSEC)
}

// about limits an edit to the replies to one type.
func about(kind uint16, edit func(*dns.Msg)) func(*dns.Msg) {
	return func(m *dns.Msg) {
		if m.Question[0].Qtype == kind {
			edit(m)
		}
	}
}

func validating(servers ...*simServer) Upstreams {
	u := specs(servers...)
	u.Validation = Validate
	return u
}

func (t *tree) validate(servers ...*simServer) *Group {
	return t.f.Configure(t.opts, validating(servers...))[0]
}

// split routes domain to inside, and all else to outside.
func (t *tree) split(domain string, inside, outside *simServer) (in, out *Group) {
	t.opts.Trust.Private = names(domain)
	t.opts.Route = func(name wire.Name) []int {
		if name.Under(wire.MustName(domain)) {
			return []int{0}
		}
		return []int{1}
	}
	groups := t.f.Configure(t.opts, validating(inside), validating(outside))
	return groups[0], groups[1]
}

func names(texts ...string) (list []wire.Name) {
	for _, text := range texts {
		list = append(list, wire.MustName(text))
	}
	return list
}

// asked lists a server's questions, sorted.
func (srv *simServer) asked() string {
	var questions []string
	for _, x := range srv.queries("") {
		questions = append(questions, x.name()+" "+dns.TypeToString[x.Question[0].Qtype])
	}
	slices.Sort(questions)
	return strings.Join(questions, ", ")
}
