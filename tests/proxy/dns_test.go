package proxy_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// quiet waits until a device has stopped announcing, so that the proxy has to ask.
func quiet(t *testing.T, link *lab.Link) {
	recorder, seen, since := link.Record(), 0, time.Now()
	lab.Eventually(t, "the link to go quiet", func() bool {
		if n := len(recorder.Packets()); n != seen {
			seen, since = n, time.Now()
		}
		return time.Since(since) > 2500*time.Millisecond
	})
}

func TestAvahiPrinterIsFoundDirectlyAndThroughUnbound(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	c.device.StartAvahi(lab.Avahi{Services: []lab.Service{myPrinter}})
	c.proxy.WriteFile(lab.ConfigPath, strings.Replace(sample, `2.0/24"]`, `2.0/24", "2001:db8:1::/64"]`, 1))
	unbound := c.startResolver().String()
	quiet(t, c.building)
	c.proxy.StartDaemon("")

	c.expectDig(unbound, `building\0321.example.com.`, "b._dns-sd._udp.example.com", "PTR") // NSD folds it
	for _, via := range [][]string{{unbound}, {"192.0.2.1"}, {"192.0.2.1", "+tcp"}} {
		for want, question := range map[string][]string{
			`My\032Printer._ipp._tcp.Building\0321.example.com.`:                {browse, "PTR"},
			`_ipp._tcp.Building\0321.example.com.`:                              {"_services._dns-sd._udp." + zone, "PTR"},
			`"rp=queue" "adminurl=http://prnt.bldg-1.example.com./status.html"`: {instance, "TXT"},
			`Building\0321.example.com.`:                                        {"lb._dns-sd._udp.0.2.0.192.in-addr.arpa", "PTR"},

			"0 0 631 " + prnt: {instance, "SRV"},
			"192.0.2.2":       {prnt, "A"},
			"2001:db8:1::2":   {prnt, "AAAA"},
			prnt:              {"-x", "192.0.2.2"},
		} {
			c.expectDig(via[0], want, slices.Concat(via[1:], question)...)
		}
		c.expectDig(via[0], prnt, "-x", "2001:db8:1::2")
	}
}

func TestSeventyPrintersAreAllListed(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	var services []lab.Service
	var names []string
	for i := range 70 {
		s := lab.Service{Instance: fmt.Sprintf("Printer %02d", i), Type: "_ipp._tcp", Port: 631}
		for key := range 4 {
			s.TXT = append(s.TXT, fmt.Sprintf("k%d=%0171d", key, i)) // 175 bytes with its length
		}
		services, names = append(services, s), append(names, fmt.Sprintf(`Printer\032%02d._ipp._tcp.Building\0321.example.com.`+"\n", i))
	}
	c.device.StartAvahi(lab.Avahi{Services: services})
	c.certify()
	c.proxy.WriteFile(lab.ConfigPath, pushSample)
	unbound := c.startResolver().String()
	quiet(t, c.building)
	c.proxy.StartDaemon("")

	for _, server := range []string{unbound, "192.0.2.1"} {
		// On a starved machine Avahi may pause for longer than the proxy gathers.
		lab.Eventually(t, "the whole list from "+server, func() bool {
			got := c.dig(server, browse, "PTR")
			t.Logf("%s lists %d printers", server, len(got))
			return slices.Equal(got, names)
		})
	}
	for i, name := range names {
		reply := ask(t, c.client, proxyAddr, strings.TrimSpace(name), dns.TypeSRV)
		expect(t, reply, dns.RcodeSuccess, "0 0 631 "+prnt)
		reply, err := c.client.Exchange("tcp", proxyAddr, lab.Question(strings.TrimSpace(name), dns.TypeTXT))
		if err != nil || len(reply.Answer) != 1 || reply.Answer[0].Header().Rdlength != 700 ||
			!slices.Equal(slices.Sorted(slices.Values(reply.Answer[0].(*dns.TXT).Txt)), services[i].TXT) {
			t.Fatalf("TXT of %s: %v, %v", name, reply.Msg, err)
		}
	}
	watch := c.watch(unbound)
	for _, s := range services {
		watch.WaitFor(s.Instance)
	}
	// The list, each printer's SRV and TXT, and the host's addresses.
	watch.WaitUntil("all of them to be followed by DNS Push", func() bool { return c.pushStatus().Subscriptions == 1+2*70+2 })
}

