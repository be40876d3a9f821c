package responder_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

// instance is an entry of the output of "browse --json".
type instance struct {
	Event, Instance, Type, Domain, Link, Host string
	Port                                      int
	Addresses, TXT                            []string
}

func (i instance) String() string {
	return strings.TrimSpace(fmt.Sprintf("%s %s|%s|%s|%s:%d|%s|%s", i.Event, i.Instance, i.Type, i.Link, i.Host, i.Port,
		strings.Join(i.Addresses, ","), strings.Join(slices.Sorted(slices.Values(i.TXT)), ",")))
}

// browse lists services, and tries again until it finds as many as are wanted.
func browse(t *testing.T, h *lab.Host, args []string, want ...string) {
	t.Helper()
	var got []string
	lab.Within(lab.Patience, func() bool {
		result := h.Dotlocal(append([]string{"browse", "--json", "--timeout=700ms"}, args...)...)
		var found []instance
		if err := json.Unmarshal([]byte(result.Stdout), &found); err != nil {
			t.Fatalf("%v: %s", err, result)
		}
		got = nil
		for _, i := range found {
			got = append(got, i.String())
		}
		return slices.Equal(got, want)
	})
	dnstest.Lines(t, fmt.Sprint("browse ", args), got, want...)
}

func events(t *testing.T, watcher *lab.Process) (list []string) {
	t.Helper()
	for line := range strings.Lines(watcher.Stdout()) {
		var i instance
		if err := json.Unmarshal([]byte(line), &i); err != nil {
			t.Fatalf("%v: %q", err, line)
		}
		list = append(list, i.String())
	}
	return list
}

