package stub

import (
	"encoding/json"
	"net/netip"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

var example = wire.MustName("www.example")

func TestQuestionIsEchoedAsAsked(t *testing.T) {
	t.Parallel()
	s := New(newResolver(), Options{})
	for _, name := range []string{"nas.local.", "NAS.LOCAL.", "nAs.LoCaL.", "my_plug.local.", `caf\195\169.local.`, `a\.b\ c.local.`, strings.Repeat("X", 63) + ".local.", "."} {
		q := question(name)
		m := dnstest.Unpack(t, direct(s, lab.Pack(q), localUDP))
		if m.Id != q.Id || m.Question[0] != q.Question[0] || m.Answer[0].Header().Name != name {
			t.Errorf("%s: got\n%v", name, m)
		}
	}
}

func TestHeaderFlags(t *testing.T) {
	t.Parallel()
	authentic := lookup.Answer{Authentic: true}
	none := func(*dns.Msg) {}
	for name, c := range map[string]struct {
		options Options
		answer  lookup.Answer
		change  func(*dns.Msg)
		want    wire.Flags
	}{
		"plain":             {change: none, want: wire.RD | wire.RA},
		"RA without RD":     {change: func(m *dns.Msg) { m.RecursionDesired = false }, want: wire.RA},
		"CD is copied":      {change: func(m *dns.Msg) { m.CheckingDisabled = true }, want: wire.RD | wire.RA | wire.CD},
		"others are not":    {change: func(m *dns.Msg) { m.Authoritative, m.Truncated, m.Zero, m.AuthenticatedData = true, true, true, true }, want: wire.RD | wire.RA},
		"AD is not offered": {answer: authentic, change: withEDNS(1232), want: wire.RD | wire.RA},
		"AD for AD":         {answer: authentic, change: func(m *dns.Msg) { m.AuthenticatedData = true }, want: wire.RD | wire.RA | wire.AD},
		"AD for DO":         {answer: authentic, change: withDO, want: wire.RD | wire.RA | wire.AD},
		"authoritative":     {Options{Authoritative: true}, lookup.Answer{Authoritative: true}, none, wire.RD | wire.AA},
	} {
		reply := direct(New(answering(c.answer), c.options), lab.Pack(question("www.example", c.change)), localUDP)
		if got := wire.Flags(be.Uint16(reply[flagsAt:])); got != c.want|wire.QR {
			t.Errorf("%s: flags %04x, want %04x", name, got, c.want|wire.QR)
		}
	}
}

func TestResolverGetsTheRequest(t *testing.T) {
	t.Parallel()
	var got lookup.Request
	s := New(&fakeResolver{answer: func(r lookup.Request) lookup.Answer { got = r; return lookup.Answer{} }}, Options{})
	q := question("WWW.example", withEDNS(4096, &dns.EDNS0_LOCAL{Code: dns.EDNS0LOCALSTART, Data: []byte("hop")}))
	q.CheckingDisabled = true
	q.IsEdns0().SetDo()
	opt := dnstest.Unpack(t, direct(s, lab.Pack(q), localUDP)).IsEdns0()

	want := lookup.Request{Question: wire.NewQuestion(wire.MustName("WWW.example"), wire.TypeA), DNSSECOK: true, CheckingDisabled: true, Datagram: true, Client: loopback}
	if got != want {
		t.Errorf("request %+v, want %+v", got, want)
	}
	if opt == nil || opt.UDPSize() != 1232 || !opt.Do() || len(opt.Option) != 0 {
		t.Errorf("OPT record %v, want 1232 bytes, DO and no option", opt)
	}
}

func TestUnservedQueriesNeverReachTheResolver(t *testing.T) {
	t.Parallel()
	packed := func(change func(*dns.Msg)) []byte { return lab.Pack(question("www.example", withEDNS(1232), change)) }
	ofType := func(t uint16) []byte { return packed(func(m *dns.Msg) { m.Question[0].Qtype = t }) }
	good := packed(func(*dns.Msg) {})
	for name, c := range map[string]struct {
		msg       []byte
		rcode     int
		explained bool
	}{
		"no question":   {packed(func(m *dns.Msg) { m.Question = nil }), dns.RcodeFormatError, false},
		"two questions": {packed(func(m *dns.Msg) { m.Question = append(m.Question, m.Question[0]) }), dns.RcodeFormatError, false},
		"two OPTs":      {packed(withDO), dns.RcodeFormatError, false},
		"cut in name":   {good[:15], dns.RcodeFormatError, false},
		"cut in OPT":    {good[:len(good)-1], dns.RcodeFormatError, false},
		"pointer loop":  {append(good[:12:12], 0xc0, 12, 0, 1, 0, 1), dns.RcodeFormatError, false},
		"type OPT":      {ofType(dns.TypeOPT), dns.RcodeFormatError, false},
		"EDNS 1":        {packed(func(m *dns.Msg) { m.IsEdns0().SetVersion(1) }), dns.RcodeBadVers, false},
		"update":        {packed(func(m *dns.Msg) { m.Opcode = dns.OpcodeUpdate }), dns.RcodeNotImplemented, true},
		"bare opcode":   {lab.Pack(&dns.Msg{MsgHdr: dns.MsgHdr{Opcode: 15}}), dns.RcodeNotImplemented, false},
		"MAILA":         {ofType(dns.TypeMAILA), dns.RcodeNotImplemented, true},
		"AXFR":          {ofType(dns.TypeAXFR), dns.RcodeRefused, true},
		"IXFR":          {ofType(dns.TypeIXFR), dns.RcodeRefused, true},
		"CHAOS":         {packed(func(m *dns.Msg) { m.Question[0].Qclass = dns.ClassCHAOS }), dns.RcodeRefused, true},
	} {
		r := newResolver()
		m := dnstest.Unpack(t, direct(New(r, Options{}), c.msg, localUDP))
		h, _ := wire.ParseHeader(c.msg)
		if m.Rcode != c.rcode || m.Id != h.ID || m.Opcode != int(h.Opcode) || (extendedError(m) != nil) != c.explained || r.asked.Load() != 0 {
			t.Errorf("%s: resolver asked %d times; want rcode %d, got\n%v", name, r.asked.Load(), c.rcode, m)
		}
	}
}

func TestResponsesAndScrapsGetNoReply(t *testing.T) {
	t.Parallel()
	s, addr := serve(t, newResolver())
	c := dial(t, "udp", addr)
	response := lab.Pack(question("a.example", func(m *dns.Msg) { m.Response = true }))
	for _, msg := range [][]byte{response, append(response, make([]byte, 2000)...), {}, make([]byte, 11)} {
		if _, err := c.Write(msg); err != nil {
			t.Fatal(err)
		}
	}
	c.resolve("b.example")
	if got := s.Stats().Ignored; got != 4 {
		t.Errorf("%d messages ignored, want 4", got)
	}
}

func TestOversizeQueryGetsFormErr(t *testing.T) {
	t.Parallel()
	_, addr := serve(t, newResolver())
	for _, protocol := range protocols {
		c := dial(t, protocol, addr)
		q := question("a.example", withEDNS(1232, &dns.EDNS0_PADDING{Padding: make([]byte, 9000)}))
		c.send(q)
		if m := c.receive(); m.Rcode != dns.RcodeFormatError || m.Id != q.Id {
			t.Errorf("%s: got\n%v", protocol, m)
		}
		c.resolve("b.example")
	}
}

func TestRepliesFitTheClient(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		records    int
		edns       int // -1 for none
		from       origin
		limit      int
		wantRecord int
	}{
		{30, -1, localUDP, 512, 30},
		{31, -1, localUDP, 512, 30},
		{29, 0, localUDP, 512, 29},
		{60, 100, localUDP, 512, 29},
		{60, 800, localUDP, 800, 47},
		{60, 1232, localUDP, 1232, 60},
		{100, 4096, localUDP, 1232, 74},
		{100, 512, localTCP, 65535, 100},
		{5000, -1, localTCP, 65535, 4094},
	} {
		q := question("www.example")
		if c.edns >= 0 {
			q.SetEdns0(uint16(c.edns), false)
		}
		reply := direct(New(answering(lookup.Answer{Answers: addresses(example, c.records)}), Options{}), lab.Pack(q), c.from)
		m := dnstest.Unpack(t, reply)
		if len(reply) > c.limit || len(m.Answer) != c.wantRecord || m.Truncated != (c.wantRecord < c.records) || (m.IsEdns0() != nil) != (c.edns >= 0) {
			t.Errorf("%+v: %d bytes, %d records, TC %v", c, len(reply), len(m.Answer), m.Truncated)
		}
	}
}