func TestMissingNameIsNODATAAfterSixSeconds(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	c.proxy.StartDaemon(sample)
	unbound := c.startResolver().String()
	// Unbound sends no reply to a UDP query that has waited two seconds, so
	// this takes dig's second try.
	dig := c.client.Start("dig", "+tries=6", "@"+unbound, "nobody.bldg-1.example.com")
	reply := ask(t, c.client, proxyAddr, "nothing.bldg-1.example.com.", dns.TypeA)
	expect(t, reply, dns.RcodeSuccess)
	if len(reply.Ns) != 1 || reply.Ns[0].Header().Ttl != 10 || reply.Elapsed < 6*time.Second {
		t.Errorf("after %s: %s", reply.Elapsed, reply.Msg)
	}
	result := dig.Wait()
	if !strings.Contains(result.Stdout, "status: NOERROR") || !strings.Contains(result.Stdout, "ANSWER: 0, AUTHORITY: 1") {
		t.Error(result)
	}
	t.Logf("directly: %s; through Unbound: %s", reply.Elapsed, result.Elapsed)
}

func TestListenerServesOnlyItsZonesToItsClients(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	upstream := c.router.StartUpstream("www.example.org. A 203.0.113.80")
	c.proxy.SetResolvConf("nameserver " + c.router.V4().String())
	recorder := c.building.Record()
	c.proxy.StartDaemon(sample)

	expect(t, ask(t, c.client, proxyAddr, zone, dns.TypeNS), dns.RcodeSuccess, "proxy.example.com.")
	expect(t, ask(t, c.client, proxyAddr, "_dns-push-tls._tcp."+zone, dns.TypeSRV), dns.RcodeSuccess)
	for _, name := range []string{"www.example.org.", "prnt.local.", "example.com.", ".", "localhost.", "2.3.0.192.in-addr.arpa."} {
		expect(t, ask(t, c.client, proxyAddr, name, dns.TypeA), dns.RcodeRefused)
	}
	for _, stranger := range []*lab.Host{c.device, c.proxy} {
		expect(t, ask(t, stranger, proxyAddr, prnt, dns.TypeA), dns.RcodeRefused)
	}
	update := new(dns.Msg).SetUpdate(zone)
	update.Insert(lab.Records("x." + zone + " A 192.0.2.9"))
	for query, rcode := range map[*dns.Msg]int{new(dns.Msg).SetAxfr(zone): dns.RcodeRefused, update: dns.RcodeNotImplemented} {
		if reply, err := c.client.Exchange("tcp", proxyAddr, query); err != nil || reply.Rcode != rcode || len(reply.Answer) > 0 {
			t.Errorf("%v: %v, %v", query.Question, reply.Msg, err)
		}
	}
	if conn, err := c.client.Dial("tcp", pushAddr); err == nil {
		t.Errorf("DNS Push listens without a certificate: %v", conn.Close())
	}

	time.Sleep(2 * time.Second) // for anything that should not be sent
	if sent := recorder.Packets().From(c.proxy).Multicast(); len(sent) > 0 || len(upstream.Asked("example.org.")) > 0 {
		t.Errorf("the proxy sent %v, and forwarded %v", sent, upstream.Asked("."))
	}
}

