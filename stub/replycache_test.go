package stub

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/tests/lab"
)

// twins are two servers over the same data. One gets no leases, so it has only
// the slow path.
type twins struct {
	fast, slow *Server
	now        time.Time
	version    uint64
	data       lookup.Generation
}

func newTwins() *twins {
	w := &twins{now: time.Unix(1<<30, 0)}
	w.fast = New(&fakeResolver{answer: w.answer}, Options{})
	w.slow = New(&fakeResolver{answer: func(r lookup.Request) lookup.Answer {
		a := w.answer(r)
		a.Lease = lookup.Lease{}
		return a
	}}, Options{})
	return w
}

// answer depends on all that a resolver's may, and changes every minute.
func (w *twins) answer(r lookup.Request) lookup.Answer {
	name, fetched := r.Question.Name.Fold(), w.now.Truncate(time.Minute)
	seed := fnv.New64()
	fmt.Fprint(seed, name, r.Question.Type, r.DNSSECOK, r.CheckingDisabled, fetched.Unix())
	random := rand.New(rand.NewPCG(seed.Sum64(), w.version))

	a := lookup.Answer{Authentic: random.IntN(2) == 0, Authoritative: random.IntN(4) == 0, Source: lookup.FromUpstream}
	a.Lease = lookup.Lease{Until: fetched.Add(time.Minute), Data: w.data.Stamp()}
	if random.IntN(4) > 0 {
		a.Lease.AgesFrom = fetched
	}
	ttl := func() uint32 { return 60 + random.Uint32N(1<<17) - a.Lease.Age(w.now) }
	target := wire.MustName("Target.Example")
	switch random.IntN(5) {
	case 0:
		a.Rcode = wire.NXDomain
		a.Authority = []wire.Record{wire.NewSOA(name.Parent(), ttl(), wire.SOA{Server: target, Mailbox: name})}
	case 1:
		a.Answers = []wire.Record{wire.NewPointer(r.Question.Name, wire.TypeCNAME, ttl(), target), wire.NewSRV(target, ttl(), wire.SRV{Target: name})}
		a.Additional = slices.Concat(addresses(target, random.IntN(40)), addresses(name, random.IntN(40)))
	default:
		a.Answers = addresses(name, []int{0, 1, 2, 28, 29, 30, 31, 50, 74, 80}[random.IntN(10)])
	}
	for _, section := range [][]wire.Record{a.Answers, a.Additional} {
		for i := range section {
			section[i].TTL = ttl()
		}
	}
	if random.IntN(5) == 0 {
		a.Error = &wire.ExtendedError{Code: wire.ErrorStaleAnswer, Text: "stale"}
	}
	return a
}

// compare asks both, the fast one as a UDP reader does: the reply overwrites the query.
func (w *twins) compare(t *testing.T, msg []byte, from origin) {
	t.Helper()
	buf := slices.Grow(slices.Clone(msg), ednsSize)
	got, _ := w.fast.answerNow(buf[:0], buf, from, w.now)
	want, later := w.slow.answerNow(nil, msg, from, w.now)
	if !bytes.Equal(got, want) {
		t.Fatalf("query %x\nfast %x\nslow %x", msg, got, want)
	}
	if isQuery(msg) != (want != nil || later != nil) {
		t.Fatalf("message %x: reply %x", msg, want)
	}
	if want == nil {
		return
	}
	size := uint16(0)
	if m, _ := wire.Parse(msg); m.EDNS != nil {
		size = m.EDNS.Size
	}
	if _, err := wire.Parse(want); err != nil || isQuery(want) || len(want) > from.transport.limit(size) {
		t.Fatalf("query %x: reply %x (%v)", msg, want, err)
	}
}

func randomQuery(random *rand.Rand) []byte {
	rarely := func() bool { return random.IntN(8) == 0 }
	name := []byte([]string{".", "nas.local.", "www.example.", "target.example.", `\200\001[@.example.`}[random.IntN(5)])
	for i, c := range name {
		if 'a' <= c && c <= 'z' && rarely() {
			name[i] -= 'a' - 'A'
		}
	}
	m := question(string(name))
	m.Id = uint16(random.Uint32())
	m.Question[0].Qtype = []uint16{1, 1, 1, 'A', 'a'}[random.IntN(5)] // types are not folded
	m.RecursionDesired, m.CheckingDisabled, m.AuthenticatedData, m.Zero = !rarely(), rarely(), rarely(), rarely()
	if random.IntN(3) > 0 {
		opt := m.SetEdns0([]uint16{0, 512, 600, 1232, 4096}[random.IntN(5)], rarely()).IsEdns0()
		for _, code := range []uint16{dns.EDNS0COOKIE, dns.EDNS0PADDING, dns.EDNS0LOCALSTART} {
			if rarely() {
				opt.Option = append(opt.Option, &dns.EDNS0_LOCAL{Code: code, Data: make([]byte, random.IntN(9))})
			}
		}
	}
	msg := lab.Pack(m)
	switch random.IntN(20) {
	case 0, 1:
		msg[random.IntN(len(msg))] ^= 1 << random.IntN(8)
	case 2:
		msg = msg[:random.IntN(len(msg))]
	case 3:
		msg = append(msg, 0)
	}
	return msg
}

