package e2e

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// RFC 6762 section 6.7.
func TestLinkAnswersFollowTheLegacyUnicastRules(t *testing.T) {
	h := newHome(t).start("")
	h.peer.Handle(func(q lab.Query) {
		response := lab.Response("nas.local. 4500 A 192.0.2.5")
		response.Extra = lab.Response("nas.local. NSEC nas.local. A").Answer
		h.peer.Send(q.Group(), lab.Pack(response))
	})
	// The repeats come from the cache.
	for _, kind := range []uint16{dns.TypeA, dns.TypeA, dns.TypeAAAA, dns.TypeAAAA, dns.TypeANY, dns.TypeNSEC} {
		query := lab.Question("NaS.LoCaL", kind)
		reply := exchange(t, h.laptop, "udp", lab.StubAddress, query)
		if reply.Id != query.Id || reply.Question[0] != query.Question[0] || !reply.RecursionAvailable || reply.Rcode != dns.RcodeSuccess {
			t.Errorf("want NOERROR, RA, and the ID and question as asked:\n%v", reply)
		}
		for _, section := range [][]dns.RR{reply.Answer, reply.Ns, reply.Extra} {
			for _, record := range section {
				if header := record.Header(); header.Ttl > 10 || header.Class != dns.ClassINET || header.Rrtype == dns.TypeNSEC {
					t.Errorf("a record kept its mDNS form:\n%v", reply)
				}
			}
		}
		if kind == dns.TypeA {
			wantData(t, reply, "192.0.2.5")
		}
	}
}

func TestAnyRecordTypeComesFromTheLink(t *testing.T) {
	const instance = `Mr\.\ Tib\195\169r._ipp._tcp.local.`
	records := map[uint16]string{
		dns.TypePTR:   "_ipp._tcp.local. PTR " + instance,
		dns.TypeSRV:   instance + " SRV 0 0 631 nas.local.",
		dns.TypeTXT:   instance + ` TXT "rp=queue" "note=2nd floor"`,
		dns.TypeHINFO: `nas.local. HINFO "ARM" "Linux"`,
		65280:         `nas.local. TYPE65280 \# 3 c00c00`,
	}
	h := newHome(t, slices.Collect(maps.Values(records))...).start("")
	for kind, line := range records {
		want := lab.Records(line)[0]
		reply := h.laptop.Ask(want.Header().Name, kind)
		if len(reply.Answer) != 1 || !dns.IsDuplicate(reply.Answer[0], want) {
			t.Errorf("want %v, got:\n%v", want, reply)
		}
	}
}

func TestUnansweredServiceNameIsNODATA(t *testing.T) {
	newHome(t).start("").want("_absent._tcp.local", dns.TypePTR)
}

func TestOnlyLinkLocalAddressesCarryAScope(t *testing.T) {
	h := newHome(t, "nas.local. A 192.0.2.5", "nas.local. AAAA fe80::5", "nas.local. AAAA fd00::5", "tag.local. AAAA fe80::6")
	h.laptop.NICs[0].Delete() // The scope must not be right by luck.
	h.laptop.NICs[0].Create()
	h.start("").useModules(recommended)
	scope := fmt.Sprint("%", h.laptop.NICs[0].Index)
	h.getaddrinfo(anyFamily, "nas.local").want("192.0.2.5", "fd00::5")
	h.getaddrinfo(anyFamily, "tag.local").want("fe80::6" + scope)

	h.want("nas.local", dns.TypeAAAA, "fd00::5")
	h.want("tag.local", dns.TypeAAAA)
	h.want("tag.local", dns.TypeA)
}

func TestLargeAnswersAreTruncatedOverUDPAndWholeOverTCP(t *testing.T) {
	for _, name := range []string{"_ldap._tcp.example.com.", "big._ldap._tcp.local."} {
		t.Run(name, func(t *testing.T) {
			var records []string
			for i := range 60 {
				records = append(records, fmt.Sprintf("%s SRV 0 0 389 controller-%d.example.com.", name, i))
			}
			h := newHome(t, records...).start("")
			h.upstream.Set(records...)
			for _, size := range []int{dns.MinMsgSize, 700, 1232} {
				query := lab.Question(name, dns.TypeSRV)
				if size > dns.MinMsgSize {
					query.SetEdns0(uint16(size), false)
				}
				wire := rawExchange(t, h.laptop, lab.Pack(query))
				var reply dns.Msg
				if err := reply.Unpack(wire); err != nil || len(wire) > size || !reply.Truncated {
					t.Errorf("limit %d: got %d bytes, TC %v, error %v", size, len(wire), reply.Truncated, err)
				}
			}
			if reply := exchange(t, h.laptop, "tcp", lab.StubAddress, lab.Question(name, dns.TypeSRV)); len(reply.Answer) != 60 || reply.Truncated {
				t.Errorf("TCP gave %d records, TC %v; want all 60", len(reply.Answer), reply.Truncated)
			}
			if got := strings.Count(h.laptop.MustRun("dig", "+short", name, "SRV"), "controller"); got != 60 {
				t.Errorf("dig found %d records, want 60", got)
			}
		})
	}
}

func rawExchange(t *testing.T, from *lab.Host, query []byte) []byte {
	t.Helper()
	conn := from.ListenUDP("udp4", "127.0.0.1:0")
	_, err := conn.WriteTo(query, &net.UDPAddr{IP: net.IPv4(127, 0, 0, 53), Port: 53})
	reply := make([]byte, dns.MaxMsgSize)
	deadlineErr := conn.SetReadDeadline(time.Now().Add(lab.Patience))
	n, readErr := conn.Read(reply)
	if err := errors.Join(err, deadlineErr, readErr); err != nil {
		t.Fatal(err)
	}
	return reply[:n]
}

func TestUnusualButLegalNamesResolve(t *testing.T) {
	long := strings.Repeat("x", 63)
	h := newHome(t, "nas.local. A 192.0.2.5", "my_plug.local. A 192.0.2.5", "café.local. A 192.0.2.5", long+".local. A 192.0.2.5").start("")
	h.useModules("files mdns_minimal")
	for _, name := range []string{"NAS.LOCAL.", "my_plug.local", "café.local", long + ".local"} {
		h.want(name, dns.TypeA, "192.0.2.5")
		h.getaddrinfo(anyFamily, name).want("192.0.2.5")
	}
	h.wantMiss("CAFÉ.local") // Only ASCII letters fold.
}

func TestIllegalNamesFailCleanlyInNSS(t *testing.T) {
	h := newHome(t, "nas.local. A 192.0.2.5").start("")
	h.useModules("files mdns_minimal mdns")
	for _, name := range []string{strings.Repeat("x", 64) + ".local", "nas.local\nnas.local", "na\ns.local", "nas..local"} {
		h.getaddrinfo(anyFamily, name).wantError("EAI_NONAME")
	}
	h.wantNotOnLink(".")
	h.getaddrinfo(anyFamily, "nas.local").want("192.0.2.5")
}