func TestEachZoneShowsItsOwnLink(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	annex := lab.NewLink(t, lab.ThirdNet)
	nic := c.proxy.Join(annex)
	nic.Delete()
	c.device.StartPeer("prnt.local. A 192.0.2.2")
	other := lab.NewHost(t, "other", annex)
	other.StartPeer("prnt.local. A 203.0.113.2")
	c.proxy.StartDaemon(sample + `[[proxy]]
interface = "eth1"
listen = ["192.0.2.1", "[2001:db8:1::1]:53", "203.0.113.1"]
domain = "annex.example.com"
nameserver = "proxy.example.com"
allow = ["192.0.2.2", "203.0.113.2", "2001:db8:2::/64"]
`)
	const annexPrnt, overIPv6 = "prnt.annex.example.com.", "[2001:db8:1::1]:53"
	expect(t, ask(t, c.client, proxyAddr, prnt, dns.TypeA), dns.RcodeSuccess, "192.0.2.2")
	expect(t, ask(t, c.device, proxyAddr, annexPrnt, dns.TypeA), dns.RcodeServerFailure)
	if status := c.proxy.Dotlocal("status"); !strings.Contains(status.Stdout, "link is not up; annex.example.com") {
		t.Error(status)
	}

	nic.Create()
	lab.Eventually(t, "the new interface to be served", func() bool { return len(ask(t, c.device, proxyAddr, annexPrnt, dns.TypeA).Answer) > 0 })
	expect(t, ask(t, other, "203.0.113.1:53", "annex.example.com.", dns.TypeNS), dns.RcodeSuccess, "proxy.example.com.")
	expect(t, ask(t, c.client, overIPv6, annexPrnt, dns.TypeA), dns.RcodeSuccess, "203.0.113.2")
	expect(t, ask(t, c.client, proxyAddr, prnt, dns.TypeA), dns.RcodeSuccess, "192.0.2.2")
	// A shared listener shares neither allow lists nor the other listeners.
	expect(t, ask(t, c.client, proxyAddr, annexPrnt, dns.TypeA), dns.RcodeRefused)
	expect(t, ask(t, c.device, proxyAddr, prnt, dns.TypeA), dns.RcodeRefused)
	expect(t, ask(t, c.client, overIPv6, prnt, dns.TypeA), dns.RcodeRefused)
}

func TestBothFamiliesAreMerged(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	for i, h := range []*lab.Host{c.device, lab.NewHost(t, "six", c.building)} {
		peer := h.StartPeer(fmt.Sprintf("_ipp._tcp.local. PTR p%d._ipp._tcp.local.", i))
		peer.Handle(func(q lab.Query) {
			if q.From.Addr().Is4() == (i == 0) {
				peer.Answer(q)
			}
		})
	}
	c.proxy.StartDaemon(sample)
	lab.Eventually(t, "both printers", func() bool {
		return slices.Equal(lab.Data(ask(t, c.client, proxyAddr, browse, dns.TypePTR).Answer), []string{"p0." + browse, "p1." + browse})
	})
}

func TestReloadChangesTheProxyOrNothing(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	c.proxy.StartDaemon("\n")
	c.mustReload(sample)
	c.proxy.ListenUDP("udp4", "192.0.2.1:54")
	for config, reason := range map[string]string{
		strings.Replace(sample, "proxy.example", "ns.bldg-1.example", 1): "config.toml:7: proxy.nameserver: ns.bldg-1.example.com is inside",
		strings.Replace(sample, ":53", ":54", 1):                         "config.toml:3: proxy.listen: cannot listen on 192.0.2.1:54",
		sample + "tls_cert = '/etc/passwd'\ntls_key = '/etc/passwd'":     "config.toml:9: proxy.tls_cert: /etc/passwd and /etc/passwd are not a certificate",
		sample + "tls_cert = '/etc/passwd'\ntls_key = '/etc/none'":       "config.toml:10: proxy.tls_key: open /etc/none",
	} {
		if r := c.reload(config); r.Code == 0 || !strings.Contains(r.Stderr, reason) {
			t.Errorf("want %q: %s", reason, r)
		}
		expect(t, ask(t, c.client, proxyAddr, zone, dns.TypeNS), dns.RcodeSuccess, "proxy.example.com.")
	}
	c.mustReload(strings.Replace(sample, "198.51.100.0/24", "10.0.0.0/8", 1))
	expect(t, ask(t, c.client, proxyAddr, zone, dns.TypeNS), dns.RcodeRefused)
	c.mustReload("\n")
	c.proxy.ListenUDP("udp4", proxyAddr) // fails the test unless it is free
}