func TestExtrasAreDroppedWithoutTC(t *testing.T) {
	t.Parallel()
	s := New(answering(lookup.Answer{
		Answers:    addresses(example, 29),
		Additional: addresses(wire.MustName("other.example"), 5),
		Error:      &wire.ExtendedError{Code: wire.ErrorStaleAnswer, Text: "the upstream is down"},
	}), Options{})
	m := dnstest.Unpack(t, direct(s, lab.Pack(question("www.example", withEDNS(512))), localUDP))
	if m.Truncated || len(m.Answer) != 29 || len(m.Extra) != 1 || extendedError(m) != nil {
		t.Errorf("in 512 bytes:\n%v", m)
	}
	m = dnstest.Unpack(t, direct(s, lab.Pack(question("www.example", withEDNS(1232))), localUDP))
	if e := extendedError(m); len(m.Extra) != 6 || e == nil || e.InfoCode != 3 || e.ExtraText != "the upstream is down" {
		t.Errorf("in 1232 bytes:\n%v", m)
	}
}

func TestExtendedRcodeNeedsEDNS(t *testing.T) {
	t.Parallel()
	s := New(answering(lookup.Answer{Rcode: dns.RcodeBadCookie}), Options{})
	if m := dnstest.Unpack(t, direct(s, lab.Pack(question("a")), localUDP)); m.Rcode != dns.RcodeServerFailure {
		t.Errorf("got\n%v", m)
	}
}

