package resolved

import (
	"crypto/tls"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

func ourSite(t *testing.T, config string) *site {
	t.Parallel()
	return newSite(t, func(s *site) { s.startOurs(config) })
}

func TestLinkSettingsAreInForceByTheReplyAndGoWithTheLink(t *testing.T) {
	s := ourSite(t, "")
	s.ctl("dns eth1 @1")
	for range 3 { // into the stub's reply cache
		dnstest.Equal(t, "without a VPN", s.answer("db.corp.example"), "10.0.1.1")
	}
	s.ctl("domain eth3 ~corp.example", "dns eth3 @3")
	dnstest.Equal(t, "by the reply", s.answer("db.corp.example"), "10.0.1.3")
	dnstest.Equal(t, "another name", s.seenBy("other.example", dns.TypeA), "1")
	if explained := s.Dotlocal("explain", "db.corp.example").Stdout; !strings.Contains(explained, "upstream 203.0.113.1 (link eth3, set by ") || !strings.Contains(explained, "uid 0") {
		t.Errorf("explain does not name the link and the caller:\n%s", explained)
	}
	dnstest.Contains(t, s.Dotlocal("status").Stdout, "Link eth3, set by ")
	containers := s.ReadFile("/run/systemd/resolve/resolv.conf")
	if !strings.Contains(containers, "nameserver 198.51.100.1\n") || strings.Contains(containers, "203.0.113.1") {
		t.Errorf("containers get:\n%s", containers)
	}

	s.daemon.Kill()
	s.startOurs("")
	dnstest.Equal(t, "after a crash", s.answer("db.corp.example"), "10.0.1.3")

	s.servers[3].Handle(func(w dns.ResponseWriter, query *dns.Msg) {
		_ = w.WriteMsg(new(dns.Msg).SetRcode(query, dns.RcodeRefused))
	})
	dnstest.Equal(t, "other servers, while the VPN's fails", s.seenBy("new.corp.example", dns.TypeA), "")

	s.NICs[3].Delete()
	lab.Eventually(t, "the end of the route", func() bool { return !strings.Contains(s.ReadFile("/run/dotlocal/links.json"), "corp") })
	s.NICs[3].Create()
	dnstest.Equal(t, "on a new link of that name", s.answer("db.corp.example"), "10.0.1.1")
}

func TestLinksWithOneServerAddressAreToldApartOverEachTransport(t *testing.T) {
	certificate := dnstest.NewCertificate("dns.example")
	t.Parallel()
	s := newSite(t, func(s *site) {
		s.WriteFile("/run/ca.pem", certificate.PEM)
		s.startOurs("upstream.ca_file = '/run/ca.pem'\nupstream.servers = ['192.0.2.1']\nupstream.domains = ['~global']")
	})
	for _, server := range s.servers[2:] {
		secured := &dns.Server{
			Listener: tls.NewListener(server.Listen("tcp4", ":853"), &tls.Config{Certificates: []tls.Certificate{certificate.TLS}}),
			Handler:  dns.HandlerFunc(server.Answer),
		}
		go func() { _ = secured.ActivateAndServe() }() // ends with the listener
	}
	s.ctl("dns eth2 @2#dns.example", "domain eth2 ~www.example", "dns eth3 @3#dns.example", "domain eth3 ~corp.example")
	both := func() string { return s.answer("www.example") + " " + s.answer("db.corp.example") }
	for range 3 { // the sockets are used again, for other links
		s.ctl("flush-caches")
		dnstest.Equal(t, "over UDP", both(), "10.0.0.2 10.0.1.3")
		dnstest.Equal(t, "for a server of no link", s.seenBy("x.global", dns.TypeA), "0")
	}
	s.ctl("dnsovertls eth2 yes", "dnsovertls eth3 yes")
	dnstest.Equal(t, "over TLS", both(), "10.0.0.2 10.0.1.3")
	s.ctl("dns eth3 @3#wrong.example")
	dnstest.Equal(t, "in the clear, with the wrong name", s.seenBy("x.corp.example", dns.TypeA), "")
	dnstest.Equal(t, "with the wrong name", s.answer("db.corp.example"), "SERVFAIL")
	s.ctl("dnsovertls eth3 opportunistic", "dns eth1 @1", "dnsovertls eth1 opportunistic")
	dnstest.Equal(t, "opportunistic", s.answer("db.corp.example"), "10.0.1.3")
	dnstest.Equal(t, "opportunistic without port 853", s.seenBy("x.org", dns.TypeA), "01")
}

func TestProxyStubHasRoutesButNoMulticastOrSearch(t *testing.T) {
	s := ourSite(t, "")
	lab.NewHost(t, "printer", s.links[0]).StartPeer("printer.local. A 192.0.2.77")
	s.ctl("dns eth1 @1", "domain eth1 example")
	proxied := func(network, name string) string {
		reply, err := s.Exchange(network, "127.0.0.54:53", lab.Question(name, dns.TypeA))
		if err != nil {
			t.Fatal(err)
		}
		return fmt.Sprint(dns.RcodeToString[reply.Rcode], lab.Data(reply.Answer))
	}
	dnstest.Lines(t, "at the stub", []string{s.answer("printer.local"), s.answer("www")}, "192.0.2.77", "10.0.0.1")
	dnstest.Lines(t, "at the proxy",
		[]string{proxied("udp", "printer.local"), proxied("udp", "www"), proxied("tcp", "www.example"), proxied("udp", "localhost")},
		"NXDOMAIN[]", "NXDOMAIN[]", "NOERROR[10.0.0.1]", "NOERROR[127.0.0.1]")
}

func TestLinksMulticastModesAreObeyed(t *testing.T) {
	s := ourSite(t, "mdns.timeout = '300ms'")
	peer := lab.NewHost(t, "windows", s.links[1])
	peer.StartPeer("printer.local. A 198.51.100.77")
	peer.Start("llmnrd")
	peer.MustRun("ip", "route", "add", "224.0.0.0/4", "dev", "eth0")
	// A query from another port than 5353 is answered by unicast.
	answers := func(group string, name string, wait time.Duration) bool {
		conn := peer.ListenUDP("udp4", ":0")
		query := lab.Question(name, dns.TypeA)
		query.RecursionDesired = false
		return lab.Within(wait, func() bool {
			_, _ = conn.WriteToUDPAddrPort(lab.Pack(query), netip.MustParseAddrPort(group))
			_ = conn.SetReadDeadline(time.Now().Add(200 * time.Millisecond))
			_, err := conn.Read(make([]byte, 1500))
			return err == nil
		})
	}
	const mdns, llmnr, moment = "224.0.0.251:5353", "224.0.0.252:5355", 300 * time.Millisecond
	finds := func(name, addr string) {
		t.Helper()
		lab.Eventually(t, name, func() bool { return s.answer(name) == addr })
	}
	finds("printer.local", "198.51.100.77")
	s.ctl("mdns eth1 no")
	dnstest.Equal(t, "with no", s.answer("printer.local"), "NXDOMAIN")

	s.ctl("mdns eth1 yes", "llmnr eth1 yes", "mdns eth2 yes", "llmnr eth2 yes")
	finds("windows", peer.V4().String())
	dnstest.Equal(t, "answers with yes", answers(mdns, "laptop.local", lab.Patience) && answers(llmnr, "laptop", lab.Patience), true)

	s.ctl("mdns eth1 resolve", "llmnr eth1 resolve")
	finds("printer.local", "198.51.100.77")
	dnstest.Equal(t, "answers with resolve", answers(mdns, "laptop.local", moment) || answers(llmnr, "laptop", moment), false)

	s.ctl("revert eth1")
	finds("printer.local", "198.51.100.77")
	dnstest.Equal(t, "LLMNR after a revert", s.answer("windows"), "NXDOMAIN")
}

func TestNetworkdsLinksAreRoutedAndResolvectlReachesThem(t *testing.T) {
	if lab.Rootless() {
		lab.Unavailable(t, "systemd-networkd changes user, which takes real root")
	}
	s := ourSite(t, "mdns.timeout = '300ms'")
	lab.NewHost(t, "printer", s.links[1]).StartPeer("printer.local. A 198.51.100.77")
	s.MustRun("sh", "-c", "echo systemd-network:x:903:903::/:/bin/false >>/etc/passwd; echo systemd-network:x:903: >>/etc/group; mkdir -p /run/systemd")
	for link, lines := range map[int]string{1: "Domains=lan", 2: "DNSDefaultRoute=no\nMulticastDNS=no", 3: "Domains=~corp.example"} {
		s.WriteFile(fmt.Sprintf("/etc/systemd/network/eth%d.network", link),
			fmt.Sprintf("[Match]\nName=eth%d\n[Network]\nKeepConfiguration=yes\nDNS=%v\n%s\n", link, s.servers[link].V4(), lines))
	}
	s.Start("/usr/lib/systemd/systemd-networkd")
	n := 0
	await := func(suffix, servers string) {
		t.Helper()
		lab.Eventually(t, suffix+" at "+servers, func() bool {
			n++
			return s.seenBy(fmt.Sprintf("n%d.%s", n, suffix), dns.TypeA) == servers
		})
	}
	modes := func(want string) {
		t.Helper()
		lab.Eventually(t, "mDNS "+want, func() bool {
			var got []string
			for line := range strings.Lines(s.MustRun("resolvectl", "mdns")) {
				got = append(got, line[strings.LastIndex(line, " ")+1:len(line)-1])
			}
			return strings.Join(got, " ") == want
		})
	}
	await("corp.example", "3")
	await("org", "1")
	modes("resolve resolve resolve no resolve")
	lab.Eventually(t, ".local on a link that names no mode", func() bool { return s.answer("printer.local") == "198.51.100.77" })
	dnstest.Equal(t, "search list", s.searchList(), "lan")
	dnstest.Contains(t, s.Dotlocal("explain", "db.corp.example").Stdout, "link eth3, set by systemd-networkd")

	s.ctl("domain eth2 ~.", "mdns eth1 no", "mdns eth2 resolve")
	await("org", "2")
	modes("resolve resolve no resolve resolve")
	s.ctl("revert eth1", "revert eth2")
	await("org", "1")
	modes("resolve resolve resolve no resolve")
}

func TestManyLinksCanBeSetTheMomentTheyExist(t *testing.T) {
	const links, domains = 12, 70
	s := ourSite(t, "mdns.enabled = false")
	s.ctl("dns eth1 @1")
	type server struct {
		Family  int32
		Address []byte
	}
	type domain struct {
		Name      string
		RouteOnly bool
	}
	object := s.connect().Object(busName, managerPath)
	for n := range links {
		index := int32(1000 + n)
		s.MustRun("sh", "-ec", fmt.Sprintf(`ip link add vpn%d index %d up type veth peer name far%[1]d
			ip link set far%[1]d up; ip address add 10.9.%[1]d.2/24 dev vpn%[1]d`, n, index))
		var list []domain
		for d := range domains {
			list = append(list, domain{fmt.Sprintf("d%d.vpn%d.corp.example.", d, n), true})
		}
		must(t, object.Call(manager+".SetLinkDomains", 0, index, list).Err)
		must(t, object.Call(manager+".SetLinkDNS", 0, index, []server{{2, []byte{127, 0, 0, 1}}}).Err)
		// Nothing listens there, so a name that is routed fails, and reaches no other server.
		dnstest.Equal(t, "leaked to", s.seenBy(list[n%domains].Name, dns.TypeA), "")
	}
	dnstest.Equal(t, "another name", s.seenBy("x.corp.example", dns.TypeA), "1")
}
