package responder_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

func TestOffMeansSilent(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	pi, laptop := lab.NewHost(t, "pi", lan), lab.NewHost(t, "laptop", lan)
	pi.WriteFile(servicesDir+"laser.service", laser.XML())
	recorder := lan.Record()
	pi.StartDaemon("")
	laptop.StartDaemon("")
	pi.NICs[0].Down()
	pi.NICs[0].Up()
	pi.Ask("windows.", dns.TypeA)
	if reply := laptop.Ask("pi.local.", dns.TypeA); reply.Rcode != dns.RcodeNameError {
		t.Errorf("pi.local: %v", reply)
	}
	if sent := recorder.Packets().From(pi); len(sent) > 0 {
		t.Errorf("sent %v", sent)
	}
	if sockets := pi.MustRun("ss", "-Hlntu"); strings.Contains(sockets, ":5355") || strings.Contains(sockets, "0.0.0.0:5353") {
		t.Errorf("sockets:\n%s", sockets)
	}
	if f := statusOf(t, pi).Features; f.Responder != nil || f.LLMNR != nil {
		t.Errorf("status has %+v", f)
	}
	dnstest.Contains(t, pi.Dotlocal("publish", "x", "_http._tcp", "80").Stderr, "the responder is off")
}

func TestPeersResolveOurHost(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	pi := lab.NewHost(t, "pi", lan)
	recorder := lan.Record()
	startResponder(pi, `aliases = ["wiki"]
[[responder.host]]
name = "nas.local"
addresses = ["192.0.2.99"]
`, "pi").WaitFor("static_host=nas.local")
	v4 := pi.V4().String()

	t.Run("dig", func(t *testing.T) {
		h := lab.NewHost(t, "digger", lan)
		dnstest.Lines(t, "A", dig(h, pi.V4(), "pi.local"), v4)
		dnstest.Lines(t, "AAAA", dig(h, pi.V6(), "pi.local", "AAAA"), pi.V6().String(), pi.NICs[0].LinkLocal.String())
		dnstest.Lines(t, "PTR", dig(h, pi.V4(), "-x", v4), "pi.local.")
		dnstest.Lines(t, "alias", dig(h, pi.V4(), "wiki.local"), v4)
		dnstest.Lines(t, "static host", dig(h, pi.V4(), "nas.local"), "192.0.2.99")
	})
	t.Run("Avahi", func(t *testing.T) {
		h := lab.NewHost(t, "avahi", lan)
		h.StartAvahi(lab.Avahi{})
		h.InstallDebianModules()
		h.SetHostsLine("files mdns4")
		dnstest.Contains(t, h.MustRun("getent", "ahostsv4", "pi.local"), v4)
		dnstest.Contains(t, h.MustRun("getent", "ahostsv4", "wiki.local"), v4)
		dnstest.Contains(t, h.MustRun("getent", "hosts", v4), "pi.local")
	})
	t.Run("resolved", func(t *testing.T) {
		h := lab.NewHost(t, "resolved", lan)
		h.StartResolved(lab.Resolved{})
		awaitAddress(t, h, "pi.local.", pi.V4())
	})
	for _, p := range recorder.Packets().From(pi) {
		if p.HopLimit != 255 || p.From.Port() != lab.MDNSPort {
			t.Errorf("IP TTL %d: %s", p.HopLimit, p)
		}
	}
}

func TestDirectQueryFromAnotherNetworkIsIgnored(t *testing.T) {
	t.Parallel()
	lan, wan := lab.NewLink(t, lab.IPv4Only), lab.NewLink(t, lab.SecondNet)
	pi, far, router := lab.NewHost(t, "pi", lan), lab.NewHost(t, "far", wan), lab.NewRouter(t, "router", lan, wan)
	pi.UseGateway(router)
	far.UseGateway(router)
	startResponder(pi, "", "pi")
	recorder := lan.Record()
	far.Run("dig", "+time=1", "+tries=1", "-p", "5353", "@"+pi.V4().String(), "pi.local")
	dnstest.Lines(t, "from the link", dig(router, pi.V4(), "pi.local"), pi.V4().String())
	packets := recorder.Packets()
	if replies := packets.Where(func(p lab.Packet) bool { return p.To.Addr() == far.V4() }); len(replies) > 0 || len(packets.From(far)) == 0 {
		t.Errorf("the link saw %v", packets)
	}
}