func asNobody(t *testing.T, h *lab.Host, args ...string) lab.Result {
	t.Helper()
	if lab.Rootless() {
		lab.Unavailable(t, "there is no other user")
	}
	h.Install(lab.Binary(t), "/usr/bin/dotlocal")
	cmd := h.Command(append([]string{"/usr/bin/dotlocal"}, args...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	return h.RunCmd(cmd)
}

const zeroconfBrowser = `
import sys, threading
from zeroconf import ServiceBrowser, Zeroconf, ZeroconfServiceTypes

class Listener:
    def add_service(self, zc, kind, name):
        info = zc.get_service_info(kind, name, 20000)
        print("found", name, info.server, info.port, sorted(info.parsed_addresses()), sorted(info.properties.items()), flush=True)
    def remove_service(self, zc, kind, name):
        print("gone", name, flush=True)
    def update_service(self, zc, kind, name):
        pass

ServiceBrowser(Zeroconf(), sys.argv[1], Listener())
threading.Event().wait()
`

func TestZeroconfFindsOurServicesAndSeesThemGo(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	pi, laptop := lab.NewHost(t, "pi", lan), lab.NewHost(t, "laptop", lan)
	pi.WriteFile(servicesDir+"laser.service", laser.XML())
	startResponder(pi, "", "pi")
	laptop.WriteFile("/run/browse.py", zeroconfBrowser)
	browser := laptop.Start(lab.Python, "/run/browse.py", "_ipp._tcp.local.")
	publisher := pi.Start(lab.Binary(t), "publish", "Inkjet", "_ipp._tcp", "8631", "rp=ink")
	publisher.WaitFor("Inkjet._ipp._tcp.local: established, port 8631")
	browser.WaitFor("found Inkjet._ipp._tcp.local. pi.local. 8631 ['192.0.2.1'] [(b'rp', b'ink')]")
	browser.WaitFor("found Büro Laser 1.2._ipp._tcp.local. pi.local. 631 ['192.0.2.1'] [(b'note', b'first floor'), (b'rp', b'queue')]")
	if result := publisher.Stop(); result.Code != 0 {
		t.Errorf("%s", result)
	}
	browser.WaitFor("gone Inkjet._ipp._tcp.local.")
}

// openBus is a system bus for avahi-browse to reach avahi-daemon by.
const openBus = `<busconfig>
<listen>unix:path=/run/dbus/system_bus_socket</listen>
<policy context="default"><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy>
</busconfig>`

func TestAvahiFindsOurServicesAndRespectsTheirNames(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	pi, laptop := lab.NewHost(t, "pi", lan), lab.NewHost(t, "laptop", lan)
	pi.WriteFile(servicesDir+"laser.service", strings.Replace(laser.XML(), "<port>", "<subtype>_mono._sub._ipp._tcp</subtype><port>", 1))
	startResponder(pi, "", "pi").WaitFor("msg=answering service=")
	laptop.WriteFile("/run/dbus/open.conf", openBus)
	laptop.Start("dbus-daemon", "--nofork", "--print-address", "--config-file=/run/dbus/open.conf").WaitFor("unix:")
	laptop.WriteFile("/etc/avahi/avahi-daemon.conf", "[server]\nenable-dbus=yes\n[wide-area]\nenable-wide-area=no\n")
	laptop.WriteFile("/etc/avahi/services/laser.service", laser.XML())
	laptop.Start("avahi-daemon", "--no-chroot", "--no-drop-root", "--no-rlimits").WaitFor(`"Büro Laser 1.2 #2"`)
	const want = `=;eth0;IPv4;B\195\188ro\032Laser\0321\.2;_ipp._tcp;local;pi.local;192.0.2.1;631;"note=first floor" "rp=queue"`
	for _, what := range []string{"--all", "_mono._sub._ipp._tcp"} {
		laptop.Start("avahi-browse", "--parsable", "--resolve", "--no-db-lookup", what).WaitFor(want)
	}
}

func TestWeFindTheirServices(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	laptop, printer, speaker := lab.NewHost(t, "laptop", lan), lab.NewHost(t, "printer", lan), lab.NewHost(t, "speaker", lan)
	printer.WriteFile("/etc/avahi/services/color.service", strings.Replace(
		lab.Service{Instance: "Color", Type: "_ipp._tcp", Port: 632}.XML(), "<port>", "<subtype>_color._sub._ipp._tcp</subtype><port>", 1))
	printer.StartAvahi(lab.Avahi{Services: []lab.Service{laser}})
	zeroconf := speaker.StartZeroconf(lab.Service{Instance: "Kitchen", Type: "_raop._tcp", Port: 7000, TXT: []string{"am=Speaker"}})
	laptop.StartDaemon("")
	const (
		mono    = "Büro Laser 1.2|_ipp._tcp|eth0|printer.local:631|192.0.2.2|note=first floor,rp=queue"
		color   = "Color|_ipp._tcp|eth0|printer.local:632|192.0.2.2|"
		kitchen = "Kitchen|_raop._tcp|eth0|speaker.local:7000|192.0.2.3|am=Speaker"
	)
	browse(t, laptop, nil, mono, color, kitchen)
	browse(t, laptop, []string{"_IPP._tcp.local."}, mono, color)
	browse(t, laptop, []string{"_color._sub._ipp._tcp"}, color)
	dnstest.Lines(t, "table", strings.Split(laptop.MustRun(lab.Binary(t), "browse", "_raop._tcp"), "\n"),
		"_raop._tcp.local",
		"  INSTANCE  HOST           PORT  LINK  ADDRESSES  TXT",
		"  Kitchen   speaker.local  7000  eth0  192.0.2.3  am=Speaker", "")
	if result := laptop.Dotlocal("browse", "_ssh._tcp", "--timeout=200ms"); result.Code != 1 || !strings.Contains(result.Stderr, "no services found") {
		t.Errorf("%s", result)
	}
	watcher := laptop.Start(lab.Binary(t), "browse", "_raop._tcp", "--watch")
	watcher.WaitFor("+  _raop._tcp  Kitchen  speaker.local  7000")
	zeroconf.Stop()
	watcher.WaitFor("-  _raop._tcp  Kitchen")
}

func TestServiceFilesAreFollowedAndABadOneIsNamed(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	pi, laptop := lab.NewHost(t, "pi", lan), lab.NewHost(t, "laptop", lan)
	web := lab.Service{Instance: "Web", Type: "_http._tcp", Port: 80, TXT: []string{"path=/"}}
	pi.WriteFile(servicesDir+"bad.service", strings.Replace(laser.XML(), "631", "70000", 1))
	daemon := startResponder(pi, "", "pi")
	const problem = servicesDir + "bad.service:7: <port>"
	dnstest.Contains(t, daemon.Stderr(), problem)
	dnstest.Contains(t, pi.Dotlocal("status").Stdout, problem)
	laptop.StartDaemon("")
	watcher := laptop.Start(lab.Binary(t), "browse", "--watch", "--json")
	pi.WriteFile(servicesDir+"web.service", web.XML())
	watcher.WaitFor("path=/")
	web.TXT = []string{"path=/new\x7f"}
	pi.WriteFile(servicesDir+"web.service", web.XML())
	watcher.WaitFor("path=/new")
	pi.MustRun("rm", servicesDir+"web.service")
	watcher.WaitFor("removed")
	const rest = " Web|_http._tcp|eth0|pi.local:80|192.0.2.1|path=/"
	dnstest.Lines(t, "events", events(t, watcher), "added"+rest, "changed"+rest+`new\127`, "removed"+rest+`new\127`)
}

func TestAnyoneMayBrowseButOnlyRootPublish(t *testing.T) {
	t.Parallel()
	pi := lab.NewHost(t, "pi", lab.NewLink(t, lab.IPv4Only))
	daemon := startResponder(pi, "", "pi")
	args := []string{lab.Binary(t), "publish", "Wiki", "_http._tcp", "80", "--subtype", "_docs"}
	first := pi.Start(args...)
	first.WaitFor("established")
	second := pi.Start(args...)
	second.WaitFor(`Wiki #2._http._tcp.local: established, port 80; renamed, as "Wiki" was taken`)
	if result := asNobody(t, pi, args[1:]...); result.Code != 4 {
		t.Errorf("%s", result)
	}
	lab.Eventually(t, "another user finds it", func() bool {
		return strings.Contains(asNobody(t, pi, "browse", "_docs._sub._http._tcp", "--timeout=1s").Stdout, "Wiki #2")
	})
	second.Kill()
	lab.Eventually(t, "a killed client's service goes", func() bool { return len(statusOf(t, pi).Features.Responder.Services) == 1 })
	daemon.Stop()
	if result := first.Wait(); result.Code == 0 {
		t.Errorf("after the daemon's stop: %s", result)
	}
}

func TestWrongUsageIsExplained(t *testing.T) {
	t.Parallel()
	h := lab.NewHost(t, "pi")
	for message, args := range map[string][]string{
		"not a service type such as _http._tcp": {"browse", "http"},
		"not in both":                           {"browse", "_http._tcp.local", "--domain", "example.com"},
		"not a port":                            {"publish", "x", "_http._tcp", "70000"},
		"the limit is 63":                       {"publish", strings.Repeat("x", 64), "_http._tcp", "80"},
		"has no key":                            {"publish", "x", "_http._tcp", "80", "=v"},
	} {
		if result := h.Dotlocal(args...); result.Code != 2 || !strings.Contains(result.Stderr, message) {
			t.Errorf("want %q: %s", message, result)
		}
	}
}

func TestStubGivesServiceRecordsWithAdditionalOnes(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	printer, laptop := lab.NewHost(t, "printer", lan), lab.NewHost(t, "laptop", lan)
	printer.StartAvahi(lab.Avahi{Services: []lab.Service{{Instance: "Laser", Type: "_ipp._tcp", Port: 631, TXT: []string{"rp=queue"}}}})
	laptop.StartDaemon("")
	const name, srv, txt = "Laser._ipp._tcp.local.", "0 0 631 printer.local.", `"rp=queue"`
	addrs := []string{"192.0.2.1", "2001:db8:1::1"}
	var reply lab.Reply
	lab.Eventually(t, "the PTR answer has all its company", func() bool {
		reply = laptop.Ask("_ipp._tcp.local.", dns.TypePTR)
		return len(lab.Data(reply.Extra)) >= 4
	})
	dnstest.Lines(t, "PTR", lab.Data(reply.Answer), name)
	dnstest.Lines(t, "with PTR", lab.Data(reply.Extra), txt, srv, addrs[0], addrs[1])
	reply = laptop.Ask(name, dns.TypeSRV)
	dnstest.Lines(t, "SRV", lab.Data(reply.Answer), srv)
	dnstest.Lines(t, "with SRV", lab.Data(reply.Extra), addrs...)
	dnstest.Lines(t, "TXT", lab.Data(laptop.Ask(name, dns.TypeTXT).Answer), txt)
}

func TestBrowsesAUnicastDomain(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	server, laptop := lab.NewHost(t, "ns", lan), lab.NewHost(t, "laptop", lan)
	server.StartNSD(lab.Zones{"example.com": `
_services._dns-sd._udp PTR _http._tcp
_http._tcp PTR team\032wiki._http._tcp
team\032wiki._http._tcp SRV 5 0 81 spare
team\032wiki._http._tcp SRV 0 0 80 www
team\032wiki._http._tcp TXT "path=/" "PATH=/again" "=x"
www A 198.51.100.8
www AAAA 2001:db8::8`})
	recorder := lan.Record()
	laptop.StartDaemon("[upstream]\nservers = [\"192.0.2.1\"]\n")
	const wiki = "team wiki|_http._tcp||www.example.com:80|198.51.100.8,2001:db8::8|path=/"
	browse(t, laptop, []string{"_http._tcp.example.com"}, wiki)
	browse(t, laptop, []string{"--domain", "example.com"}, wiki)
	dnstest.Contains(t, laptop.Dotlocal("browse", "--domain", "example.net").Stderr, "cannot look up _services._dns-sd._udp.example.net")
	if sent := recorder.Packets().Multicast(); len(sent) > 0 {
		t.Errorf("multicast %v", sent)
	}
}

func TestUpstreamIsDiscoveredOnlyOnRequestAndWhileNoneIsKnown(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	router, laptop, isp := lab.NewHost(t, "router", lan), lab.NewHost(t, "laptop", lan), lab.NewHost(t, "isp", lan)
	router.StartUpstream("www.example.com. 0 A 198.51.100.1")
	isp.StartUpstream("www.example.com. 0 A 198.51.100.2")
	router.StartPeer("_domain._udp.local. SRV 0 0 53 router.local.", "router.local. A 192.0.2.1")
	recorder := lan.Record()
	laptop.StartDaemon("")
	answers := func(want ...string) func() bool {
		return func() bool { return slices.Equal(lab.Data(laptop.Ask("www.example.com.", dns.TypeA).Answer), want) }
	}
	if !answers()() || len(recorder.Packets().From(laptop)) > 0 {
		t.Errorf("without the key: %v", recorder.Packets())
	}
	reload(t, laptop, "[upstream]\ndiscover = true\n")
	lab.Eventually(t, "the link's server is used", answers("198.51.100.1"))
	dnstest.Contains(t, laptop.Dotlocal("status").Stdout, "_domain._udp.local")
	laptop.SetResolvConf("nameserver 192.0.2.3")
	lab.Eventually(t, "the system's server takes over", answers("198.51.100.2"))
	laptop.SetResolvConf("nameserver 127.0.0.53")
	lab.Eventually(t, "the link's server is back", answers("198.51.100.1"))
}