func TestFastPathRepliesEqualTheSlowPaths(t *testing.T) {
	t.Parallel()
	const queries = 60_000
	w, random := newTwins(), rand.New(rand.NewPCG(1, 2))
	for range queries {
		w.now = w.now.Add(time.Duration(random.IntN(20_000)) * time.Microsecond)
		if random.IntN(10_000) == 0 {
			w.version++
			w.data.Advance()
		}
		w.compare(t, randomQuery(random), []origin{localUDP, localUDP, localTCP}[random.IntN(3)])
	}
	if hits := w.fast.Stats().FastPath["upstream"]; hits < queries/2 || len(w.slow.Stats().FastPath) != 0 {
		t.Errorf("the fast path took %d of %d queries, and on the slow server %v", hits, queries, w.slow.Stats().FastPath)
	}
}

// clientQueries ask for nas.local A in the forms that these clients use.
var clientQueries = map[string]string{
	"glibc, musl, dnsperf": "123401000001000000000000036e6173056c6f63616c0000010001",
	"glibc edns0 trust-ad": "123401200001000000000001036e6173056c6f63616c000001000100002904b0000000000000",
	"Go":                   "123401000001000000000001036e6173056c6f63616c000001000100002904d0000000000000",
	"dig":                  "123401200001000000000001036e6173056c6f63616c000001000100002904d000000000000c000a00080123456789abcdef",
	"mixed case, DO":       "123401100001000000000001034e6153056c4f63416c00000100010000291000000080000000",
}

func clientQuery(client string) []byte {
	msg, _ := hex.DecodeString(clientQueries[client])
	return msg
}

func FuzzFastPath(f *testing.F) {
	for client := range clientQueries {
		f.Add(clientQuery(client), clientQuery(client), uint16(1500), false)
		f.Add(clientQuery(client), clientQuery("dig"), uint16(0), true)
	}
	f.Fuzz(func(t *testing.T, first, second []byte, millis uint16, tcp bool) {
		w, from := newTwins(), localUDP
		if tcp {
			from = localTCP
		}
		for _, msg := range [][]byte{first, second, first, second} {
			w.compare(t, msg, from)
			w.now = w.now.Add(time.Duration(millis) * time.Millisecond)
		}
	})
}

// The whole way is measured, from socket to socket. It cannot be parallel.
func TestHitAllocatesNothing(t *testing.T) {
	r := newResolver()
	_, addr := serve(t, r)
	c, buf := dial(t, "udp", addr).Conn.Conn, make([]byte, ednsSize)
	for client := range clientQueries {
		msg, before := clientQuery(client), r.asked.Load()
		allocations := testing.AllocsPerRun(200, func() {
			_, _ = c.Write(msg)
			if _, err := c.Read(buf); err != nil {
				t.Fatal(err)
			}
		})
		if asked := r.asked.Load() - before; allocations != 0 || asked > 1 {
			t.Errorf("%s: %v allocations a query, and the resolver was asked %d times", client, allocations, asked)
		}
	}
}

func TestRevokedLeaseEndsTheCachedReply(t *testing.T) {
	t.Parallel()
	r := newResolver()
	s, msg := New(r, Options{}), clientQuery("dig")
	for want := range int64(3) {
		direct(s, msg, localUDP)
		direct(s, msg, localUDP)
		if got := r.asked.Load(); got != want+1 {
			t.Fatalf("resolver asked %d times, want %d", got, want+1)
		}
		r.policy.Advance()
	}
}

func TestFullReplyCacheSparesWhatIsInUse(t *testing.T) {
	t.Parallel()
	const flood = 100_000
	r := newResolver()
	s, popular := New(r, Options{}), clientQuery("Go")
	for i := range flood {
		direct(s, popular, localUDP)
		direct(s, lab.Pack(question(fmt.Sprint("junk", i, ".example"))), localUDP)
	}
	if stats := s.Stats(); stats.MemoBytes > maxReplyCacheBytes || stats.MemoEntries < 20_000 || r.asked.Load() != flood+1 {
		t.Errorf("%d entries in %d bytes; the popular name was resolved %d times", stats.MemoEntries, stats.MemoBytes, r.asked.Load()-flood)
	}
}

func BenchmarkHit(b *testing.B) {
	for _, names := range []int{1000, 10_000} {
		b.Run(fmt.Sprint(names), func(b *testing.B) {
			s, now, buf := New(newResolver(), Options{}), clock.Now(), make([]byte, 0, ednsSize)
			queries := make([][]byte, names)
			for i := range queries {
				queries[i] = lab.Pack(question(fmt.Sprint("host", i, ".bench.example"), withEDNS(1232)))
				direct(s, queries[i], localUDP)
			}
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				s.answerNow(buf, queries[i%names], localUDP, now)
			}
		})
	}
}

func TestReplyCacheRotatesAddressesAsTheResolverWould(t *testing.T) {
	now, target := time.Unix(1<<30, 0), wire.MustName("target.example")
	for _, rotates := range []bool{true, false} {
		var turn uint32
		answer := func(r lookup.Request) lookup.Answer {
			records := append([]wire.Record{wire.NewPointer(r.Question.Name, wire.TypeCNAME, 60, target)}, addresses(target, 5)...)
			lookup.Rotate(records, turn)
			return lookup.Answer{Answers: records, Lease: lookup.Lease{Until: now.Add(time.Minute), Rotates: rotates}}
		}
		fast, query := New(&fakeResolver{answer: answer}, Options{}), lab.Pack(lab.Question("www.example", dns.TypeA))
		from := origin{netip.IPv6Loopback(), overUDP}
		for i := range uint32(12) {
			turn = 0
			got, _ := fast.answerNow(nil, query, from, now)
			if rotates {
				turn = i
			}
			if want, _ := New(&fakeResolver{answer: answer}, Options{}).answerNow(nil, query, from, now); !bytes.Equal(got, want) {
				t.Errorf("rotates %t, reply %d:\n got %x\nwant %x", rotates, i, got, want)
			}
		}
	}
}
