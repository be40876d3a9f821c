package wire

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

func paddedQuery(buf []byte, name Name, withEDNS bool) []byte {
	var edns *EDNS
	if withEDNS {
		edns = &EDNS{Size: 1232, DNSSECOK: true}
	}
	b := NewBuilder(buf, Header{ID: 7, Flags: RD}, edns, MaxMessage)
	b.AddQuestions(NewQuestion(name, TypeA))
	return b.FinishPadded(128)
}

func TestQueryIsPaddedToTheBlock(t *testing.T) {
	for size := 1; size <= MaxLabel; size++ {
		name := MustName(strings.Repeat("a", size) + "." + strings.Repeat("b", 50) + ".example")
		for _, withEDNS := range []bool{false, true} {
			msg := paddedQuery([]byte("before"), name, withEDNS)[len("before"):]
			var m dns.Msg
			if err := m.Unpack(msg); err != nil || m.Question[0].Name != name.String() {
				t.Fatalf("%v\n%v", err, &m)
			}
			want := HeaderLen + name.Len() + 4
			if withEDNS {
				want = (want + minRecordLen + optionHeaderLen + 127) / 128 * 128
			}
			opt := m.IsEdns0()
			if len(msg) != want || (opt != nil) != withEDNS || withEDNS && (!opt.Do() || opt.Option[0].Option() != dns.EDNS0PADDING) {
				t.Fatalf("%d bytes, want %d:\n%v", len(msg), want, &m)
			}
		}
	}
}

func TestPackingAQueryAllocatesNothing(t *testing.T) {
	buf, name := make([]byte, 0, 512), ReverseName(netip.MustParseAddr("2001:db8::1"))
	if n := testing.AllocsPerRun(100, func() { paddedQuery(buf, name, true) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestOnlyAQuestionThatFitsIsPointedTo(t *testing.T) {
	name := MustName("nas.local")
	long, record := MustName(strings.Repeat("x", 60)+".nas.local"), NewAddress(name, 1, netip.MustParseAddr("192.0.2.1"))
	for asked, want := range map[Name]int{long: HeaderLen + record.Len(), name: HeaderLen + 4 + 2 + record.Len()} {
		b := NewBuilder(nil, Header{}, nil, 64)
		b.AddQuestions(NewQuestion(asked, TypeA))
		b.Add(Answer, record)
		msg := b.Finish()
		if m, err := Parse(msg); err != nil || len(msg) != want || m.Answers[0] != record {
			t.Errorf("%v: %d bytes, want %d: %v, %v", asked, len(msg), want, m, err)
		}
	}
}
