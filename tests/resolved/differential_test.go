package resolved

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/godbus/dbus/v5"
	"github.com/google/go-cmp/cmp"
	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// The flags of a request.
const (
	onlyDNS, onlyLLMNR, onlyMDNS        uint64 = 1, 1<<1 | 1<<2, 1<<3 | 1<<4
	noCNAME, noTXT, noAddress, noSearch uint64 = 1 << 5, 1 << 6, 1 << 7, 1 << 8
	noValidate, noSynthesize, noCache   uint64 = 1 << 10, 1 << 11, 1 << 12
	noZone, noTrustAnchor, noNetwork    uint64 = 1 << 13, 1 << 14, 1 << 15
	noFlags, reservedFlag, unknownFlag  uint64 = 0, 1 << 16, 1 << 40
)

// A pair gives the same calls to systemd-resolved and to dotlocal.
type pair struct {
	*testing.T
	theirs, ours       *laptop
	theirConn, ourConn *dbus.Conn
}

func newPair(n *network, theirs *laptop) *pair {
	p := &pair{T: n.t, theirs: theirs, ours: n.withDotlocal("[mdns]\nenabled = false\n")}
	p.theirConn, p.ourConn = p.theirs.connect(), p.ours.connect()
	if index := p.ours.NICs[1].Index; index != int(eth1) {
		p.Fatalf("eth1 has index %d", index)
	}
	return p
}

func (p *pair) at(path dbus.ObjectPath, method string, args ...any) {
	p.Helper()
	if want, got := call(p.theirConn, path, method, args...), call(p.ourConn, path, method, args...); got != want {
		p.Errorf("%s %s %.200s:\ndotlocal %.300s\nresolved %.300s", path[len(managerPath):], method, describe(args), got, want)
	}
}

func (p *pair) call(method string, args ...any) {
	p.Helper()
	p.at(managerPath, method, args...)
}

// fresh is call after a flush, so that both tell the same of their caches.
func (p *pair) fresh(method string, args ...any) {
	p.Helper()
	p.call("FlushCaches")
	p.call(method, args...)
}

func (p *pair) varlink(method, parameters string) {
	p.Helper()
	p.call("FlushCaches")
	if want, got := p.theirs.varlink(method, parameters).String(), p.ours.varlink(method, parameters).String(); got != want {
		p.Errorf("%s %s:\ndotlocal %s\nresolved %s", method, parameters, got, want)
	}
}

// settings compares the properties that the setters change. Of LLMNR resolved 252 tells
// the link's wish rather than what is in effect.
func (p *pair) settings() {
	p.Helper()
	for _, name := range []string{"DNS", "DNSEx", "Domains"} {
		p.call(properties+".Get", manager, name)
	}
	for _, name := range strings.Fields("DNS DNSEx Domains MulticastDNS DNSOverTLS DNSSEC DNSSECNegativeTrustAnchors ScopesMask") {
		p.at(linkPath(eth1), properties+".Get", busName+".Link", name)
	}
}

func TestSettersAgreeWithResolved(t *testing.T) {
	n := newNetwork(t)
	compareSetters(newPair(n, n.withResolved()))
}

