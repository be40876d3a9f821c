package avahi

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

// office is a link on which pc publishes with dotlocal, and other has the real Avahi.
type office struct {
	*testing.T
	lan       *lab.Link
	pc, other *lab.Host
	daemon    *lab.Process
	// seen is avahi-browse on other, following all types.
	seen *lab.Process
}

func newOffice(t *testing.T, config string, others ...lab.Service) *office {
	t.Helper()
	t.Parallel()
	o := &office{T: t, lan: lab.NewLink(t, lab.DualStack)}
	o.pc, o.other = lab.NewHost(t, "pc", o.lan), lab.NewHost(t, "other", o.lan)
	o.daemon = startDotlocal(o.pc, config)
	for _, service := range others {
		o.other.WriteFile("/etc/avahi/services/"+service.Instance+".service", service.XML())
	}
	avahi := startAvahi(o.other)
	avahi.WaitUntil("establish its services", func() bool { return strings.Count(avahi.Stderr(), "successfully established") >= len(others) })
	o.seen = o.other.Start("avahi-browse", "--all", "--resolve", "--parsable", "--no-db-lookup")
	return o
}

// awaitSeen waits until the other host has printed a line that begins with "+",
// "-" or "=", goes on with rest, and holds all of parts.
func (o *office) awaitSeen(event, rest string, parts ...string) {
	o.Helper()
	prefix := event + ";eth0;IPv4;" + rest
	o.seen.WaitUntil(fmt.Sprint("print ", prefix, parts), func() bool {
		return slices.ContainsFunc(sortedLines(o.seen.Stdout(), prefix), func(line string) bool {
			return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(line, part) })
		})
	})
}

// wantResolved browses afresh on the other host, until it prints text. avahi-browse
// never ends if a service leaves while it is being resolved.
func (o *office) wantResolved(kind, text string) {
	o.Helper()
	wantOutput(o.T, o.other, []string{"timeout", "5", "avahi-browse", "-rtpk", kind}, text)
}

func asNobody(t *testing.T, h *lab.Host, args ...string) *exec.Cmd {
	t.Helper()
	if lab.Rootless() {
		lab.Unavailable(t, "there is no other user")
	}
	cmd := h.Command(args...)
	cmd.SysProcAttr.Credential = &syscall.Credential{Uid: 65534, Gid: 65534}
	return cmd
}

func TestAvahiPublishRenamesAtCollisionsAndLeavesWithAGoodbye(t *testing.T) {
	o := newOffice(t, publishing, lab.Service{Instance: "Wiki", Type: "_http._tcp", Port: 1})
	first := o.pc.Start("avahi-publish", "-s", "Wiki", "_http._tcp", "80", "path=/", "--subtype=_team._sub._http._tcp")
	first.WaitFor("Established under name 'Wiki #2'")
	o.awaitSeen("=", `Wiki\032\0352;_http._tcp;local;pc.local;`, `;80;"path=/"`)
	dnstest.Contains(t, o.other.MustRun("avahi-browse", "-tpk", "_team._sub._http._tcp"), `Wiki\032\0352`)
	dnstest.Contains(t, o.pc.Run("avahi-publish", "-s", "Wiki #2", "_http._tcp", "81").Stderr, "Local name collision")
	dnstest.Contains(t, o.pc.Dotlocal("status").Stdout, "Wiki #2._http._tcp.local")

	alias := o.pc.Start("avahi-publish", "-a", "-R", "wiki.local", o.pc.V4().String())
	alias.WaitFor("Established")
	dnstest.Contains(t, o.other.MustRun("avahi-resolve", "-4n", "wiki.local"), o.pc.V4().String())
	dnstest.Lines(t, "by the stub", lab.Data(o.pc.Ask("wiki.local", dns.TypeA).Answer), o.pc.V4().String())

	// The PTR record would last 75 minutes without a goodbye.
	first.Kill()
	o.awaitSeen("-", `Wiki\032\0352;`)
	dnstest.Lines(t, "the other's own", sortedLines(o.seen.Stdout(), "-;eth0;IPv4;Wiki;"))
}