func TestRenameLastsAcrossRestartsWhileTheNameIsTaken(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	first, second := lab.NewHost(t, "pi", lan), lab.NewHost(t, "pi", lan)
	avahi := first.StartAvahi(lab.Avahi{})
	second.WriteFile(namesPath, `{"version":1,"numb`)
	daemon := startResponder(second, "", "pi-2")
	dnstest.Contains(t, daemon.Stderr(), "cannot read the stored names", `msg="name conflict; renamed" wanted=pi.local name=pi-2.local`)
	if got := statusOf(t, second).Features.Responder.Host; got != (name{"pi-2.local.", "pi.local.", "established", 1}) {
		t.Errorf("status: %+v", got)
	}
	dnstest.Contains(t, second.Dotlocal("status").Stdout, `pi-2.local  established; renamed, as "pi" was taken`)
	awaitAddress(t, second, "pi.local.", first.V4())
	awaitAddress(t, second, "pi-2.local.", second.V4())
	lab.Eventually(t, "the name is stored", func() bool { return strings.Contains(second.ReadFile(namesPath), `"host pi.local.": 2`) })
	daemon.Stop()
	second.WriteFile(namesPath, `{"version": 1, "numbers": {"host pi.local.": 7}}`)
	startResponder(second, "", "pi-7").Stop()
	if log := avahi.Stop().Stderr; strings.Contains(log, "conflict") {
		t.Errorf("Avahi lost its name:\n%s", log)
	}
	startResponder(second, "", "pi")
	lab.Eventually(t, "the rename is forgotten", func() bool { return !strings.Contains(second.ReadFile(namesPath), "pi.local") })
}

func TestDefendsItsNameAndAFullDiskStopsNothing(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	first, second, third := lab.NewHost(t, "pi", lan), lab.NewHost(t, "pi", lan), lab.NewHost(t, "pi", lan)
	startResponder(first, "", "pi")
	second.StartAvahi(lab.Avahi{}).WaitFor("Host name is pi-2.local")
	third.MustRun("sh", "-c", "mkdir /var/lib/dotlocal && mount -t tmpfs -o size=4k full /var/lib/dotlocal && head -c 4096 /dev/zero >/var/lib/dotlocal/filler")
	startResponder(third, "", "pi-3")
	dnstest.Contains(t, strings.Join(statusOf(t, third).Warnings, "\n"), "no space left")
	dnstest.Lines(t, "the new name", dig(first, third.V4(), "pi-3.local"), third.V4().String())
	if got := statusOf(t, first).Features.Responder.Host; got.Renames != 0 {
		t.Errorf("the first host: %+v", got)
	}
}

func TestFlapsAndTwoInterfacesOnOneLinkCauseNoRename(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	pi, laptop := lab.NewHost(t, "pi", lan, lan), lab.NewHost(t, "laptop", lan)
	pi.Sysctl("net/ipv4/conf/all/accept_local", "1")
	pi.WriteFile(servicesDir+"laser.service", laser.XML())
	daemon := startResponder(pi, "", "pi")
	// A reflector that sends everything back.
	reflector := laptop.ListenSharedUDP("udp4", ":5353")
	laptop.StartPeer()
	go func() {
		buf := make([]byte, 9000)
		for range 10000 {
			n, from, err := reflector.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			if from.Addr() != laptop.V4() {
				_, _ = reflector.WriteToUDPAddrPort(buf[:n], lab.Group4)
			}
		}
	}()
	laptop.MustRun("ip", "route", "replace", "224.0.0.0/4", "dev", "eth0")
	for i := range 100 {
		nic, extra := pi.NICs[i%2], netip.MustParsePrefix(fmt.Sprintf("2001:db8:1::1:%x/64", i))
		nic.AddAddr(extra)
		nic.Unplug()
		nic.Plug()
		time.Sleep(time.Duration(i%5) * 10 * time.Millisecond)
		nic.DeleteAddr(extra)
	}
	recorder := lan.Record()
	lab.Eventually(t, "announcements come back from the reflector", func() bool {
		return len(recorder.Packets().From(laptop).Where(func(p lab.Packet) bool { return p.Msg.Response && len(p.Msg.Answer) > 2 })) >= 4
	})
	if s := statusOf(t, pi).Features.Responder; s.Host != (name{"pi.local.", "pi.local.", "established", 0}) || s.Services[0].Renames > 0 || s.Other != "" {
		t.Errorf("status %+v; log:\n%s", s, daemon.Stderr())
	}
}

