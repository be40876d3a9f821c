package avahi

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

const dnssdBackend = "/usr/lib/cups/backend-available/dnssd"

// wantOutput runs a program until it prints all of parts. It lists what has answered
// within a second or so, which on a busy machine may be nothing.
func wantOutput(t *testing.T, h *lab.Host, args []string, parts ...string) {
	t.Helper()
	var result lab.Result
	if !lab.Within(lab.Patience, func() bool {
		result = h.Run(args...)
		return result.Code == 0 && !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(result.Stdout, part) })
	}) {
		t.Errorf("want %q from %s", parts, result)
	}
}

func TestDebiansProgramsFindAvahisServicesWithTheResponderOff(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	pc, printer := lab.NewHost(t, "pc", lan), lab.NewHost(t, "printer", lan)
	startDotlocal(pc, browsing)
	printer.StartAvahi(lab.Avahi{Services: []lab.Service{
		{Instance: "Büro 1.2", Type: "_ipp._tcp", Port: 631, TXT: []string{"rp=queue", "ty=Acme Laser", "pdl=application/pdf"}},
		{Instance: "Flatbed", Type: "_uscan._tcp", Port: 8080, TXT: []string{"rs=eSCL", "ty=Acme Flatbed", "UUID=3f1c2b1e-5c1a-4a57-9d55-0a6c1e0f7b21"}},
	}})
	pc.Install("testdata/browse.py", "/run/browse.py")
	for name, c := range map[string]struct{ args, want []string }{
		"avahi-browse": {[]string{"avahi-browse", "-artpk"}, []string{
			`=;eth0;IPv4;B\195\188ro\0321\.2;_ipp._tcp;local;printer.local;192.0.2.2;631;"pdl=application/pdf" "ty=Acme Laser" "rp=queue"`,
			`=;eth0;IPv6;Flatbed;_uscan._tcp;local;printer.local;2001:db8:1::2;8080;`,
		}},
		"avahi-resolve -4n": {[]string{"avahi-resolve", "-4n", "printer.local"}, []string{"printer.local\t192.0.2.2"}},
		"avahi-resolve -6n": {[]string{"avahi-resolve", "-6n", "printer.local"}, []string{"printer.local\t2001:db8:1::2"}},
		"avahi-resolve -a":  {[]string{"avahi-resolve", "-a", "192.0.2.2", "2001:db8:1::2"}, []string{"192.0.2.2\tprinter.local", "::2\tprinter.local"}},
		"its own name":      {[]string{"avahi-resolve", "-4n", "pc.local"}, []string{"pc.local\t192.0.2.1"}},
		"ippfind":           {[]string{"ippfind", "-T", "2", "_ipp._tcp"}, []string{"ipp://printer.local:631/queue"}},
		"dnssd backend":     {[]string{dnssdBackend}, []string{"network dnssd://B%C3%BCro%201.2._ipp._tcp.local/"}},
		"airscan-discover":  {[]string{"airscan-discover"}, []string{"Flatbed = http://192.0.2.2:8080/eSCL/, eSCL"}},
		"python3-avahi and libdns_sd": {[]string{lab.Python, "/run/browse.py", "Büro 1.2"}, []string{
			"avahi: printer.local 192.0.2.2 631 ['pdl=application/pdf', 'rp=queue', 'ty=Acme Laser']",
			"avahi: org.freedesktop.Avahi.InvalidHostNameError",
			"dns_sd: Büro 1.2 _ipp._tcp. local.", "dns_sd: printer.local. 631 True", "dns_sd: 192.0.2.2",
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			wantOutput(t, pc, c.args, c.want...)
		})
	}
}

func TestADiscoveryProxysPrinterAppearsInCUPS(t *testing.T) {
	t.Parallel()
	floor, office := lab.NewLink(t, lab.IPv4Only), lab.NewLink(t, lab.Subnets{V4: lab.SecondNet.V4})
	proxy, printer, pc := lab.NewHost(t, "proxy", floor, office), lab.NewHost(t, "printer", floor), lab.NewHost(t, "pc", office)
	printer.StartAvahi(lab.Avahi{Services: []lab.Service{{Instance: "Laser", Type: "_ipp._tcp", Port: 631, TXT: []string{"rp=queue", "ty=Acme Laser"}}}})
	proxy.StartDaemon(fmt.Sprintf(`[[proxy]]
interface = "eth0"
domain = "floor.example"
nameserver = "proxy.example"
allow = ["198.51.100.0/24"]
listen = ["%s:53"]
`, proxy.NICs[1].V4))
	pc.SetResolvConf("search floor.example")
	startDotlocal(pc, browsing+fmt.Sprintf("[upstream]\nservers = [\"%s\"]\n", proxy.NICs[1].V4))
	wantOutput(t, pc, []string{dnssdBackend}, "network dnssd://Laser._ipp._tcp.floor.example/")
	wantOutput(t, pc, []string{"ippfind", "-T", "2", "_ipp._tcp.floor.example."}, "ipp://printer.floor.example:631/queue")
	wantOutput(t, pc, []string{"avahi-browse", "-artpk", "-d", "floor.example"}, "=;n/a;n/a;Laser;_ipp._tcp;floor.example;printer.floor.example;"+printer.V4().String())
}

