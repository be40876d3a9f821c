package responder_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

func ip(h *lab.Host, command string) { h.MustRun(strings.Fields("ip " + command)...) }

// oneShot multicasts a question from an ephemeral port of one of h's addresses,
// until a reply comes or it has asked three times.
func oneShot(t *testing.T, h *lab.Host, from netip.Addr, name string, kind uint16) []string {
	t.Helper()
	group := lab.Group4
	if from.Is6() {
		group = netip.AddrPortFrom(lab.Group6.Addr().WithZone(strconv.Itoa(h.NICs[0].Index)), lab.MDNSPort)
	}
	conn := h.ListenUDP("udp", netip.AddrPortFrom(from, 0).String())
	buf := make([]byte, 9000)
	for range 3 {
		if _, err := conn.WriteToUDPAddrPort(lab.Pack(lab.Question(name, kind)), group); err != nil {
			t.Fatal(err)
		}
		_ = conn.SetReadDeadline(time.Now().Add(time.Second))
		var reply dns.Msg
		if n, err := conn.Read(buf); err == nil && reply.Unpack(buf[:n]) == nil {
			return lab.Data(reply.Answer)
		}
	}
	return nil
}

func awaitOneShot(t *testing.T, h *lab.Host, from netip.Addr, name string, kind uint16, want ...string) {
	t.Helper()
	var got []string
	lab.Within(lab.Patience, func() bool {
		got = oneShot(t, h, from, name, kind)
		return slices.Equal(got, want)
	})
	dnstest.Lines(t, fmt.Sprint(name, " ", dns.Type(kind), " from ", from), got, want...)
}

func TestOneShotQueryFromASecondSubnetNeedsAnOnLinkRoute(t *testing.T) {
	t.Parallel()
	for _, subnet := range []netip.Prefix{lab.SecondNet.V4, lab.SecondNet.V6} {
		t.Run(subnet.Addr().String(), func(t *testing.T) {
			t.Parallel()
			lan := lab.NewLink(t, lab.DualStack)
			pi, laptop := lab.NewHost(t, "pi", lan), lab.NewHost(t, "laptop", lan)
			source := subnet.Addr().Next()
			laptop.NICs[0].AddAddr(netip.PrefixFrom(source, subnet.Bits()))
			pi.UseGateway(laptop)
			startResponder(pi, "", "pi")
			dnstest.Lines(t, "by way of a router", oneShot(t, laptop, source, "pi.local.", dns.TypeA))
			ip(pi, fmt.Sprint("route add ", subnet, " dev eth0"))
			awaitOneShot(t, laptop, source, "pi.local.", dns.TypeA, pi.V4().String())
			ip(pi, fmt.Sprint("route del ", subnet, " dev eth0"))
			awaitOneShot(t, laptop, source, "pi.local.", dns.TypeA)
		})
	}
}

// A subscription to routes would wake the daemon for each change of the table.
func TestDaemonDoesNotFollowRoutes(t *testing.T) {
	t.Parallel()
	pi := lab.NewHost(t, "pi", lab.NewLink(t, lab.DualStack))
	startResponder(pi, "", "pi")
	var subscribed uint64
	for line := range strings.Lines(pi.ReadFile("/proc/thread-self/net/netlink")) {
		if fields := strings.Fields(line); fields[1] == strconv.Itoa(unix.NETLINK_ROUTE) {
			groups, _ := strconv.ParseUint(fields[3], 16, 32)
			subscribed |= groups
		}
	}
	if subscribed&unix.RTMGRP_LINK == 0 || subscribed&(unix.RTMGRP_IPV4_ROUTE|unix.RTMGRP_IPV6_ROUTE) != 0 {
		t.Errorf("netlink groups %#x", subscribed)
	}
}

func TestDeprecatedAddressIsWithdrawnAsByAvahi(t *testing.T) {
	t.Parallel()
	for _, responder := range []string{"Avahi", "dotlocal"} {
		t.Run(responder, func(t *testing.T) {
			t.Parallel()
			lan := lab.NewLink(t, lab.DualStack)
			pi, laptop := lab.NewHost(t, "pi", lan), lab.NewHost(t, "laptop", lan)
			if responder == "Avahi" {
				pi.StartAvahi(lab.Avahi{})
			} else {
				startResponder(pi, "", "pi")
			}
			laptop.StartDaemon("")
			awaitGlobal := func(want ...string) {
				t.Helper()
				lab.Eventually(t, fmt.Sprint("the addresses are ", want), func() bool {
					got := lab.Data(laptop.Ask("pi.local.", dns.TypeAAAA).Answer)
					return slices.Equal(slices.DeleteFunc(got, func(addr string) bool { return strings.HasPrefix(addr, "fe80:") }), want)
				})
			}
			const renumbered = "2001:db8:2::1"
			ip(pi, "addr add "+renumbered+"/64 dev eth0 nodad")
			awaitGlobal(pi.V6().String(), renumbered)
			ip(pi, "addr change "+pi.V6().String()+"/64 dev eth0 nodad preferred_lft 1")
			awaitGlobal(renumbered)
			ip(pi, "addr del "+renumbered+"/64 dev eth0")
			awaitGlobal(pi.V6().String())
		})
	}
}

