package wire

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/miekg/dns"
)

// sample has a record of each layout, and some opaque ones, written by miekg/dns.
func sample(t testing.TB) *dns.Msg {
	m := new(dns.Msg).SetQuestion("Example.com.", dns.TypeANY)
	m.Response, m.Authoritative, m.AuthenticatedData, m.Rcode, m.Compress = true, true, true, dns.RcodeBadCookie, true
	for _, text := range []string{
		"A 192.0.2.1", "AAAA 2001:db8::1", "NS ns.Example.com.", "MX 10 mail.Example.com.", `TXT "a" "" "b"`,
		"SOA ns.Example.com. root.Example.com. 1 2 3 4 5", "SRV 1 2 3 host.Example.com.", "MINFO a.Example.com. b.Example.com.",
		`NAPTR 1 2 "u" "sip" "" next.Example.com.`, "NSEC z.Example.com. A MX RRSIG TYPE1234", "HTTPS 1 . alpn=h2",
		"RRSIG A 13 2 60 20300101000000 20200101000000 1 Example.com. AAAA", `TYPE65280 \# 3 c00c00`,
	} {
		rr, err := dns.NewRR("Example.com. 60 " + text)
		if err != nil {
			t.Fatal(err)
		}
		m.Answer = append(m.Answer, rr)
	}
	m.Ns, m.Extra = m.Answer[2:3], slices.Clone(m.Answer[:1])
	m.SetEdns0(1232, true)
	m.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_EDE{InfoCode: 3, ExtraText: "stale"}}
	return m
}