// peakMB returns the most memory that a process has had resident.
func peakMB(t *testing.T, p *lab.Process) int {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid()))
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kB int
	if _, err := fmt.Sscan(rest, &kB); err != nil {
		t.Fatal(err)
	}
	return kB >> 10
}

func checkMemory(t *testing.T, daemon *lab.Process) {
	peak := peakMB(t, daemon)
	t.Logf("peak memory: %d MB", peak)
	if ordinaryBuild := os.Getenv("DOTLOCAL_BINARY") == ""; ordinaryBuild && peak >= 64 {
		t.Errorf("the daemon grew to %d MB", peak)
	}
}

func TestFloodKeepsTheRateLimitAndSparesThisMachine(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	var own []string
	for i := range 10 {
		own = append(own, fmt.Sprintf("own%d.local. A 192.0.2.%d", i, 100+i))
	}
	c.device.StartPeer(own...)
	daemon := c.proxy.StartDaemon(sample)
	recorder := c.building.Record()
	conn, err := c.client.Dial("udp", proxyAddr)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()

	var flood sync.WaitGroup
	flood.Go(func() {
		for i := range 20000 {
			// Long names, so that few share a packet.
			_, _ = conn.Write(lab.Pack(lab.Question(fmt.Sprintf("%060d.%060d.bldg-1.example.com.", i, i), dns.TypeA)))
			if i%50 == 0 {
				time.Sleep(10 * time.Millisecond)
			}
		}
	})
	for i := range own {
		time.Sleep(400 * time.Millisecond)
		if reply := c.proxy.Ask(fmt.Sprintf("own%d.local.", i), dns.TypeA); len(reply.Answer) != 1 {
			t.Errorf("this machine's own lookup: %s", reply.Msg)
		}
	}
	flood.Wait()

	queries, busiest := recorder.Packets().From(c.proxy).Multicast(), 0
	for i, first := range queries {
		busiest = max(busiest, len(queries[i:].Where(func(p lab.Packet) bool { return p.At.Sub(first.At) < time.Second })))
	}
	t.Logf("%d queries on the link, at most %d in a second", len(queries), busiest)
	if busiest > 20 || len(queries) < 40 {
		t.Errorf("%d queries on the link, %d of them in one second", len(queries), busiest)
	}
	checkMemory(t, daemon)
}

func TestDomainEnumerationByMulticast(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	annex := lab.NewLink(t, lab.ThirdNet)
	c.proxy.Join(annex)
	here, elsewhere := c.building.Record(), annex.Record()
	peer := c.device.StartPeer()
	c.proxy.StartDaemon(sample + "multicast_enumeration = true\nbrowse_domains = ['Building 2.example.com']")
	quiet(t, c.building)
	before := len(here.Packets())
	answered := func(label string, ttl uint32) func() bool {
		return func() bool {
			return slices.ContainsFunc(here.Packets()[before:].From(c.proxy), func(p lab.Packet) bool {
				return slices.ContainsFunc(p.Msg.Answer, func(r dns.RR) bool {
					return r.String() == fmt.Sprintf("%s._dns-sd._udp.local.\t%d\tIN\tPTR\tBuilding\\ 2.example.com.", label, ttl)
				})
			})
		}
	}
	for _, label := range []string{"b", "db", "lb"} {
		peer.Send(lab.Group4, lab.Pack(&dns.Msg{Question: lab.Question(label+"._dns-sd._udp.local.", dns.TypePTR).Question}))
		lab.Eventually(t, "an answer for "+label, answered(label, 4500))
	}
	c.mustReload(sample)
	lab.Eventually(t, "a goodbye", answered("b", 0))
	if sent := elsewhere.Packets(); len(sent) > 0 {
		t.Errorf("on another link: %v", sent)
	}
}