func compareSetters(p *pair) {
	for _, path := range []dbus.ObjectPath{managerPath, linkPath(eth0)} {
		want := members(p, p.theirConn, path)
		if diff := cmp.Diff(want, members(p, p.ourConn, path)); diff != "" || len(want) < 20 {
			p.Errorf("%s (-resolved +dotlocal):\n%s", path, diff)
		}
	}
	for _, name := range strings.Fields(`LLMNR MulticastDNS DNSOverTLS DNSSEC DNSSECSupported DNSSECStatistics FallbackDNS
		FallbackDNSEx CurrentDNSServer CurrentDNSServerEx LLMNRHostname DNSStubListener ResolvConfMode Absent`) {
		p.call(properties+".Get", manager, name)
	}
	p.call(properties+".Set", manager, "DNSSEC", dbus.MakeVariant("yes"))
	p.call("Absent")
	p.call("SetLinkDNS", eth1)
	p.call("SetLinkLLMNR", uint32(eth1), "no")
	p.call("ResetStatistics")
	p.call("ResetServerFeatures")

	calls := [][]any{
		{"DNS", servers("198.51.100.1", "2001:db8:2::1", "198.51.100.1", "fe80::1")},
		{"DNS", servers("198.51.100.2", "0.0.0.0")},
		{"DNS", servers("127.0.0.53")},
		{"DNS", servers("127.0.0.54")},
		{"DNS", servers("::")},
		{"DNS", []server{{inet, raw("2001:db8::1")}}},
		{"DNS", []server{{inet6, raw("192.0.2.1")}}},
		{"DNS", []server{{inet, nil}}},
		{"DNS", []server{{unspec, raw("192.0.2.1")}}},
		{"DNS", []server{}},
		{"DNSEx", []serverEx{{inet, raw("198.51.100.1"), 5353, ""}, {inet, raw("198.51.100.1"), 853, "dns.example"}, {inet, raw("198.51.100.2"), 53, ""}}},
		{"Domains", []domain{{"corp.example.", false}, {"10.in-addr.arpa", true}, {".", true}, {"CORP.example", true}}},
		{"Domains", []domain{{"a.example", false}, {".", false}}},
		{"Domains", []domain{{"", false}}},
		{"Domains", []domain{{"a..example", false}}},
		{"Domains", []domain{{"a\nb.example", false}}},
		{"Domains", []domain{{strings.Repeat("a", 64), true}}},
		{"Domains", []domain{{"", true}, {`a\.b.example`, false}, {"_x y.example", true}, {"~odd.example", false}}},
		{"Domains", []domain{}},
		{"LLMNR", "no"}, {"LLMNR", "sometimes"}, {"LLMNR", "opportunistic"}, {"LLMNR", ""},
		{"MulticastDNS", "false"}, {"MulticastDNS", "no "}, {"MulticastDNS", ""},
		{"DNSOverTLS", "yes"}, {"DNSOverTLS", "resolve"}, {"DNSOverTLS", "opportunistic"}, {"DNSOverTLS", ""},
		{"DNSSEC", "true"}, {"DNSSEC", "allow-downgrade"}, {"DNSSEC", "off"}, {"DNSSEC", "opportunistic"}, {"DNSSEC", ""},
		{"DNSSECNegativeTrustAnchors", []string{"corp.example", "lan", "lan"}},
		{"DNSSECNegativeTrustAnchors", []string{"a..example"}},
		{"DefaultRoute", false},
	}
	for _, c := range calls {
		p.call("SetLink"+c[0].(string), eth1, c[1])
		p.settings()
		for _, index := range []int32{-1, anyLink, loopback, noLink} {
			p.call("SetLink"+c[0].(string), index, c[1])
		}
	}
	p.at(linkPath(eth1), properties+".Get", busName+".Link", "DefaultRoute")
	for _, index := range []int32{-1, anyLink, loopback, eth1, noLink} {
		p.call("GetLink", index)
		p.call("RevertLink", index)
	}
	p.settings()
	for _, c := range calls {
		p.at(linkPath(eth1), "Set"+c[0].(string), c[1])
		p.settings()
	}
	for _, index := range []int32{anyLink, loopback, eth1, noLink} {
		p.at(linkPath(index), "Revert")
	}
	p.settings()
}

// newLookupPair has a server with records of all kinds, and a VPN for corp.example.
func newLookupPair(n *network, theirs *laptop) *pair {
	n.lanServer.Set(slices.Concat(lanRecords, []string{
		"both.example. 60 A 192.0.2.10", "both.example. 60 A 192.0.2.11", "both.example. 60 AAAA 2001:db8::10",
		"alias.example. 60 CNAME both.example.", "far.example. 60 CNAME wiki.corp.example.", "lost.example. 60 CNAME absent.example.",
		"ping.example. 60 CNAME pong.example.", "pong.example. 60 CNAME ping.example.",
		"mail.example. 60 MX 10 both.example.", `mail.example. 60 TXT "one" "two"`, `a\.b\032c.example. 60 A 192.0.2.12`,
		"10.113.0.203.in-addr.arpa. 60 PTR both.example.", "10.113.0.203.in-addr.arpa. 60 PTR www.example.",
		"_sip._udp.example. 60 SRV 1 2 5060 both.example.", "_sip._udp.example. 60 SRV 3 4 5061 www.example.",
		"_sip._udp.example. 60 SRV 5 6 5062 absent.example.", "_none._tcp.example. 60 SRV 0 0 0 .",
		"_lost._tcp.example. 60 SRV 0 0 1 absent.example.",
		`Big\.One._ipp._tcp.example. 60 SRV 0 0 631 www.example.`, `Big\.One._ipp._tcp.example. 60 TXT "a=1" "" "b=\255\""`,
	})...)
	n.lanServer.Handle(func(w dns.ResponseWriter, query *dns.Msg) {
		q := query.Question[0]
		alias := map[string]string{"alias": "both", "far": "wiki.corp", "lost": "absent", "ping": "pong", "pong": "ping"}[strings.TrimSuffix(q.Name, ".example.")]
		reply := new(dns.Msg).SetReply(query)
		reply.SetEdns0(dns.DefaultMsgSize, false)
		switch {
		case q.Name == "refused.example.":
			reply.Rcode = dns.RcodeRefused
		case alias != "": // as a server that does not recurse
			reply.Answer = lab.Records(q.Name + " 60 CNAME " + alias + ".example.")
		default:
			n.lanServer.Answer(w, query)
			return
		}
		_ = w.WriteMsg(reply)
	})
	p := newPair(n, theirs)
	p.call("ResolveHostname", anyLink, "www.example", unspec, noFlags) // with no server
	p.call("SetLinkDNS", eth0, servers("192.0.2.1"))
	p.call("SetLinkDomains", eth0, []domain{{"home.example", false}})
	p.call("SetLinkDNS", eth1, servers("198.51.100.1"))
	p.call("SetLinkDomains", eth1, []domain{{"corp.example", true}})
	return p
}

