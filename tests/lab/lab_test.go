package lab_test

import (
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) {
	if os.Getenv(envMixed) != "" {
		lab.MainOrPure(m)
	}
	lab.Main(m, lab.Peers)
}

func TestLabHasOnlyLoopback(t *testing.T) {
	t.Parallel()
	lab.NewHost(t, "a", lab.NewLink(t, lab.DualStack))
	interfaces, err := net.Interfaces()
	if err != nil || len(interfaces) != 1 || interfaces[0].Flags&net.FlagUp == 0 {
		t.Errorf("interfaces = %v, %v; want loopback alone, up", interfaces, err)
	}
	if os.Getppid() != 1 {
		t.Errorf("parent = %d, want the lab's process 1", os.Getppid())
	}
}

func TestHostsKeepTheirFilesAndNamesApart(t *testing.T) {
	t.Parallel()
	a, b := lab.NewHost(t, "a"), lab.NewHost(t, "b")
	for _, path := range []string{"/etc/dotlocal/mark", "/run/mark", "/var/lib/mark", lab.LibDir() + "/mark"} {
		a.WriteFile(path, "a")
		_, err := os.Stat(path)
		if got := a.MustRun("cat", path); got != "a" || b.Exists(path) || err == nil {
			t.Errorf("%s: a reads %q, b has it: %v, the lab has it: %v", path, got, b.Exists(path), err == nil)
		}
	}
	if got := b.MustRun("uname", "-n"); got != "b\n" {
		t.Errorf("host name = %q, want b", got)
	}
}

func TestPacketsCrossARouterButNoDeadInterface(t *testing.T) {
	t.Parallel()
	left, right := lab.NewLink(t, lab.DualStack), lab.NewLink(t, lab.SecondNet)
	router := lab.NewRouter(t, "router", left, right)
	a, b := lab.NewHost(t, "a", left), lab.NewHost(t, "b", right)
	a.UseGateway(router)
	b.UseGateway(router)
	reaches := func(to netip.Addr, wait string) bool { return a.Run("ping", "-c1", "-W"+wait, to.String()).Code == 0 }
	if !reaches(b.V4(), "10") || !reaches(b.V6(), "10") {
		t.Fatal("no route across the router")
	}
	nic := a.NICs[0]
	for name, step := range map[string][2]func(){
		"down": {nic.Down, nic.Up}, "unplugged": {nic.Unplug, nic.Plug}, "deleted": {nic.Delete, nic.Create},
	} {
		step[0]()
		if reaches(router.V4(), "0.05") {
			t.Errorf("ping works while the interface is %s", name)
		}
		step[1]()
		if !reaches(router.V4(), "10") || !reaches(router.V6(), "10") || !reaches(router.NICs[0].LinkLocal.WithZone("eth0"), "10") {
			t.Errorf("ping fails after the interface was %s", name)
		}
	}
}

func TestRealResolversFindRealResponders(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	printer, speaker := lab.NewHost(t, "printer", lan), lab.NewHost(t, "speaker", lan)
	printer.StartAvahi(lab.Avahi{Services: []lab.Service{{Instance: "Office", Type: "_ipp._tcp", Port: 631}}})
	speaker.StartZeroconf(lab.Service{Instance: "Den", Type: "_raop._tcp", Port: 7000})

	printer.InstallDebianModules()
	printer.SetHostsLine("mdns4_minimal")
	printer.StartNSCD()
	if got := printer.MustRun("getent", "ahostsv4", "speaker.local"); !strings.Contains(got, speaker.V4().String()) {
		t.Errorf("nss-mdns found %q", got)
	}
	laptop := lab.NewHost(t, "laptop", lan)
	laptop.StartResolved(lab.Resolved{})
	laptop.SetHostsLine("resolve")
	if got := laptop.MustRun("getent", "ahostsv4", "printer.local"); !strings.Contains(got, printer.V4().String()) {
		t.Errorf("nss-resolve found %q", got)
	}
}

func TestRealServersForwardToEachOther(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	authority, cache := lab.NewHost(t, "authority", lan), lab.NewHost(t, "cache", lan)
	authority.StartNSD(lab.Zones{"example.com": "www A 203.0.113.80"})
	cache.StartUnbound("interface: 127.0.0.2\nforward-zone:\n name: .\n forward-addr: " + authority.V4().String())
	cache.StartDnsmasq("--listen-address=127.0.0.1", "--bind-interfaces", "--server=127.0.0.2")
	if got := cache.MustRun("dig", "+short", "@127.0.0.1", "www.example.com"); got != "203.0.113.80\n" {
		t.Errorf("dig printed %q", got)
	}
}

func TestScriptedServersSatisfyDigAndAreRecorded(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	recorder := lan.Record()
	client, server := lab.NewHost(t, "client", lan), lab.NewHost(t, "server", lan)
	server.StartPeer("nas.local. A 192.0.2.5").Announce("nas.local. A 192.0.2.5")
	upstream := server.StartUpstream("www.example.com. A 203.0.113.80")
	for _, addr := range server.NICs[0].Addrs() {
		got := client.MustRun("dig", "+short", "@"+addr.String(), "-p5353", "NAS.local") +
			client.MustRun("dig", "+short", "@"+addr.String(), "www.example.com")
		if got != "192.0.2.5\n203.0.113.80\n" {
			t.Errorf("dig @%v printed %q", addr, got)
		}
	}
	if asked := upstream.Asked("example.com"); len(asked) != 2 {
		t.Errorf("upstream was asked %v, want two questions", asked)
	}
	packets := recorder.Packets()
	if got := packets.From(client).Asking("nas.local"); len(got) != 2 || time.Since(got[0].At).Abs() > time.Hour {
		t.Errorf("recorded queries = %v, want one in each family, just now", got)
	}
	if got := packets.From(server).Multicast(); len(got) != 2 || got[0].HopLimit != 255 {
		t.Errorf("recorded announcements = %v, want one in each family", got)
	}
}
