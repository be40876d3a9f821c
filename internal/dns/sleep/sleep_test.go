package sleep

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
)

var (
	primary = inet.MAC{2, 0, 0, 0, 0, 1}
	second  = inet.MAC{2, 0, 0, 0, 0, 2}
)

func unhex(s string) []byte {
	data, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		panic(err)
	}
	return data
}

func unique(r wire.Record) wire.Record {
	r.Flush = true
	return r
}

// The parts of a message laid out as mDNSResponder's SendSPSRegistrationForOwner does it: no
// zone, the unique bit in the class, and an OPT record with a TTL of 4500.
const (
	appleHead    = "1234 2800 0000 0000 0002 0001"
	appleAddress = "036e6173 056c6f63616c00 0001 8001 00000078 0004 c0000207"
	applePointer = "0137 0132 0130 03313932 07696e2d61646472 046172706100 000c 8001 00000078 0002 c00c"
	appleOPT     = "00 0029 05a0 00001194"
	appleLease   = "0002 0004 00001c20"
	appleOwner   = "0004 0008 00 07 020000000001"
	appleMessage = appleHead + appleAddress + applePointer + appleOPT + "0014" + appleLease + appleOwner
)

func TestApplesRegistrationIsRead(t *testing.T) {
	host, addr := wire.MustName("nas.local"), netip.MustParseAddr("192.0.2.7")
	want := Registration{ID: 0x1234, Owner: Owner{Seq: 7, MAC: primary, WakeMAC: primary}, Lease: 2 * time.Hour, Records: []wire.Record{
		unique(wire.NewAddress(host, 120, addr)), unique(wire.NewPointer(wire.ReverseName(addr), wire.TypePTR, 120, host)),
	}}
	got, err := ParseRegistration(unhex(appleMessage))
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v\nwant %+v", got, err, want)
	}
	packed, err := want.Pack()
	if same := strings.Replace(appleMessage, "00001194", "00000000", 1); err != nil || !slices.Equal(packed, unhex(same)) {
		t.Errorf("packed as %x, %v", packed, err)
	}
}

func TestFaultyRegistrations(t *testing.T) {
	const noLease, malformed = "no lease option, or a lease of 0", "malformed message, or more than one OPT record"
	records := appleHead + appleAddress + applePointer
	for name, c := range map[string]struct {
		hex, err string
		records  int
	}{
		"short":          {"1234 2800", ErrNotUpdate.Error(), 0},
		"query":          {"1234 0000 0000 0000 0000 0000", ErrNotUpdate.Error(), 0},
		"reply":          {"1234 a800 0000 0000 0000 0000", ErrNotUpdate.Error(), 0},
		"no OPT":         {"1234 2800 0000 0000 0001 0000" + appleAddress, noLease, 0},
		"cut":            {appleHead + appleAddress, malformed, 0},
		"no lease":       {records + appleOPT + "000c" + appleOwner, noLease, 0},
		"lease of zero":  {records + appleOPT + "0014 0002 0004 00000000" + appleOwner, noLease, 0},
		"no owner":       {records + appleOPT + "0008" + appleLease, "no owner option", 0},
		"owner version":  {records + appleOPT + "0014" + appleLease + "0004 0008 01 07 020000000001", "no owner option", 0},
		"owner length":   {records + appleOPT + "0015" + appleLease + "0004 0009 00 07 020000000001 00", "no owner option", 0},
		"owner of zeros": {records + appleOPT + "0014" + appleLease + "0004 0008 00 07 000000000000", "no owner option", 0},
		"two OPTs":       {"1234 2800 0000 0000 0000 0002" + appleOPT + "0008" + appleLease + appleOPT + "000c" + appleOwner, malformed, 0},
		"key lease too":  {records + appleOPT + "0018" + appleOwner + "0002 0008 00001c20 00001c20", "<nil>", 2},
		"broken address": {strings.Replace(appleMessage, "0004 c0000207", "0003 c00002", 1), "<nil>", 1},
		"deletion":       {strings.Replace(appleMessage, "0001 8001 00000078", "0001 00fe 00000000", 1), "<nil>", 1},
	} {
		r, err := ParseRegistration(unhex(c.hex))
		if fmt.Sprint(err) != c.err || len(r.Records) != c.records || !errors.Is(err, ErrNotUpdate) && r.ID != 0x1234 {
			t.Errorf("%s: %+v, %v", name, r, err)
		}
	}
}

