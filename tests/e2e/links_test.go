package e2e

import (
	"bytes"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"dotlocal/tests/lab"
)

// memberships counts the laptop's interfaces in each family's group.
func (h *home) memberships() (v4, v6 int) {
	return strings.Count(h.laptop.ReadFile("/proc/thread-self/net/igmp"), "FB0000E0"),
		strings.Count(h.laptop.ReadFile("/proc/thread-self/net/igmp6"), "ff0200000000000000000000000000fb")
}

func (h *home) awaitMemberships(want4, want6 int) {
	h.t.Helper()
	lab.Eventually(h.t, fmt.Sprintf("%d IPv4 and %d IPv6 memberships", want4, want6), func() bool {
		v4, v6 := h.memberships()
		return v4 == want4 && v6 == want6
	})
}

func TestMembershipSurvivesEveryKindOfLinkChange(t *testing.T) {
	h := newHome(t).start("")
	nic := h.laptop.NICs[0]
	for _, step := range []struct {
		name       string
		undo, redo func()
	}{
		{"a flap", nic.Down, nic.Up},
		{"a pulled cable", nic.Unplug, nic.Plug},
		{
			"a change of address",
			func() { nic.DeleteAddr(netip.PrefixFrom(nic.V4, 24)) },
			func() { nic.AddAddr(netip.MustParsePrefix("192.0.2.101/24")) },
		},
		{"a new interface", nic.Delete, nic.Create},
	} {
		step.undo()
		step.redo()
		h.awaitMemberships(1, 1)
		h.eventuallyFindsDevice("after " + step.name)
	}
	for _, p := range h.sent() {
		if p.Msg == nil || p.Msg.Response || len(p.Msg.Ns) != 0 {
			t.Errorf("with the responder off, sent a response or a probe: %v", p)
		}
	}
}

func TestNewLinkWorksWithinASecond(t *testing.T) {
	h := newHome(t).start("")
	nic := h.laptop.NICs[0]
	h.wantWithin(time.Second, "the first answer on a new link", func() time.Duration {
		nic.Delete()
		nic.Create()
		start := time.Now()
		h.eventuallyFindsDevice("on the new link")
		return time.Since(start)
	})
}

func TestLinkFlapEmptiesItsCacheAndAsksNoOldNames(t *testing.T) {
	for _, how := range []string{"down", "unplugged"} {
		t.Run(how, func(t *testing.T) {
			h := newHome(t).start("")
			nic := h.laptop.NICs[0]
			leave, rejoin := nic.Down, nic.Up
			if how == "unplugged" {
				leave, rejoin = nic.Unplug, nic.Plug
			}
			h.wantWithin(time.Second, "forgetting the old network", func() time.Duration {
				kept, dropped := h.freshName(), h.freshName()
				h.peer.Set(kept+" A 192.0.2.50", dropped+" A 192.0.2.60")
				h.want(kept, dns.TypeA, "192.0.2.50")
				h.want(dropped, dns.TypeA, "192.0.2.60")
				h.peer.Set(kept + " A 192.0.2.51")
				leave()
				start := time.Now()
				rejoin()
				lab.Eventually(t, "the new address", func() bool { return hasData(h.laptop.Ask(kept, dns.TypeA), "192.0.2.51") })
				elapsed := time.Since(start)
				if again := h.sent().Asking(dropped).Where(func(p lab.Packet) bool { return p.At.After(start) }); len(again) != 0 {
					t.Errorf("an old name was asked on the new network: %v", again[0])
				}
				return elapsed
			})
		})
	}
}

func TestIdleDaemonSendsNothing(t *testing.T) {
	h := newHome(t).start("")
	h.peer.Announce("nas.local. 2 A 192.0.2.5") // Nobody cares for it, so it must not be refreshed.
	time.Sleep(2500 * time.Millisecond)
	if sent := h.recorder.Packets().From(h.laptop); len(sent) != 0 {
		t.Errorf("sent %v", sent[0])
	}
}

// Linux allows a socket 20 IPv4 memberships.
func TestHundredInterfacesWorkWithDefaultSysctls(t *testing.T) {
	const bridges = 100
	h := newHome(t).start("")
	lan := h.laptop.NICs[0]
	lan.Delete()
	for i := range bridges {
		subnets := lab.Subnets{V4: netip.MustParsePrefix(fmt.Sprintf("198.51.100.%d/31", 2*i))}
		if i > 0 { // The first has IPv6 disabled.
			subnets.V6 = netip.MustParsePrefix(fmt.Sprintf("2001:db8:b:%x::/64", i))
		}
		h.laptop.Join(lab.NewLink(t, subnets))
	}
	lan.Create()
	h.awaitMemberships(bridges+1, bridges)
	h.want(h.freshDevice(), dns.TypeA, "192.0.2.5")

	h.daemon.Stop()
	h.start("").want(h.freshDevice(), dns.TypeA, "192.0.2.5")
}