func TestLocalServicesAreFoundOnAMachineWithNoLink(t *testing.T) {
	t.Parallel()
	pc := lab.NewHost(t, "pc")
	pc.WriteFile("/etc/dotlocal/services/web.service", lab.Service{Instance: "Wiki", Type: "_http._tcp", Port: 80}.XML())
	startDotlocal(pc, publishing)
	pc.Start("avahi-publish", "-s", "Queue", "_ipp._tcp", "631").WaitFor("Established")
	wantOutput(t, pc, []string{"avahi-browse", "-artpk"},
		"=;lo;IPv4;Queue;_ipp._tcp;local;pc.local;127.0.0.1;631;", "=;lo;IPv4;Wiki;_http._tcp;local;pc.local;127.0.0.1;80;")
	wantOutput(t, pc, []string{"avahi-resolve", "-4n", "pc.local"}, "pc.local\t127.0.0.1")
	dnstest.Equal(t, "what avahi-browse --ignore-local lists", pc.MustRun("avahi-browse", "-altpk"), "")
}

func TestNamesThatAreNotTextCostOnlyThemselves(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	pc, device := lab.NewHost(t, "pc", lan), lab.NewHost(t, "device", lan)
	startDotlocal(pc, browsing)
	records := []string{"device.local. A 192.0.2.2", `h\255.local. A 192.0.2.2`, `2.2.0.192.in-addr.arpa. PTR h\000.local.`}
	for _, s := range []struct{ instance, kind, host string }{
		{"Good", "_ipp", "device"}, {`B\252ro`, "_ipp", "device"}, {`a\000b`, "_ipp", "device"}, {`\239\191\190`, "_ipp", "device"},
		{"BadType", `_i\200p`, "device"}, {"NoCharacter", `_\239\191\190`, "device"}, {"BadHost", "_ipp", `h\255`},
	} {
		name := s.instance + "." + s.kind + "._tcp.local."
		records = append(records, "_services._dns-sd._udp.local. PTR "+s.kind+"._tcp.local.", s.kind+"._tcp.local. PTR "+name,
			name+" SRV 0 0 631 "+s.host+".local.", name+` TXT "k=\255"`)
	}
	device.StartPeer(records...).Announce(records...)
	var listed lab.Result
	lab.Eventually(t, "the announcement is heard", func() bool {
		listed = pc.Run("avahi-browse", "-artpk")
		return listed.Code != 0 || listed.Stdout != ""
	})
	dnstest.Lines(t, "items", sortedLines(listed.Stdout, "+"), "+;eth0;IPv4;BadHost;_ipp._tcp;local", "+;eth0;IPv4;Good;_ipp._tcp;local")
	dnstest.Equal(t, "resolved", len(sortedLines(listed.Stdout, "=;eth0;IPv4;Good;_ipp._tcp;local;device.local;192.0.2.2;631;")), 1)
	dnstest.Contains(t, listed.Stderr, "'BadHost'", "Invalid host name")
	dnstest.Contains(t, pc.Run("avahi-resolve", "-a", "192.0.2.2").Stderr, "Invalid host name")
}

// announceServices has a peer announce so many services, each on a host of its own.
func announceServices(t *testing.T, pc *lab.Host, peer *lab.Peer, count int) {
	t.Helper()
	const perPacket, perRound = 8, 200
	for first := 0; first < count; first += perRound {
		// A round fits the socket's buffer, and is repeated if it is lost after all.
		lab.Eventually(t, "the services are cached", func() bool {
			records := []string{"_services._dns-sd._udp.local. 4500 PTR _http._tcp.local."}
			for i := first; i < first+perRound; i++ {
				name := fmt.Sprintf("s%d._http._tcp.local.", i)
				records = append(records, "_http._tcp.local. 4500 PTR "+name, fmt.Sprintf("%s 4500 SRV 0 0 80 h%d.local.", name, i),
					name+` 4500 TXT "path=/"`, fmt.Sprintf("h%d.local. 4500 A %s", i, netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)})))
				if i%perPacket == perPacket-1 {
					peer.Announce(records...)
					records = nil
				}
			}
			return pc.Status().MDNS.Records > 4*(first+perRound)
		})
	}
}

func TestAvahiBrowseResolvesTwoThousandServices(t *testing.T) {
	t.Parallel()
	const count = 2000
	lan := lab.NewLink(t, lab.DualStack)
	pc, devices := lab.NewHost(t, "pc", lan), lab.NewHost(t, "devices", lan)
	startDotlocal(pc, browsing)
	announceServices(t, pc, devices.StartPeer(), count)
	result := pc.Run("avahi-browse", "-artpk")
	dnstest.Equal(t, "errors", result.Stderr, "")
	for _, protocol := range []string{"IPv4", "IPv6"} {
		dnstest.Equal(t, "resolved over "+protocol, len(sortedLines(result.Stdout, "=;eth0;"+protocol)), count)
	}
}
