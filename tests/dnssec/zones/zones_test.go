package zones

import (
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.Main(m, lab.Peers, Packages) }

func TestUnboundSeesTheZonesAsTheyAreMeant(t *testing.T) {
	const www = "www A 192.0.2.80"
	lan := lab.NewLink(t, lab.IPv4Only)
	server, judge := lab.NewHost(t, "server", lan), lab.NewHost(t, "judge", lan)
	tree := Sign(t, server,
		Zone{Name: "test.", Records: www, BIND: true, NSEC3: true, OptOut: true},
		Zone{Name: "sound.test.", Records: www},
		Zone{Name: "plain.test.", Records: www, Unsigned: true},
		Zone{Name: "spoilt.test.", Records: www, Damage: Spoil("", dns.TypeA)})
	tree.Serve(server)
	tree.StartValidator(judge, server, "")
	for name, want := range map[string]struct {
		rcode int
		ad    bool
	}{"www.test.": {ad: true}, "www.sound.test.": {ad: true}, "www.plain.test.": {}, "www.spoilt.test.": {rcode: dns.RcodeServerFailure}} {
		reply, err := judge.Exchange("udp", judge.Addr().String()+":53", lab.Question(name, dns.TypeA).SetEdns0(1232, true))
		if err != nil || reply.Rcode != want.rcode || reply.AuthenticatedData != want.ad {
			t.Errorf("%s: got %v, %v", name, reply.Msg, err)
		}
	}
}
