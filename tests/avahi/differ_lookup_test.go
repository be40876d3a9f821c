package avahi

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// Arguments, in the types that the interface wants.
const (
	anyIface, anyProto, ipv4, ipv6 = -1, -1, 0, 1

	noFlags, wideArea, multicast, noText, noAddress uint32 = 0, 1, 2, 4, 8
	classIN                                         uint16 = dns.ClassINET
)

func TestSameAnswersToGeneralCalls(t *testing.T) {
	differ(t, func(s *side) {
		c := s.start()
		for _, server := range []object{c.server(), c.server2()} {
			for _, method := range []string{"GetAPIVersion", "GetVersionString", "GetHostName", "GetHostNameFqdn", "GetDomainName", "GetState"} {
				server.call(method)
			}
		}
		server := c.server()
		cookie, _ := server.try("GetLocalServiceCookie")
		s.log.note("cookie: %T %t", cookie[0], cookie[0] != uint32(0))
		for _, index := range []int{-1, 0, 1, s.pc.NICs[0].Index, 999} {
			server.call("GetNetworkInterfaceNameByIndex", index)
		}
		for _, name := range []string{"lo", "eth0", "ETH0", "", strings.Repeat("e", 40)} {
			server.call("GetNetworkInterfaceIndexByName", name)
		}
		for _, name := range []string{
			"pc", "pc-2", "pc-9", "pc-09", "pc-", "-", "-1", "a-b-99", "pc.", "pc.local", "", ".", `a\.b`, `a\032b`, `a\`, "Büro", "A #2", "A #", "A #0",
			"A #1 #9", " #3", "A#2", strings.Repeat("x", 63), strings.Repeat("x", 64), strings.Repeat("ü", 31), strings.Repeat("x", 61) + "-9", strings.Repeat("x", 60) + " #9",
		} {
			server.call("GetAlternativeHostName", name)
			server.call("GetAlternativeServiceName", name)
		}
		server.call("org.freedesktop.DBus.Peer.Ping")
		server.call("NoSuchMethod")
		server.call("GetAlternativeHostName")
		server.call("GetAlternativeHostName", 1)
		server.call("ServiceBrowserNew", anyIface, anyProto, "_xy._tcp", "", 0)
		server.call("ServiceBrowserPrepare", anyIface, anyProto, "_xy._tcp", "", noFlags)
		object{c, "/", "NoSuchInterface"}.call("GetState")
		object{c, "/Client9/ServiceBrowser9", "ServiceBrowser"}.call("Free")
	})
}

// TestSameErrorsForBadArguments changes one argument at a time, and then two, since the
// order of the checks decides the error.
func TestSameErrorsForBadArguments(t *testing.T) {
	long := strings.Repeat("x", 64)
	var (
		iface    = []any{anyIface, -2, 0, 999}
		protocol = []any{anyProto, -2, 2, ipv6}
		flags    = []any{noFlags, wideArea | multicast, uint32(16), multicast, noText, noAddress | multicast}
		domain   = []any{"", "a..b", long, "local.", "LOCAL", `a\`, `\000`, `\200.local`, `\x`, ".local", "ü.local"}
		kind     = []any{"_xy._tcp", "x._tcp", "", "_xy", "_x._tcp", "_xy._sctp", "_xy._TCP.", "_ab._sub._xy._tcp", "_xy._tcp.local", "_xy.._tcp", "_" + long + "._tcp"}
		instance = []any{"A", long, "", "a.b\\", long[1:]}
		host     = []any{"a.local", "a", "", "a.local.", "192.0.2.9", "a..local", ".", "1.2.3", `a\.b`}
		address  = []any{"192.0.2.9", "a.local", "", "192.0.2", "192.0.2.09", "fe80::1%1", "2001:DB8::1", "::ffff:192.0.2.9", " 192.0.2.9"}
	)
	kinds := []struct {
		name string
		args [][]any
	}{
		{"DomainBrowser", [][]any{iface, protocol, domain, {0, 5, -1, 1, 4}, flags}},
		{"ServiceTypeBrowser", [][]any{iface, protocol, domain, flags}},
		{"ServiceBrowser", [][]any{iface, protocol, kind, domain, flags}},
		{"RecordBrowser", [][]any{iface, protocol, domain[1:], {classIN, uint16(255), uint16(3)}, {dns.TypeTXT, dns.TypeANY, uint16(0), dns.TypeOPT}, flags}},
		{"RecordBrowser", [][]any{iface, protocol, host, {classIN, uint16(255)}, {dns.TypeA, dns.TypeANY}, flags}},
		{"HostNameResolver", [][]any{iface, protocol, host, protocol, flags}},
		{"AddressResolver", [][]any{iface, protocol, address, flags}},
		{"ServiceResolver", [][]any{iface, protocol, instance, kind, domain, protocol, flags}},
	}
	differ(t, func(s *side) {
		c := s.start()
		for _, k := range kinds {
			try := func(choices map[int]int) {
				var args []any
				for i, values := range k.args {
					args = append(args, values[choices[i]])
				}
				prepared := c.server2().call(k.name+"Prepare", args...) != nil
				if subject, ok := strings.CutSuffix(k.name, "Resolver"); ok && !prepared {
					c.server().call("Resolve"+subject, args...)
				}
			}
			for i, values := range k.args {
				for choice := range values {
					try(map[int]int{i: choice})
				}
				for j := range i {
					try(map[int]int{i: 1, j: 1})
				}
			}
		}
	})
}

// interfacesOf lists the methods and signals of Avahi's interfaces on an object.
func interfacesOf(o object) (members []string) {
	o.t.Helper()
	body, text := o.try("org.freedesktop.DBus.Introspectable.Introspect")
	if body == nil {
		o.t.Fatalf("cannot introspect %s: %s", o.path, text)
	}
	for _, i := range lab.BusInterfaces(o.t, fmt.Sprint(body[0])) {
		// Avahi's Server2 takes New too, but does not say so.
		methods := slices.DeleteFunc(i.Methods, func(m lab.BusMember) bool {
			return strings.HasSuffix(i.Name, "2") && strings.HasSuffix(m.Name, "erNew")
		})
		for _, m := range slices.Concat(methods, i.Signals) {
			if strings.HasPrefix(i.Name, busName) {
				// Some of Avahi's signals say "out", which is the default.
				members = append(members, strings.ReplaceAll(fmt.Sprint(i.Name, ".", m.Name, m.Args), "out", ""))
			}
		}
	}
	slices.Sort(members)
	return members
}

func TestSameObjectsAndOwnership(t *testing.T) {
	differ(t, func(s *side) {
		c, stranger := s.start(), s.connect()
		s.log.lines = append(s.log.lines, interfacesOf(c.server())...)
		server := c.server2()
		for _, o := range []object{
			server.create("DomainBrowserPrepare", anyIface, anyProto, "", 0, noFlags),
			server.create("ServiceTypeBrowserPrepare", anyIface, anyProto, "", noFlags),
			server.create("ServiceBrowserPrepare", anyIface, anyProto, "_xy._tcp", "", noFlags),
			server.create("RecordBrowserPrepare", anyIface, anyProto, "a.local", classIN, dns.TypeTXT, noFlags),
			server.create("HostNameResolverPrepare", anyIface, anyProto, "a.local", anyProto, noFlags),
			server.create("AddressResolverPrepare", anyIface, anyProto, "192.0.2.9", noFlags),
			server.create("ServiceResolverPrepare", anyIface, anyProto, "A", "_xy._tcp", "", anyProto, noFlags),
		} {
			foreign := object{stranger, o.path, o.iface}
			s.log.lines = append(s.log.lines, interfacesOf(foreign)...)
			for _, method := range []string{"Start", "Free", "NoSuchMethod"} {
				foreign.call(method)
			}
			o.call("NoSuchMethod")
			o.noteSignals()
			o.call("Free")
			o.call("Free")
		}
		count, last := 0, ""
		for ; !strings.HasPrefix(last, busName); count++ {
			_, last = server.try("ServiceBrowserPrepare", anyIface, anyProto, "_xy._tcp", "", noFlags)
		}
		s.log.note("browser %d: %s", count, last)
		stranger.server2().call("ServiceBrowserPrepare", anyIface, anyProto, "_xy._tcp", "", noFlags)
	})
}

// device is what a scripted peer holds in the tests of browsing.
var device = []string{
	`_services._dns-sd._udp.local. 4500 PTR _ipp._tcp.local.`,
	`_ipp._tcp.local. 4500 PTR B\195\188ro\.\0321._ipp._tcp.local.`,
	`_color._sub._ipp._tcp.local. 4500 PTR B\195\188ro\.\0321._ipp._tcp.local.`,
	`B\195\188ro\.\0321._ipp._tcp.local. SRV 0 0 631 Printer.local.`,
	`B\195\188ro\.\0321._ipp._tcp.local. 4500 TXT "rp=queue" "" "bin=\000\255" "flag"`,
	`_ldap._tcp.local. SRV 0 0 389 Printer.local.`,
	`Printer.local. A 192.0.2.2`, `Printer.local. AAAA 2001:db8:1::2`,
	`2.2.0.192.in-addr.arpa. PTR Printer.local.`,
	`b._dns-sd._udp.local. PTR office.example.`,
}

const deviceInstance = "Büro. 1"

// startDevice starts a peer that answers for names however they are escaped.
func startDevice(h *lab.Host) *lab.Peer {
	return h.StartPeer(strings.Split(strings.ReplaceAll(strings.Join(device, "\n"), `\032`, `\ `), "\n")...)
}

func TestSameSignalsWhileBrowsing(t *testing.T) {
	differ(t, func(s *side) {
		peer, c := startDevice(s.other), s.start()
		server, eth0 := c.server(), s.pc.NICs[0].Index
		var browsers []object
		browse := func(method string, args ...any) object {
			browsers = append(browsers, server.create(method, args...))
			return browsers[len(browsers)-1]
		}
		allForNow := func() {
			for _, b := range browsers {
				b.await("AllForNow")
			}
			browsers = nil
		}
		var printers object
		for range 2 { // from the link, and from the cache
			printers = browse("ServiceBrowserNew", anyIface, anyProto, "_ipp._tcp", "", noFlags)
			browse("ServiceBrowserNew", eth0, ipv6, "_color._sub._ipp._tcp", "local.", multicast)
			browse("ServiceBrowserNew", anyIface, anyProto, "_none._tcp", "", noFlags)
			browse("ServiceTypeBrowserNew", anyIface, ipv4, "", noFlags)
			browse("DomainBrowserNew", anyIface, anyProto, "", 0, noFlags)
			browse("DomainBrowserNew", anyIface, anyProto, "", 2, noFlags)
			browse("RecordBrowserNew", anyIface, anyProto, `B\195\188ro\.\0321._ipp._tcp.local`, classIN, dns.TypeSRV, noFlags)
			browse("RecordBrowserNew", anyIface, anyProto, "printer.local", uint16(dns.ClassCHAOS), dns.TypeA, noFlags)
			browse("ServiceBrowserNew", 999, anyProto, "_ipp._tcp", "", noFlags)
			browse("ServiceBrowserNew", 0, anyProto, "_ipp._tcp", "", noFlags)
			allForNow()
		}
		prepared := c.server2().create("ServiceBrowserPrepare", anyIface, ipv4, "_ipp._tcp", "", noFlags)
		prepared.noteSignals()
		prepared.call("Start")
		prepared.await("AllForNow")
		prepared.call("Start")
		prepared.noteSignals()
		prepared.call("Free")

		peer.Announce("_ipp._tcp.local. 4500 PTR not-a-service.local.", "_ipp._tcp.local. 4500 PTR Late._ipp._tcp.local.")
		printers.awaitMany(2, "ItemNew")
		peer.Announce("_ipp._tcp.local. 0 PTR Late._ipp._tcp.local.")
		printers.awaitMany(2, "ItemRemove")
		s.pc.NICs[0].Down()
		printers.awaitMany(2, "ItemRemove")
		prepared.noteSignals()
	})
}

func TestSameResultsOfResolving(t *testing.T) {
	differ(t, func(s *side) {
		peer, c := startDevice(s.other), s.start()
		server, eth0 := c.server(), s.pc.NICs[0].Index
		missing := []object{
			server.create("HostNameResolverNew", anyIface, anyProto, "missing.local", anyProto, noFlags),
			server.create("HostNameResolverNew", 999, anyProto, "printer.local", anyProto, noFlags),
			server.create("AddressResolverNew", anyIface, anyProto, "192.0.2.77", noFlags),
			server.create("ServiceResolverNew", anyIface, anyProto, "Missing", "_ipp._tcp", "", anyProto, noFlags),
			server.create("ServiceResolverNew", anyIface, anyProto, "", "_ldap._tcp", "", anyProto, noFlags), // it has no TXT
		}
		for range 2 { // from the link, and from the cache
			server.call("ResolveAddress", eth0, ipv4, "192.0.2.2", noFlags)
			server.call("ResolveService", eth0, ipv4, deviceInstance, "_ipp._tcp.", "LOCAL", ipv4, noAddress)
		}
		// What is called cached in a result of several parts depends on their order of arrival.
		server.try("ResolveService", anyIface, ipv4, "", "_ldap._tcp", "", ipv4, noText)
		server.try("ResolveHostName", anyIface, ipv6, "printer.local", ipv6, noFlags)
		server.try("ResolveService", eth0, ipv6, deviceInstance, "_ipp._tcp", "", ipv6, noFlags)
		server.call("ResolveHostName", anyIface, ipv6, "Printer.local.", ipv6, noFlags)
		server.call("ResolveService", eth0, ipv6, deviceInstance, "_ipp._tcp", "", ipv6, noText)
		server.call("ResolveService", anyIface, ipv4, "", "_ldap._tcp", "", ipv4, noText)
		server.call("ResolveHostName", 1, ipv4, "pc.local", ipv4, noFlags)

		following := server.create("ServiceResolverNew", eth0, ipv4, deviceInstance, "_ipp._tcp", "", ipv4, noFlags)
		following.await("Found")
		server.call("ResolveHostName", anyIface, anyProto, "missing.local", anyProto, noFlags)
		for _, r := range missing {
			r.await("Failure")
		}
		peer.Set()
		peer.Announce("missing.local. A 192.0.2.77", `B\195\188ro\.\0321._ipp._tcp.local. 4500 TXT "rp=other"`)
		following.await("Found")
		late := missing[0].take(1, "Found")[0]
		s.log.note("found after its failure: %t", strings.Contains(late, `"192.0.2.77"`))
	})
}

func TestSameViewOfLocalServices(t *testing.T) {
	differ(t, func(s *side) {
		owner, stranger, eth0 := s.start(), s.connect(), s.pc.NICs[0].Index
		live := stranger.server().create("ServiceBrowserNew", anyIface, anyProto, "_ipp._tcp", "", noFlags)
		live.await("AllForNow")
		group := owner.server().create("EntryGroupNew")
		add := func(iface int, name, host string) {
			group.call("AddService", iface, anyProto, noFlags, name, "_ipp._tcp", "", host, uint16(631), [][]byte{[]byte("a=1"), []byte("b=2")})
		}
		add(anyIface, "Here", "")
		add(1, "USB", "")
		add(anyIface, "Elsewhere", "other.local")
		group.call("Commit")
		live.awaitMany(7, "ItemNew")
		// Avahi's announcement of it may not have come yet.
		stranger.server().create("RecordBrowserNew", anyIface, ipv4, "Here._ipp._tcp.local", classIN, dns.TypeTXT, noFlags).take(2, "ItemNew")
		for _, c := range []*client{owner, stranger} {
			server := c.server()
			server.create("ServiceBrowserNew", anyIface, anyProto, "_ipp._tcp", "", noFlags).await("AllForNow")
			server.create("RecordBrowserNew", anyIface, ipv4, "Here._ipp._tcp.local", classIN, dns.TypeTXT, noFlags).await("AllForNow")
			for _, args := range [][]any{{eth0, ipv4, "Here"}, {1, ipv4, "Here"}, {1, ipv4, "USB"}} {
				args = append(args, "_ipp._tcp", "", ipv4, noFlags)
				server.try("ResolveService", args...)
				server.call("ResolveService", args...)
			}
			server.try("ResolveAddress", eth0, ipv4, "192.0.2.1", multicast)
			server.call("ResolveAddress", eth0, ipv4, "192.0.2.1", multicast)
		}
		owner.leave()
		live.awaitMany(7, "ItemRemove")
	})
}

func TestSameResultsInAUnicastDomain(t *testing.T) {
	differ(t, func(s *side) {
		s.other.StartUpstream(
			"_services._dns-sd._udp.office.example. PTR _ipp._tcp.office.example.", "b._dns-sd._udp.office.example. PTR floor2.example.",
			"_ipp._tcp.office.example. PTR Laser._ipp._tcp.office.example.", `Laser._ipp._tcp.office.example. TXT "rp=laser"`,
			"Laser._ipp._tcp.office.example. SRV 0 0 631 laser.office.example.", "laser.office.example. A 198.51.100.7",
			"www.office.example. A 198.51.100.8", "7.100.51.198.in-addr.arpa. PTR laser.office.example.", `_scan._tcp.office.example. TXT "no pointer"`,
		)
		s.pc.SetResolvConf("nameserver "+s.other.V4().String(), "search office.example")
		server := s.start().server()
		server.create("ServiceBrowserNew", anyIface, anyProto, "_ipp._tcp", "office.example", noFlags).await("AllForNow")
		server.create("ServiceTypeBrowserNew", 1, ipv6, "office.example", wideArea).await("AllForNow")
		server.create("DomainBrowserNew", anyIface, anyProto, "office.example", 0, noFlags).await("AllForNow")
		server.create("RecordBrowserNew", anyIface, anyProto, "www.office.example", classIN, dns.TypeA, noFlags).await("AllForNow")
		server.create("ServiceBrowserNew", anyIface, anyProto, "_none._tcp", "office.example", noFlags).await("Failure")
		server.create("ServiceBrowserNew", anyIface, anyProto, "_scan._tcp", "office.example", noFlags).await("Failure")
		server.call("ResolveService", anyIface, anyProto, "Laser", "_ipp._tcp", "office.example", ipv4, noFlags)
		server.call("ResolveService", anyIface, anyProto, "Missing", "_ipp._tcp", "office.example", anyProto, noFlags)
		server.call("ResolveAddress", anyIface, anyProto, "198.51.100.7", noFlags)
		server.call("ResolveAddress", anyIface, anyProto, "198.51.100.9", wideArea)
		server.call("ResolveHostName", anyIface, anyProto, "missing.office.example", ipv4, noFlags)
		server.call("ResolveHostName", anyIface, anyProto, "laser.office.example", ipv6, noFlags)
	})
}
