package push

import (
	"fmt"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/dso"
	"dotlocal/internal/dns/wire"
)

func TestPackedChangesAreCompressedAndReadByAnotherParser(t *testing.T) {
	var got, want []string
	var packed, plain, messages int
	p := packer{send: func(msg []byte) error {
		m, err := dso.Parse(msg)
		if err != nil || len(m.TLVs) != 1 || m.TLVs[0].Type != dso.Push || len(msg) > dso.MaxMessage {
			t.Fatalf("a message of %d bytes and %d TLVs: %v", len(msg), len(m.TLVs), err)
		}
		packed, messages = packed+len(msg), messages+1
		for off := dso.PrimaryOffset; off < len(msg); {
			rr, next, err := dns.UnpackRR(msg, off)
			if err != nil {
				t.Fatal(err)
			}
			got, off = append(got, rr.String()), next
		}
		return nil
	}}
	service := wire.MustName("_ipp._tcp.example.com")
	for i := range 1000 {
		name, host := wire.MustName(fmt.Sprint("printer", i, ".", service)), wire.MustName(fmt.Sprint("host", i, ".example.com"))
		srv := wire.NewSRV(name, 120, wire.SRV{Port: 631, Target: host})
		srv.Flush = true
		want = append(want, fmt.Sprint(service, "\t120\tIN\tPTR\t", name), fmt.Sprint(name, "\t120\tIN\tSRV\t0 0 631 ", host))
		for _, r := range []wire.Record{wire.NewPointer(service, wire.TypePTR, 120, name), srv} {
			plain += r.Len()
			if err := p.add(r); err != nil {
				t.Fatal(err)
			}
		}
	}
	if err := p.flush(); err != nil || !slices.Equal(got, want) {
		t.Errorf("%v: got %d changes, want %d; the first is %q", err, len(got), len(want), got[0])
	}
	if messages < 2 || packed > plain/2 {
		t.Errorf("%d bytes became %d, in %d messages", plain, packed, messages)
	}
}