func TestOnlyAllowedClientsAreServed(t *testing.T) {
	t.Parallel()
	listed := []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("fe80::/64")}
	for _, c := range []struct {
		options        Options
		allow          []netip.Prefix
		served, denied string
	}{
		{Options{}, nil, "127.0.0.1 ::1 10.1.1.1 172.17.0.2 fd00::1 169.254.1.1 fe80::1%2", "192.0.2.1 2001:db8::1"},
		{Options{}, listed, "127.0.0.1 192.0.2.1 ::ffff:192.0.2.1 fe80::1%2", "10.1.1.1"},
		{Options{Authoritative: true}, nil, "127.0.0.1 10.1.1.1", "192.0.2.1"},
		{Options{Authoritative: true}, listed, "192.0.2.1", "127.0.0.1"},
	} {
		s := New(newResolver(), c.options)
		configure(t, s, Config{Allow: c.allow})
		ask := func(client string) *dns.Msg {
			return dnstest.Unpack(t, direct(s, lab.Pack(question("a.example", withEDNS(1232))), origin{netip.MustParseAddr(client), overUDP}))
		}
		for client := range strings.FieldsSeq(c.served) {
			if m := ask(client); len(m.Answer) != 1 {
				t.Errorf("%v: %s is not served", c.allow, client)
			}
		}
		for client := range strings.FieldsSeq(c.denied) { // the reply cache has the answer by now
			if m := ask(client); m.Rcode != dns.RcodeRefused || len(m.Answer) != 0 || extendedError(m).InfoCode != dns.ExtendedErrorCodeProhibited {
				t.Errorf("%v: %s got\n%v", c.allow, client, m)
			}
		}
	}
}

func TestPanicEndsOnlyItsQuery(t *testing.T) {
	t.Parallel()
	s, addr := serve(t, newResolver())
	for _, protocol := range protocols {
		c := dial(t, protocol, addr)
		for _, name := range []string{"panic.example", "latepanic.example"} {
			c.send(question(name))
			c.expect(name, dns.RcodeServerFailure)
		}
		c.resolve("a.example")
	}
	awaitWaiting(t, s, 0)
}

func TestReplyWaitsAndPads(t *testing.T) {
	t.Parallel()
	s := New(newResolver(), Options{})
	padded := lab.Pack(question("brief.example", withEDNS(1232, &dns.EDNS0_PADDING{Padding: make([]byte, 9)})))
	reply := s.Reply(t.Context(), loopback, padded)
	if m := dnstest.Unpack(t, reply); len(m.Answer) != 1 || len(reply) != 468 {
		t.Errorf("%d bytes:\n%v", len(reply), m)
	}
	if again := s.Reply(t.Context(), loopback, reply); again != nil {
		t.Errorf("a response got the reply %x", again)
	}
}

func TestStatsCountEveryPath(t *testing.T) {
	t.Parallel()
	s, addr := serve(t, newResolver())
	dial(t, "udp", addr).resolve("brief.local")
	dial(t, "udp", addr).resolve("a.local")
	dial(t, "tcp", addr).resolve("A.local")
	text, err := json.Marshal(s.Stats())
	for _, want := range []string{`"listening":["` + addr.String(), `"udp_queries":2`, `"tcp_queries":1`, `"replies":{"NOERROR":3}`, `"fast_path":{"link":1}`, `"connections":1`, `"memo_entries":1`} {
		if !strings.Contains(string(text), want) {
			t.Errorf("no %s in %s (%v)", want, text, err)
		}
	}
}