func TestAvahiOnThisMachineKeepsTheHostName(t *testing.T) {
	t.Parallel()
	for _, avahiFirst := range []bool{true, false} {
		t.Run(fmt.Sprint("Avahi first=", avahiFirst), func(t *testing.T) {
			t.Parallel()
			lan := lab.NewLink(t, lab.DualStack)
			pi, laptop := lab.NewHost(t, "pi", lan), lab.NewHost(t, "laptop", lan)
			pi.WriteFile(servicesDir+"laser.service", laser.XML())
			var avahi, daemon *lab.Process
			if avahiFirst {
				avahi, daemon = pi.StartAvahi(lab.Avahi{}), pi.StartDaemon(enabled)
			} else {
				daemon, avahi = startResponder(pi, "", "pi"), pi.StartAvahi(lab.Avahi{})
			}
			daemon.WaitFor("leaving a name to the other responder")
			daemon.WaitFor("msg=answering service=")
			s := statusOf(t, pi).Features.Responder
			if s.Host != (name{"pi.local.", "pi.local.", "yielded", 0}) || !strings.Contains(s.Other, "5353") {
				t.Errorf("status: %+v", s)
			}
			laptop.StartDaemon("")
			dnstest.Contains(t, laptop.Dotlocal("query", "_ipp._tcp.local", "PTR").Stdout, "Büro Laser")
			dnstest.Lines(t, "Avahi's unicast", dig(laptop, pi.V4(), "pi.local", "AAAA"), pi.V6().String())
			if log := avahi.Stop().Stderr; strings.Contains(log, "conflict") {
				t.Errorf("Avahi lost its name:\n%s", log)
			}
			lab.Eventually(t, "the name is taken over", func() bool { return statusOf(t, pi).Features.Responder.Host.State == "established" })
		})
	}
}

func TestPublishedNamesResolveHereEvenWithNoLink(t *testing.T) {
	t.Parallel()
	pi := lab.NewHost(t, "pi", lab.NewLink(t, lab.IPv4Only))
	startResponder(pi, "hostname = \"box\"\naliases = [\"wiki.local\"]\nhost = [{name = \"nas\", addresses = [\"192.0.2.99\"]}]\n", "box")
	awaitAddress(t, pi, "wiki.local.", pi.V4())
	awaitAddress(t, pi, "nas.local.", netip.MustParseAddr("192.0.2.99"))
	pi.NICs[0].Down()
	awaitAddress(t, pi, "box.local.", netip.MustParseAddr("127.0.0.1"))
	awaitAddress(t, pi, "wiki.local.", netip.MustParseAddr("127.0.0.1"))
}

func TestReloadTurnsItOnAndOffWithAGoodbye(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	pi, laptop := lab.NewHost(t, "pi", lan), lab.NewHost(t, "laptop", lan)
	daemon := pi.StartDaemon("")
	laptop.StartDaemon("")
	gone := func() bool { return laptop.Ask("box.local.", dns.TypeA).Rcode == dns.RcodeNameError }
	reload(t, pi, enabled+`hostname = "box"`)
	awaitAddress(t, laptop, "box.local.", pi.V4())
	reload(t, pi, "")
	lab.Eventually(t, "the name goes", gone)
	awaitAddress(t, pi, "pi.local.", pi.V4())
	reload(t, pi, enabled+`hostname = "box"`)
	awaitAddress(t, laptop, "box.local.", pi.V4())
	daemon.Stop()
	lab.Eventually(t, "the name goes at a stop", gone)
}
