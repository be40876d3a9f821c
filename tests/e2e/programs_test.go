package e2e

import (
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// An office has only real peers: Avahi on the printer, and NSD upstream, which
// claims the whole of .local as some providers do.
type office struct {
	laptop, printer *lab.Host
	config          string
	recorder        *lab.Recorder
}

func newOffice(t *testing.T) *office {
	t.Helper()
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	server := lab.NewHost(t, "server", lan)
	o := &office{lab.NewHost(t, "laptop", lan), lab.NewHost(t, "printer", lan), upstreamIs(server), lan.Record()}
	server.StartNSD(lab.Zones{
		"local":       "* A 203.0.113.9",
		"corp.local":  "dc1 A 203.0.113.10",
		"example.com": "www A 203.0.113.80",
	})
	o.printer.StartAvahi(lab.Avahi{})
	web := &httptest.Server{Listener: o.printer.Listen("tcp4", ":80"), Config: &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "toner low") }),
	}}
	web.Start()
	t.Cleanup(web.Close)
	o.laptop.SetResolvConf("nameserver 127.0.0.53")
	return o
}

func (o *office) askedUpstream(domain string) lab.Packets {
	return o.recorder.Packets().Asking(domain).Where(func(p lab.Packet) bool { return p.To.Port() == 53 })
}

// wantGlibcProgramsReachPrinter runs stock programs on the laptop.
func (o *office) wantGlibcProgramsReachPrinter(t *testing.T) {
	t.Helper()
	for command, want := range map[string]string{
		"getent ahosts printer.local":                   o.printer.V4().String(),
		"getent ahostsv6 printer.local":                 o.printer.V6().String(),
		"getent hosts printer.local":                    "printer.local",
		"ping -4 -n -c1 printer.local":                  "from " + o.printer.V4().String(),
		"ping -6 -n -c1 printer.local":                  "from " + o.printer.V6().String(),
		"curl -sS --noproxy * http://printer.local/ink": "toner low",
	} {
		if result := o.laptop.Run(strings.Fields(command)...); result.Code != 0 || !strings.Contains(result.Stdout, want) {
			t.Errorf("want %q from %v", want, result)
		}
	}
}

func TestEveryKindOfProgramReachesThePrinterThroughTheStub(t *testing.T) {
	o := newOffice(t)
	o.laptop.StartDaemon(o.config)
	o.wantGlibcProgramsReachPrinter(t)
	for _, c := range []client{glibc, musl, staticGo} {
		c.lookup(t, o.laptop, anyFamily, "printer.local").want(addressesOf(o.printer)...)
		c.lookup(t, o.laptop, anyFamily, "www.example.com").want("203.0.113.80")
	}
	for _, transport := range []string{"+notcp", "+tcp"} {
		if got := o.laptop.MustRun("dig", "+short", transport, "printer.local"); got != o.printer.V4().String()+"\n" {
			t.Errorf("dig %s printed %q", transport, got)
		}
	}
	glibc.lookup(t, o.laptop, anyFamily, "absent.local").wantError("EAI_NONAME")
	if leaked := o.askedUpstream("local"); len(leaked) != 0 {
		t.Errorf("upstream saw %v", leaked[0])
	}
	if len(o.askedUpstream("example.com")) == 0 {
		t.Error("the recorder missed the questions that did go upstream")
	}
}

func TestGlibcProgramsReachThePrinterThroughTheModule(t *testing.T) {
	o := newOffice(t)
	o.laptop.InstallModules()
	o.laptop.SetHostsLine("files mdns")
	o.laptop.StartDaemon(o.config)
	o.wantGlibcProgramsReachPrinter(t)
	if got := o.laptop.MustRun("getent", "hosts", o.printer.V4().String()); !strings.Contains(got, "printer.local") {
		t.Errorf("the reverse lookup printed %q", got)
	}
	if leaked := o.askedUpstream("local"); len(leaked) != 0 {
		t.Errorf("upstream saw %v", leaked[0])
	}
}

func TestModuleReachesThePrinterWithoutADaemon(t *testing.T) {
	o := newOffice(t)
	o.laptop.InstallModules()
	o.laptop.SetHostsLine("files mdns")
	o.wantGlibcProgramsReachPrinter(t)
}

func TestModuleResolvesLinkLocalAddressesWithAndWithoutADaemon(t *testing.T) {
	h := newHome(t, "5.0.254.169.in-addr.arpa. PTR camera.local.")
	h.useModules("files mdns")
	for _, when := range []string{"without", "with"} {
		if result := h.laptop.Run("getent", "hosts", "169.254.0.5"); !strings.Contains(result.Stdout, "camera.local") {
			t.Errorf("%s a daemon: %v", when, result)
		}
		if h.daemon == nil {
			h.start("")
		}
	}
}

func TestSearchListSplitsLocalBetweenRealPeers(t *testing.T) {
	o := newOffice(t)
	o.laptop.SetResolvConf("nameserver 127.0.0.53", "search corp.local local")
	o.laptop.StartDaemon(o.config)
	for _, name := range []string{"dc1", "dc1.corp.local"} {
		glibc.lookup(t, o.laptop, anyFamily, name).want("203.0.113.10")
	}
	glibc.lookup(t, o.laptop, anyFamily, "printer").want(addressesOf(o.printer)...)
	if reply := o.laptop.Ask("www.example.com.local", dns.TypeA); reply.Rcode != dns.RcodeNameError {
		t.Errorf("want NXDOMAIN, got:\n%v", reply)
	}
	if seen := o.recorder.Packets().Asking("com.local"); len(seen) != 0 {
		t.Errorf("the name left the machine: %v", seen[0])
	}
}

// A Flatpak runtime brings its own nsswitch.conf and none of our files.
func TestSandboxWithoutOurModulesResolvesThroughTheStub(t *testing.T) {
	h := newHome(t, "nas.local. A 192.0.2.5").start("")
	h.laptop.SetHostsLine("files resolve [!UNAVAIL=return] dns")
	result := h.laptop.Run("unshare", "--mount", "sh", "-ec", "mount -t tmpfs sandbox /run; getent ahostsv4 nas.local")
	if !strings.Contains(result.Stdout, "192.0.2.5") {
		t.Error(result)
	}
}

func TestContainerResolvesThroughAListenerOnALaterBridge(t *testing.T) {
	h := newHome(t, "nas.local. A 192.0.2.5").start("[stub]\nlisten = [\"127.0.0.53:53\", \"172.17.0.1:53\"]\n")
	bridge := lab.NewLink(t, lab.Subnets{V4: netip.MustParsePrefix("172.17.0.0/24")})
	h.laptop.Join(bridge)
	container := lab.NewHost(t, "container", bridge)
	container.SetResolvConf("nameserver 172.17.0.1")
	musl.lookup(t, container, anyFamily, "nas.local").want("192.0.2.5")
}