func TestOwnerOptionInEachForm(t *testing.T) {
	for want, o := range map[string]Owner{
		"00ff 020000000001":                           {255, primary, primary, ""},
		"0001 020000000001 020000000002":              {1, primary, second, ""},
		"0001 020000000001 020000000001 61626364":     {1, primary, primary, "abcd"},
		"0001 020000000001 020000000002 6162636400ff": {1, primary, second, "abcd\x00\xff"},
	} {
		if got := o.Option().Data; got != string(unhex(want)) {
			t.Errorf("%+v is %x", o, got)
		}
		b := wire.NewMulticastBuilder(wire.Header{}, MessageSize)
		b.Add(wire.Additional, o.Record())
		m, _, _ := wire.ParseMulticast(b.Finish())
		if got, ok := OwnerOf(m.EDNS); !ok || got != o {
			t.Errorf("%+v came back as %+v", o, got)
		}
	}
}

func TestSplitKeepsEveryRecordIntact(t *testing.T) {
	all := Registration{ID: 0xfffe, Owner: Owner{1, primary, second, "secret"}, Lease: time.Hour}
	kind := wire.MustName("_smb._tcp.local")
	for i := range 100 {
		name, _ := kind.Child(fmt.Sprintf("Büro 1.%d \\ \"(@;)\x00", i))
		all.Records = append(all.Records, wire.NewPointer(kind, wire.TypePTR, 4500, name),
			unique(wire.NewSRV(name, 120, wire.SRV{Port: 445, Target: wire.MustName("NAS.local")})),
			unique(wire.NewTXT(name, 4500, slices.Repeat([]string{"\xff\\\"" + strings.Repeat("x", 200)}, i%10)...)))
	}
	var got []wire.Record
	for i, part := range all.Split(MessageSize) {
		data, err := part.Pack()
		if err != nil || len(data) > MessageSize && len(part.Records) > 1 || new(dns.Msg).Unpack(data) != nil {
			t.Fatalf("part %d: %d records in %d bytes, %v", i, len(part.Records), len(data), err)
		}
		read, err := ParseRegistration(data)
		if err != nil || read.ID != all.ID+uint16(i) || read.Owner != all.Owner || read.Lease != all.Lease {
			t.Fatalf("part %d: %+v, %v", i, read, err)
		}
		got = append(got, read.Records...)
	}
	if !slices.Equal(got, all.Records) {
		t.Errorf("%d records came back changed, or not at all", len(all.Records))
	}
}

func TestReplies(t *testing.T) {
	for text, want := range map[string]Reply{
		"1234 a800 0000 0000 0000 0001 00 0029 05a0 00000000 0008" + appleLease: {0x1234, wire.NoError, 2 * time.Hour},
		"1234 a805 0000 0000 0000 0000":                                         {0x1234, wire.Refused, 0},
	} {
		if got, err := ParseReply(unhex(text)); err != nil || got != want || !slices.Equal(want.Pack(), unhex(text)) {
			t.Errorf("%s: read as %+v, %v; packed as %x", text, got, err, want.Pack())
		}
	}
	if got, _ := ParseReply(unhex("1234 a800 0000 0000 0000 0000")); got.Lease != time.Hour {
		t.Errorf("a reply without a lease: %+v", got)
	}
	if _, err := ParseReply(unhex(appleMessage)); err == nil {
		t.Error("a request passed for a reply")
	}
}

func TestProxiesAreRankedByTheirNames(t *testing.T) {
	ours := Metrics{80, 35, 60, 70}.Instance("nas")
	if ours != "80-35-60-70.0 nas" {
		t.Errorf("our name is %q", ours)
	}
	best := []string{"20-99-99-99 Old", "70-35-60-63.1 Apple TV", "70-35-60-64", ours, "99-99-99-99.1 Last"}
	for i := range best[1:] {
		if Rank(best[i]) >= Rank(best[i+1]) {
			t.Errorf("%q is not before %q", best[i], best[i+1])
		}
	}
	for _, odd := range []string{"", "Proxy", "10-10-10", "1-10-10-10", "10-1x-10-10", "10 10-10-10", "10-10-10-1"} {
		if Rank(odd) <= Rank("99-99-99-99") {
			t.Errorf("%q is not last", odd)
		}
	}
}

func FuzzRegistration(f *testing.F) {
	f.Add(unhex(appleMessage))
	f.Add(Reply{ID: 1, Lease: time.Hour}.Pack())
	f.Fuzz(func(t *testing.T, msg []byte) {
		_, _ = ParseReply(msg)
		Rank(string(msg))
		r, err := ParseRegistration(msg)
		if err != nil {
			return
		}
		data, err := r.Pack()
		if err != nil {
			t.Fatal(err)
		}
		if again, err := ParseRegistration(data); err != nil || again.Owner != r.Owner || again.Lease != r.Lease || !slices.Equal(again.Records, r.Records) {
			t.Fatalf("%+v came back as %+v, %v", r, again, err)
		}
	})
}