func TestLinkThatCannotSendDoesNotSpoilTheOthers(t *testing.T) {
	h := newHome(t)
	second := lab.NewLink(t, lab.SecondNet)
	h.laptop.Join(second)
	lab.NewHost(t, "camera", second).StartPeer("camera.local. A 198.51.100.5")
	h.laptop.Firewall(`table inet f { chain out { type filter hook output priority 0; oifname "eth0" udp dport 5353 drop; }; }`)
	h.start("").want("camera.local", dns.TypeA, "198.51.100.5")
}

func TestInterfaceListsChooseTheLinks(t *testing.T) {
	for _, key := range []string{`interfaces = ["eth[1-9]"]`, `exclude_interfaces = ["e*0"]`} {
		t.Run(key, func(t *testing.T) {
			h := newHome(t)
			second := lab.NewLink(t, lab.SecondNet)
			h.laptop.Join(second)
			lab.NewHost(t, "camera", second).StartPeer("camera.local. A 198.51.100.5")
			h.start("[mdns]\n" + key + "\n")
			h.laptop.StartPeer() // Another program's membership must not let the link in.
			h.peer.Announce("nas.local. A 192.0.2.5")
			h.want("camera.local", dns.TypeA, "198.51.100.5")
			h.wantMiss("nas.local")
			h.wantNotOnLink(".")
		})
	}
}

func TestDenyingALinkAtRunTimeSilencesItAndDropsItsCache(t *testing.T) {
	h := newHome(t, "nas.local. A 192.0.2.5").start("")
	h.want("nas.local", dns.TypeA, "192.0.2.5")
	h.reload(upstreamIs(h.router) + "[mdns]\nexclude_interfaces = [\"eth0\"]\n")
	h.awaitMemberships(0, 0)
	lab.Eventually(t, "the cache to go", func() bool { return h.laptop.Ask("nas.local", dns.TypeA).Rcode == dns.RcodeNameError })
	name := h.freshDevice()
	h.wantMiss(name)
	h.wantNotOnLink(name)
}

func TestLinkWithOnlyAutoconfiguredAddressesWorks(t *testing.T) {
	h := newHomeOn(t, lab.Subnets{V4: netip.MustParsePrefix("169.254.0.0/16")}, "camera.local. A 169.254.0.2")
	h.start("").want("camera.local", dns.TypeA, "169.254.0.2")
}

// openTunnel gives the laptop a point-to-point interface, tun0, that carries its
// default route. The result reports whether a label has been sent into it.
func (h *home) openTunnel() (carried func(label string) bool) {
	h.t.Helper()
	var fd int
	if err := h.laptop.Do(func() error {
		request, err := unix.NewIfreq("tun0")
		if err != nil {
			return err
		}
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		h.t.Cleanup(func() { _ = unix.Close(fd) })
		return unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	}); err != nil {
		lab.Unavailable(h.t, "no tunnel device: %v", err)
	}
	h.laptop.MustRun("sh", "-ec", "ip address add 198.51.100.1 peer 198.51.100.2 dev tun0; ip link set tun0 up; ip route add default dev tun0")
	var seen []byte
	return func(label string) bool {
		packet := make([]byte, 1500)
		for n, err := unix.Read(fd, packet); err == nil; n, err = unix.Read(fd, packet) {
			seen = append(seen, packet[:n]...)
		}
		return bytes.Contains(seen, []byte(label))
	}
}

func TestVPNThatTakesEveryRouteDoesNotTakeLocal(t *testing.T) {
	h := newHome(t, "printer.local. A 192.0.2.5")
	carried := h.openTunnel()
	h.laptop.StartDaemon("[upstream]\nservers = [\"203.0.113.53\"]\n")
	h.want("printer.local", dns.TypeA, "192.0.2.5")
	h.laptop.Start("dig", "intranet.example.com")
	lab.Eventually(t, "ordinary DNS to enter the tunnel", func() bool { return carried("intranet") })
	if carried("printer") {
		t.Error("the tunnel saw the .local name")
	}
}

func TestPointToPointLinkIsUsedWhenListed(t *testing.T) {
	h := newHome(t)
	carried := h.openTunnel()
	h.start("[mdns]\ninterfaces = [\"tun0\"]\n")
	h.laptop.Start("dig", "printer.local")
	lab.Eventually(t, "the query to enter the tunnel", func() bool { return carried("printer") })
}

func TestFirewallThatAdmitsOnlyTheGroupIsEnough(t *testing.T) {
	h := newHome(t, "nas.local. A 192.0.2.5")
	h.laptop.Firewall(`table inet f { chain in { type filter hook input priority 0; policy drop;
		iifname "lo" accept; ip daddr 224.0.0.251 udp dport 5353 accept; }; }`)
	h.start("").want("nas.local", dns.TypeA, "192.0.2.5")
}

func TestFirewallThatDropsEverythingShowsInStatus(t *testing.T) {
	h := newHome(t, "nas.local. A 192.0.2.5")
	h.laptop.Firewall(`table inet f { chain in { type filter hook input priority 0; policy drop; iifname "lo" accept; }; }`)
	h.start("").wantMiss("nas.local")
	if link := h.laptop.Status().MDNS.Links[0]; link.Sent == 0 || link.Heard != 0 {
		t.Errorf("status = %+v, want queries sent and nothing received", link)
	}
}