func pack(t testing.TB, m *dns.Msg) []byte {
	data, err := m.Pack()
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func unpack(t testing.TB, data []byte) *dns.Msg {
	m := new(dns.Msg)
	if err := m.Unpack(data); err != nil {
		t.Fatal(err)
	}
	return m
}

func TestMessagesPassIntact(t *testing.T) {
	data := pack(t, sample(t))
	m, err := Parse(data)
	if err != nil {
		t.Fatal(err)
	}
	if got, want := unpack(t, m.Pack(nil, MaxMessage)).String(), unpack(t, data).String(); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
	if got := *m.EDNS.ExtendedError(); got != (ExtendedError{ErrorStaleAnswer, "stale"}) {
		t.Errorf("extended error: %v", got)
	}
}

func TestConstructorsAgreeWithMiekg(t *testing.T) {
	m, _ := Parse(pack(t, sample(t)))
	name := MustName("Example.com")
	in := func(label string) Name { return MustName(label + ".Example.com") }
	soa, srv, types := SOA{in("ns"), in("root"), 1, 2, 3, 4, 5}, SRV{1, 2, 3, in("host")}, []Type{TypeA, TypeMX, TypeRRSIG, 1234}
	for _, r := range []Record{
		NewAddress(name, 60, netip.MustParseAddr("2001:db8::1")), NewPointer(name, TypeNS, 60, in("ns")), NewTXT(name, 60, "a", "", "b"),
		NewSOA(name, 60, soa), NewSRV(name, 60, srv), NewNSEC(name, 60, in("z"), 1234, TypeRRSIG, TypeA, TypeMX),
	} {
		if !slices.Contains(m.Answers, r) {
			t.Errorf("%s differs", r)
		}
	}
	gotSOA, _ := m.Answers[5].SOA()
	gotSRV, _ := m.Answers[6].SRV()
	gotTypes, _ := m.Answers[9].NSECTypes()
	if gotSOA != soa || gotSRV != srv || !slices.Equal(gotTypes, types) {
		t.Errorf("read %v, %v, %v", gotSOA, gotSRV, gotTypes)
	}
}

func TestSRVTargetIsCompressedOnlyInMulticast(t *testing.T) {
	host := MustName("host.local")
	records := []Record{NewAddress(host, 1, netip.IPv6Loopback()), NewSRV(MustName("a._x._tcp.local"), 1, SRV{Target: host})}
	for b, want := range map[*Builder]int{NewBuilder(nil, Header{}, nil, 512): 2, NewMulticastBuilder(Header{}, 512): 1} {
		b.Add(Answer, records...)
		if got := strings.Count(string(b.Finish()), "\x04host"); got != want {
			t.Errorf("the target is spelled out %d times, want %d", got, want)
		}
	}
}

func TestPackKeepsToTheLimit(t *testing.T) {
	m, _ := Parse(pack(t, sample(t)))
	whole := len(m.Pack(nil, MaxMessage))
	for limit := 60; limit <= whole; limit++ {
		data := m.Pack([]byte("xx"), limit)[2:]
		got := unpack(t, data)
		complete := len(got.Answer) == len(m.Answers) && len(got.Ns) == len(m.Authority)
		if len(data) > limit || got.Truncated == complete || got.IsEdns0() == nil || (len(got.Extra) == 2) != (limit == whole) {
			t.Fatalf("limit %d: %d bytes:\n%s", limit, len(data), got)
		}
	}
}

func fromHex(text string) []byte {
	data, _ := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	return data
}

// In these packets the second record is a good A for the name of the first.
const (
	twoAnswers = "0000 8400 0000 0002 0000 0000"
	owner      = "0161 056c6f63616c 00"
	goodA      = "0161 056c6f63616c 00 0001 8001 00000078 0004 c0000209"
)

var brokenRecords = map[string]string{
	"NSEC, wild pointer":     owner + "002f 8001 00000078 0005 ffff 000140",
	"NSEC, pointer loop":     owner + "002f 8001 00000078 0005 c01f 000140",
	"NSEC, empty block":      owner + "002f 8001 00000078 0007 c00c 0000 000140",
	"NSEC, overlong bitmap":  owner + "002f 8001 00000078 0005 c00c 00ff40",
	"NSEC, no data":          owner + "002f 8001 00000078 0000",
	"A of three bytes":       owner + "0001 8001 00000078 0003 c00002",
	"AAAA of four bytes":     owner + "001c 8001 00000078 0004 c0000209",
	"TXT past its end":       owner + "0010 8001 00000078 0002 0561",
	"SRV without a target":   owner + "0021 8001 00000078 0006 000000000050",
	"PTR past its end":       owner + "000c 0001 00000078 0002 0161",
	"owner, wild pointer":    "ffff 0001 8001 00000078 0004 c0000201",
	"owner, points to self":  "c00c 0001 8001 00000078 0004 c0000201",
	"owner, into the header": "c002 0001 8001 00000078 0004 c0000201",
	"owner, too long":        strings.Repeat("0161", 128) + "00 0001 8001 00000078 0004 c0000201",
	"OPT among the answers":  "00 0029 05a0 00000000 0000",
}

func TestBrokenRecordCostsOnlyItself(t *testing.T) {
	for name, broken := range brokenRecords {
		m, count, err := ParseMulticast(fromHex(twoAnswers + broken + goodA))
		if got := fmt.Sprint(m.Answers); err != nil || count != 1 || got != "[a.local. 120 A 192.0.2.9]" || !m.Answers[0].Flush {
			t.Errorf("%s: %s, %d broken, %v", name, got, count, err)
		}
	}
}

func TestSloppyPacketsAreRead(t *testing.T) {
	for packet, want := range map[string]string{
		twoAnswers + "c01c 0001 0001 00000078 0004 c0000201" + goodA:     "[a.local. 120 A 192.0.2.1 a.local. 120 A 192.0.2.9]",  // forward pointer
		twoAnswers + owner + "0010 0001 00000078 0000" + goodA + "0000":  `[a.local. 120 TXT "" a.local. 120 A 192.0.2.9]`,       // empty TXT, trailing bytes
		twoAnswers + owner + "000c 0001 00000078 0003 c00c 00" + goodA:   "[a.local. 120 PTR a.local. a.local. 120 A 192.0.2.9]", // padded PTR
		"0000 8400 0000 ffff ffff ffff" + goodA:                          "[a.local. 120 A 192.0.2.9]",                           // counts too high
		twoAnswers + goodA + owner + "0010 0001 00000078 0100 0161 0162": "[a.local. 120 A 192.0.2.9]",                           // cut short
	} {
		if m, _, err := ParseMulticast(fromHex(packet)); err != nil || fmt.Sprint(m.Answers) != want {
			t.Errorf("%s: %s, %v; want %s", packet, m.Answers, err, want)
		}
	}
}

func TestUnicastParseIsStrict(t *testing.T) {
	data := pack(t, sample(t))
	for size := range data {
		if _, err := Parse(data[:size]); err == nil {
			t.Fatalf("a message cut to %d bytes was read", size)
		}
	}
	const opt = "00 0029 05a0 00000000 0000"
	for _, packet := range []string{"0000 0000 0000 0000 0000 0002" + opt + opt, twoAnswers + brokenRecords["PTR past its end"] + goodA} {
		if _, err := Parse(fromHex(packet)); err == nil {
			t.Errorf("%s was read", packet)
		}
	}
}

func TestExpansionIsBounded(t *testing.T) {
	long := strings.Repeat("0161", 127) + "00"
	packet := "0000 8400 0001 1000 0000 0000" + long + "00010001" + strings.Repeat("c00c 000c 0001 00000078 0002 c00c", 0x1000)
	if m, err := Parse(fromHex(packet)); err == nil || len(m.Answers) > 1100 {
		t.Errorf("%d records, %v", len(m.Answers), err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(pack(f, sample(f)))
	for _, broken := range brokenRecords {
		f.Add(fromHex(twoAnswers + broken + goodA))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		tolerant, _, _ := ParseMulticast(data)
		for _, r := range slices.Concat(tolerant.Answers, tolerant.Authority, tolerant.Additional) {
			if text := r.String(); strings.ContainsFunc(text, unicode.IsControl) {
				t.Errorf("%q is not plain text", text)
			}
		}
		m, err := Parse(data)
		if err != nil {
			return
		}
		packed := m.Pack(nil, 1<<24)
		again, err := Parse(packed)
		if err != nil {
			t.Fatalf("cannot read our own packing: %v", err)
		}
		same := func(a, b Record) bool { return a.Same(b) && a.TTL == b.TTL }
		if again.Header != m.Header || len(again.Questions) != len(m.Questions) || !reflect.DeepEqual(again.EDNS, m.EDNS) ||
			!slices.EqualFunc(again.Answers, m.Answers, same) || !slices.EqualFunc(again.Additional, m.Additional, same) {
			t.Errorf("%+v became %+v", m, again)
		}
	})
}