func TestAvahiPublishOutlastsAReloadARenameAndARestart(t *testing.T) {
	o := newOffice(t, publishing)
	p := o.pc.Start("avahi-publish", "--no-fail", "-s", "Wiki", "_http._tcp", "80")
	o.awaitSeen("=", "Wiki;_http._tcp;local;pc.local;")
	recorder := o.lan.Record()
	o.pc.WriteFile(lab.ConfigPath, publishing+`aliases = ["docs"]`)
	o.pc.MustRun(lab.Binary(t), "reload")
	o.daemon.WaitFor("alias=docs.local")
	for _, packet := range recorder.Packets().From(o.pc) {
		if packet.Msg != nil && (strings.Contains(fmt.Sprint(packet.Msg.Ns), "Wiki") || strings.Contains(fmt.Sprint(packet.Msg.Answer), "\t0\t")) {
			t.Errorf("a reload sent %s", packet)
		}
	}
	dnstest.Equal(t, "times established", strings.Count(p.Stderr(), "Established"), 1)

	o.pc.MustRun("avahi-set-host-name", "desk")
	o.wantResolved("_http._tcp", ";Wiki;_http._tcp;local;desk.local;")

	o.daemon.Stop()
	p.WaitFor("Disconnected, reconnecting")
	before := strings.Count(p.Stderr(), "Established")
	o.pc.StartDaemon(publishing)
	p.WaitUntil("publish again", func() bool { return strings.Count(p.Stderr(), "Established") > before })
	o.wantResolved("_http._tcp", ";Wiki;_http._tcp;local;pc.local;")
}

func TestAnyUserMayPublishButOnlyRootNamesTheHost(t *testing.T) {
	t.Parallel()
	pc := lab.NewHost(t, "pc")
	startDotlocal(pc, publishing)
	pc.StartCmd(asNobody(t, pc, "avahi-publish", "-s", "Wiki", "_http._tcp", "80")).WaitFor("Established")
	for _, iface := range []string{"Server", "Server2"} {
		send := asNobody(t, pc, "dbus-send", "--system", "--print-reply", "--dest="+busName, "/", busName+"."+iface+".SetHostName", "string:evil")
		dnstest.Contains(t, pc.RunCmd(send).Stderr, "org.freedesktop.DBus.Error.AccessDenied")
	}
	_, name := connect(t, pc).server().try("GetHostName")
	dnstest.Equal(t, "name", name, `("pc")`)
}

func TestPythonAndBonjourProgramsPublish(t *testing.T) {
	o := newOffice(t, publishing, lab.Service{Instance: "Speaker", Type: "_raop._tcp", Port: 1})
	o.pc.Install("testdata/publish.py", "/run/publish.py")
	o.pc.Install("testdata/register.py", "/run/register.py")
	o.pc.Start(lab.Python, "/run/publish.py")
	o.pc.Start(lab.Python, "/run/register.py").WaitFor("registered 0 Speaker #2 _raop._tcp. local.")
	o.wantResolved("_http._tcp", `;8000;"v=2"`)
	o.wantResolved("_loud._sub._raop._tcp", `;7000;"v=2"`)
	dnstest.Contains(t, o.other.MustRun("avahi-resolve", "-4n", "app.local"), o.pc.V4().String())
}

func TestAvahisFilesAndSettingsTakeEffect(t *testing.T) {
	o := newOffice(t, publishing+"avahi_files = true\nworkstation = true\n[mdns]\nipv6 = false\n")
	recorder := o.lan.Record()
	o.pc.WriteFile("/etc/avahi/hosts", "192.0.2.40 cam.local # by the door\r\n192.0.2.1\twiki.local")
	o.pc.WriteFile("/etc/avahi/services/laser.service", lab.Service{Instance: "Laser", Type: "_ipp._tcp", Port: 631}.XML())
	o.awaitSeen("=", "Laser;_ipp._tcp;local;pc.local;192.0.2.1;631")
	o.awaitSeen("=", `pc\032\091`, `\093;_workstation._tcp;local;pc.local;192.0.2.1;9`)
	o.daemon.WaitFor("static_host=wiki.local")
	dnstest.Lines(t, "names", sortedLines(o.other.MustRun("avahi-resolve", "-4n", "cam.local", "wiki.local"), ""), "cam.local\t192.0.2.40", "wiki.local\t192.0.2.1")
	dnstest.Lines(t, "addresses", sortedLines(o.other.MustRun("avahi-resolve", "-a", "192.0.2.40", "192.0.2.1"), ""), "192.0.2.1\tpc.local", "192.0.2.40\tcam.local")
	for _, packet := range recorder.Packets().From(o.pc) {
		if packet.From.Addr().Is6() || strings.Contains(fmt.Sprint(packet.Msg.Answer, packet.Msg.Extra), "\tAAAA\t") {
			t.Errorf("with IPv6 off: %s", packet)
		}
	}
}