func TestLookupsAgreeWithResolved(t *testing.T) {
	n := newNetwork(t)
	compareLookups(newLookupPair(n, n.withResolved()))
}

func compareLookups(p *pair) {
	for _, name := range []string{
		"www.example", "www.example.", "both.example", "alias.example", "far.example", "lost.example", "ping.example", "mail.example",
		"absent.example", "refused.example", "wiki.corp.example", "nas", `a\.b c.example`, "printer.local", "x.invalid",
		"192.0.2.7", "2001:DB8:0::7", "::ffff:192.0.2.7", "fe80::7", "fe80::7%3", "fe80::7%eth1", "192.0.2.7%3",
		"a..example", "a\tb.example", strings.Repeat("a", 64) + ".example", strings.Repeat("a.", 128),
	} {
		for _, family := range []int32{unspec, inet, inet6} {
			p.fresh("ResolveHostname", anyLink, name, family, noFlags)
		}
		p.varlink("ResolveHostname", `"name":`+quote(name))
	}
	for _, name := range []string{"www.example", "wiki.corp.example", "alias.example", "fe80::7%3"} {
		for _, index := range []int32{-1, eth0, eth1, noLink} {
			p.fresh("ResolveHostname", index, name, inet, noFlags)
		}
		for _, flags := range []uint64{
			onlyDNS, noCNAME, noTXT, noSearch, noValidate, noSynthesize, noCache, noZone | noTrustAnchor, noNetwork, reservedFlag, unknownFlag,
		} {
			p.fresh("ResolveHostname", anyLink, name, unspec, flags)
		}
	}
	p.fresh("ResolveHostname", anyLink, "www.example", int32(7), noFlags)
	for _, flags := range []uint64{noFlags, noFlags, noNetwork, noCache, noCache | noNetwork, onlyMDNS, onlyLLMNR} {
		p.call("ResolveHostname", anyLink, "www.example", inet, flags)
	}

	for _, addr := range slices.Concat(servers("203.0.113.10", "203.0.113.11", "2001:db8::10"), []server{{inet, nil}, {inet6, raw("192.0.2.1")}, {unspec, nil}}) {
		p.fresh("ResolveAddress", anyLink, addr.Family, addr.Address, noFlags)
	}
	p.fresh("ResolveAddress", anyLink, inet, raw("203.0.113.10"), noSearch)
	p.fresh("ResolveAddress", int32(-1), inet, raw("203.0.113.10"), noFlags)
	for _, parameters := range []string{`"family":2,"address":[203,0,113,10]`, `"family":2,"address":[203,0,113,11],"flags":0`} {
		p.varlink("ResolveAddress", parameters)
	}

	for _, name := range []string{"mail.example", "alias.example", "absent.example", "a..example"} {
		for _, t := range []uint16{dns.TypeA, dns.TypeMX, dns.TypeTXT, dns.TypeCNAME, 65280, 0, dns.TypeOPT, dns.TypeRRSIG, dns.TypeAXFR, dns.TypeMB} {
			p.fresh("ResolveRecord", anyLink, name, uint16(dns.ClassINET), t, noFlags)
		}
	}
	p.fresh("ResolveRecord", anyLink, "mail.example", uint16(dns.ClassCHAOS), dns.TypeTXT, noFlags)

	for _, service := range services {
		for _, flags := range []uint64{noFlags, noTXT, noAddress, noSearch} {
			p.fresh("ResolveService", anyLink, service[0], service[1], service[2], unspec, flags)
		}
	}
	p.fresh("ResolveService", anyLink, "", "_sip._udp", "example", inet6, noFlags)
}

// services are a name, a type and a domain.
var services = [][3]string{
	{"Big.One", "_ipp._tcp", "example"}, {"", "", `Big\.One._ipp._tcp.example`}, {"", "_sip._udp", "example."},
	{"", "_none._tcp", "example"}, {"", "_lost._tcp", "example"}, {"", "_absent._tcp", "example"}, {"", "", "www.example"},
	{"Big.One", "", "example"}, {"", "_ipp", "example"}, {"", "ipp._tcp", "example"}, {"", "_a._b._c", "example"},
	{"a\nb", "_ipp._tcp", "example"}, {strings.Repeat("a", 64), "_ipp._tcp", "example"}, {"", "_ipp._tcp", "a..example"},
}

func quote(text string) string {
	quoted, _ := json.Marshal(text)
	return string(quoted)
}
