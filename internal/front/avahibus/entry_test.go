package avahibus

import (
	"math/rand/v2"
	"testing"

	"dotlocal/internal/dns/wire"
)

// A client's bytes go into packets beside the host's records, and must not spoil them.
func TestAcceptedRDataComesBackFromAPacket(t *testing.T) {
	t.Parallel()
	random, name := rand.New(rand.NewPCG(1, 2)), wire.MustName("a.local")
	pieces := []string{"\x00", "\x01a", "\x05local", "\xc0\x00", "\xc0\x0c", "\x00\x01", "\x40", "\xff\xff\xff\xff"}
	accepted := 0
	for range 20_000 {
		var data []byte
		for range random.IntN(7) {
			data = append(data, pieces[random.IntN(len(pieces))]...)
		}
		r := wire.Record{Name: name, Type: wire.Type(1 + random.IntN(int(wire.TypeOPT)-1)), Class: wire.ClassIN, TTL: 1}
		var ok bool
		r.Data, ok = parseRData(r.Type, data)
		if !ok {
			continue
		}
		accepted++
		b := wire.NewMulticastBuilder(wire.Header{Flags: wire.QR}, 512)
		b.Add(wire.Answer, r, r)
		if m, broken, _ := wire.ParseMulticast(b.Finish()); broken > 0 || len(m.Answers) != 2 || m.Answers[1] != r {
			t.Fatalf("%s with %q comes back as %v", r.Type, data, m.Answers)
		}
	}
	if accepted < 1000 {
		t.Errorf("only %d records were accepted", accepted)
	}
}
