package transport

import (
	"bytes"
	"math"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

func agingReply() []byte {
	m := lab.Question("www.example", dns.TypeA)
	m.Answer = lab.Records("www.example. 600 CNAME a.example.", "a.example. 10 CNAME b.example.")
	m.Ns = lab.Records("example. 3600 SOA ns.example. admin.example. 1 1 1 1 300")
	return lab.Pack(m.SetEdns0(1232, true))
}

func TestAgeIsTakenOffTTLs(t *testing.T) {
	msg := agingReply()
	ageRecords(msg, 250)
	m := dnstest.Unpack(t, msg)
	dnstest.Equal(t, "TTLs", []uint32{m.Answer[0].Header().Ttl, m.Answer[1].Header().Ttl, m.Ns[0].Header().Ttl}, []uint32{350, 0, 50})
	dnstest.Equal(t, "DO", m.IsEdns0().Do(), true)

	for text, want := range map[string]uint32{"": 0, "7": 7, "7 , 9": 7, "-7": 0, "soon": 0, "1.5": 0, "99999999999999999999": math.MaxUint32} {
		dnstest.Equal(t, "Age: "+text, parseAge(text), want)
	}
}

func FuzzAgeRecords(f *testing.F) {
	f.Add(agingReply(), uint32(250))
	f.Fuzz(func(t *testing.T, msg []byte, age uint32) {
		if len(msg) < wire.HeaderLen {
			return
		}
		aged := bytes.Clone(msg)
		ageRecords(aged, age)
		if !bytes.Equal(aged[:wire.HeaderLen], msg[:wire.HeaderLen]) || bytes.Compare(aged, msg) > 0 {
			t.Errorf("%x became %x", msg, aged)
		}
	})
}