func TestOwnAddressInAReflectorsCacheCausesNoRename(t *testing.T) {
	t.Parallel()
	wired, wireless := lab.NewLink(t, lab.IPv4Only), lab.NewLink(t, lab.Subnets{V4: lab.SecondNet.V4})
	laptop, router := lab.NewHost(t, "laptop", wired, wireless), lab.NewHost(t, "router", wired, wireless)
	router.StartAvahi(lab.Avahi{Publish: "[reflector]\nenable-reflector=yes"})
	recorder := wireless.Record()
	daemon := startResponder(laptop, "", "laptop")
	recorder.AwaitPause(laptop)
	laptop.NICs[0].Unplug()
	daemon.Stop()
	recorder = wireless.Record()
	daemon = laptop.StartDaemon(enabled)
	daemon.WaitFor("msg=answering host=")
	dnstest.Contains(t, daemon.Stderr(), "host=laptop.local")
	dnstest.Contains(t, fmt.Sprint(recorder.Packets().From(router)), laptop.V4().String())
}

func TestAnswersAWhileAvahiHereHasOnlyAAAA(t *testing.T) {
	t.Parallel()
	for _, avahiFirst := range []bool{true, false} {
		t.Run(fmt.Sprint("Avahi first=", avahiFirst), func(t *testing.T) {
			t.Parallel()
			lan := lab.NewLink(t, lab.DualStack)
			pi, laptop := lab.NewHost(t, "pi", lan), lab.NewHost(t, "laptop", lan)
			startAvahi := func() *lab.Process {
				pi.WriteFile("/etc/avahi/avahi-daemon.conf", "[server]\nenable-dbus=no\nuse-ipv4=no\n[wide-area]\nenable-wide-area=no\n")
				p := pi.Start("avahi-daemon", "--no-chroot", "--no-drop-root", "--no-rlimits")
				p.WaitFor("Server startup complete")
				return p
			}
			var avahi, daemon *lab.Process
			if avahiFirst {
				avahi, daemon = startAvahi(), startResponder(pi, "", "pi")
			} else {
				daemon, avahi = startResponder(pi, "", "pi"), startAvahi()
			}
			daemon.WaitFor("leaving one address type to the other responder on this machine\" name=pi.local type=AAAA")
			dnstest.Contains(t, pi.Dotlocal("status").Stdout, "established; AAAA left to the other responder")
			awaitOneShot(t, laptop, laptop.V4(), "pi.local.", dns.TypeA, pi.V4().String())
			awaitOneShot(t, laptop, laptop.V6(), "pi.local.", dns.TypeAAAA, pi.V6().String())
			awaitOneShot(t, laptop, laptop.V4(), "1.2.0.192.in-addr.arpa.", dns.TypePTR, "pi.local.")
			if log := avahi.Kill().Stderr; strings.Contains(log, "conflict") {
				t.Errorf("Avahi met a conflict:\n%s", log)
			}
			// It said no goodbye, and nobody asks for the status.
			awaitOneShot(t, laptop, laptop.V6(), "pi.local.", dns.TypeAAAA, pi.V6().String(), pi.NICs[0].LinkLocal.String())
			lab.Eventually(t, "the port is taken over", func() bool {
				return slices.Equal(dig(laptop, pi.V4(), "pi.local"), []string{pi.V4().String()})
			})
		})
	}
}

func TestStatusDoesNotSearchForThePortsHolder(t *testing.T) {
	t.Parallel()
	pi := lab.NewHost(t, "pi", lab.NewLink(t, lab.IPv4Only))
	pi.ListenSharedUDP("udp4", ":5353")
	startResponder(pi, "", "pi")
	// Naming the holder ends with a look at its user.
	watcher, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Close(watcher)
	pi.WriteFile("/etc/passwd", pi.ReadFile("/etc/passwd")+"\n") // the host's own copy
	if err := pi.Do(func() error { _, err := unix.InotifyAddWatch(watcher, "/etc/passwd", unix.IN_OPEN); return err }); err != nil {
		t.Fatal(err)
	}
	dnstest.Contains(t, statusOf(t, pi).Features.Responder.Other, "holds 0.0.0.0:5353")
	if n, _ := unix.Read(watcher, make([]byte, 4096)); n > 0 {
		t.Error("the holder was looked for again")
	}
}
