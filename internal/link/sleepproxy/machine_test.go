package sleepproxy

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/link/ether"
)

const second = time.Second

func containing(events []string, part string) []string {
	return slices.DeleteFunc(events, func(e string) bool { return !strings.Contains(e, part) })
}

func TestItProbesThreeTimesAndOnlyThenAnswers(t *testing.T) {
	simulate(t, func(r *rig) {
		r.register(nasOwner, nasLines...)
		r.run(3900 * time.Millisecond)
		r.hear(asks(client, nas4), asks(client, nas6), syn(nas4, 445))
		r.expectPhase(Probing)
		r.run(time.Hour)
		r.expect("taking over",
			"1s probe 192.0.2.5", "1s ask 2001:db8::5", "2s probe 192.0.2.5", "2s ask 2001:db8::5", "3s probe 192.0.2.5", "3s ask 2001:db8::5",
			"4s announce 192.0.2.5 is proxy", "4s announce 2001:db8::5 is proxy", "6s announce 192.0.2.5 is proxy", "6s announce 2001:db8::5 is proxy")
		r.hear(asks(client, nas4), asks(client, nas6), asks(client, ip("192.0.2.6")), asks(client, ip("2001:db8:1::5")))
		r.expect("asleep", "0s answer 192.0.2.5 is proxy to client", "0s answer 2001:db8::5 is proxy to client")
		s := r.sleeper()
		dnstest.Equal(t, "records", dnstest.Texts(s.Answers), dnstest.Texts(dnstest.Records(nasLines...)))
		dnstest.Lines(t, "ports", dnstest.Texts(s.Ports), "udp/69", "tcp/445")
		dnstest.Lines(t, "kept from forwarding", dnstest.Texts(r.watched.taken), "192.0.2.5", "2001:db8::5")
	})
}

func TestWhatWakes(t *testing.T) {
	connect := tcpHeader(445, tcpSYN)
	laterFragment, tagged := syn(nas4, 445), syn(nas4, 445)
	laterFragment[ether.OffsetPayload+ipv4Fragment+1] = 1
	tagged = slices.Insert(tagged, ether.OffsetType, 0x81, 0, 0, 7)
	for name, c := range map[string]struct {
		frame []byte
		wakes bool
	}{
		"a connection":          {syn(nas4, 445), true},
		"a connection in IPv6":  {syn(nas6, 445), true},
		"a datagram":            {udp(nas4, 69), true},
		"a datagram in IPv6":    {udp(nas6, 69), true},
		"a SYN with ECN":        {packetTo(nas4, unix.IPPROTO_TCP, nil, tcpHeader(445, 0xc0|tcpSYN)), true},
		"IPv4 options":          {packetTo(nas4, unix.IPPROTO_TCP, []byte{1, 1, 1, 0}, connect), true},
		"extension headers":     {packetTo(nas6, unix.IPPROTO_HOPOPTS, []byte{0: unix.IPPROTO_DSTOPTS, 8: unix.IPPROTO_TCP, 1, 23: 0}, connect), true},
		"authentication header": {packetTo(nas6, unix.IPPROTO_AH, []byte{unix.IPPROTO_TCP, 4, 23: 0}, connect), true},
		"a first fragment":      {packetTo(nas6, unix.IPPROTO_FRAGMENT, []byte{unix.IPPROTO_TCP, 0, 0, 1, 7: 0}, connect), true},

		"a later fragment":         {packetTo(nas6, unix.IPPROTO_FRAGMENT, []byte{unix.IPPROTO_TCP, 0, 0, 8, 7: 0}, connect), false},
		"a later fragment in IPv4": {laterFragment, false},
		"a header past the end":    {packetTo(nas6, unix.IPPROTO_DSTOPTS, []byte{unix.IPPROTO_TCP, 200, 7: 0}, connect), false},
		"another VLAN":             {tagged, false},
		"a ping":                   {packetTo(nas4, unix.IPPROTO_ICMP, nil, []byte{8, 0, 0, 69, 7: 0}), false},
		"a ping in IPv6":           {packetTo(nas6, unix.IPPROTO_ICMPV6, nil, []byte{128, 0, 0, 69, 7: 0}), false},
		"a lookup":                 {udp(nas4, 5353), false},
		"a closed port":            {syn(nas4, 22), false},
		"the port in UDP":          {udp(nas6, 445), false},
		"the port in TCP":          {syn(nas6, 69), false},
		"port 0":                   {syn(nas4, 0), false},
		"an old connection":        {packetTo(nas4, unix.IPPROTO_TCP, nil, tcpHeader(445, tcpACK)), false},
		"a SYN-ACK":                {packetTo(nas6, unix.IPPROTO_TCP, nil, tcpHeader(445, tcpSYN|tcpACK)), false},
		"a reset":                  {packetTo(nas6, unix.IPPROTO_TCP, nil, tcpHeader(445, tcpSYN|tcpRST)), false},
		"another machine":          {syn(ip("2001:db8:1::5"), 445), false},
		"a probe for its address":  {checksDuplicate(client, nas6), false},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(r *rig) {
				r.putToSleep()
				var want []string
				if c.wakes {
					want = []string{"0s wake to nas", "0s wake to all"}
					r.hear(c.frame)
				} else {
					r.proxy.receiveFrame(c.frame) // whatever the filter makes of it
				}
				r.run(time.Minute)
				dnstest.Lines(t, "wake-ups", containing(r.take(), "wake"), want...)
				r.expectPhase(Asleep)
			})
		})
	}
}

func TestTheMagicPacketHasTheMACToWakeAndThePassword(t *testing.T) {
	for _, password := range []string{"", "1234", "secret"} {
		simulate(t, func(r *rig) {
			r.register(sleep.Owner{MAC: inet.MAC{2, 9, 9, 9, 9, 9}, WakeMAC: nasOwner.MAC, Password: password}, nasLines...)
			r.run(5 * second)
			r.hear(syn(nas4, 445))
			want := slices.Concat(bytes.Repeat([]byte{0xff}, 6), bytes.Repeat([]byte{2, 0, 0, 0, 0, 5}, 16), []byte(password))
			dnstest.Equal(t, "payloads", r.magic, [][]byte{want, want})
		})
	}
}

func TestAWokenMachineGetsItsAddressesBackThoughItAnnouncesNothing(t *testing.T) {
	simulate(t, func(r *rig) {
		r.putToSleep()
		r.hear(syn(nas4, 445))
		r.run(2 * second)
		r.hear(asks(client, nas4))
		r.expectPhase(Waking)
		r.expect("waking", "0s wake to nas", "0s wake to all", "500ms ask 192.0.2.5", "500ms ask 2001:db8::5",
			"1.5s ask 192.0.2.5", "1.5s ask 2001:db8::5", "2s answer 192.0.2.5 is proxy to client")
		r.hear(checksDuplicate(nas, nas6), asks(client, nas4), asks(client, nas6))
		r.expect("while it checks its address")
		r.hear(answers(nas, nas4), answers(nas, nas6), answers(nas, nas4))
		r.expect("awake", "0s announce 192.0.2.5 is nas", "0s announce 2001:db8::5 is nas")
		r.expectPhase(Probing)
		dnstest.Equal(t, "rules", len(r.watched.taken), 0)
		r.run(9 * second)
		r.expectPhase(Probing) // its interface may be losing packets
		r.run(2 * second)
		r.expectPhase(Asleep)
	})
}

func TestWakeUpsAreBounded(t *testing.T) {
	simulate(t, func(r *rig) {
		r.putToSleep()
		for range 700 {
			r.hear(syn(nas4, 445))
			r.run(10 * time.Millisecond)
		}
		r.run(time.Minute)
		dnstest.Lines(t, "of one", containing(r.take(), "wake to nas"), "0s wake to nas", "3s wake to nas", "6s wake to nas", "9s wake to nas")
		dnstest.Equal(t, "counted", r.sleeper().Wakeups, 4)

		for i := range byte(50) {
			name := "h" + string('a'+rune(i/10)) + string('a'+rune(i%10)) + ".local."
			r.register(ownerOf(inet.MAC{2, 1, 5: i}, 0), append(hostLines(name, netip.AddrFrom4([4]byte{192, 0, 2, 100 + i})), "x._x._tcp.local. SRV 0 0 80 "+name)...)
		}
		r.run(10 * second)
		r.take()
		for i := range byte(50) {
			r.hear(syn(netip.AddrFrom4([4]byte{192, 0, 2, 100 + i}), 80))
		}
		r.run(999 * time.Millisecond)
		dnstest.Equal(t, "of many, in a second", len(containing(r.take(), "wake to all")), 10)
		r.run(time.Minute)
		dnstest.Equal(t, "of the others, later", len(containing(r.take(), "wake to all")), 40)
	})
}

func TestTheSleepersOwnMACSilencesTheProxyUntilItHasProbedAgain(t *testing.T) {
	renumbered := station(77)
	renumbered.MAC = nas.MAC
	for name, frame := range map[string][]byte{
		"a request":            asks(nas, ip("192.0.2.254")),
		"a solicitation":       asks(nas, ip("fe80::254")),
		"an announcement":      nas.announcement(nas4, nas.MAC),
		"a probe":              checksDuplicate(nas, nas4),
		"from another address": asks(renumbered, ip("192.0.2.254")),
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(r *rig) {
				r.putToSleep()
				r.hear(frame, asks(client, nas4), asks(client, nas6), syn(nas4, 445))
				r.expectPhase(Probing)
				r.run(4 * second)
				dnstest.Lines(t, "events", slices.DeleteFunc(r.take(), func(e string) bool { return strings.Contains(e, "::") || strings.HasSuffix(e, "is nas") }),
					"1s ask 192.0.2.5", "2s ask 192.0.2.5", "3s ask 192.0.2.5", "4s announce 192.0.2.5 is proxy")
				r.expectPhase(Asleep)
			})
		})
	}
}

func TestAMachineThatIsSlowToSleepIsWaitedForAMinute(t *testing.T) {
	for awake, want := range map[int]Phase{55: Asleep, 65: ""} {
		simulate(t, func(r *rig) {
			r.register(nasOwner, nasLines...)
			for range awake {
				r.run(second)
				r.hear(answers(client, nas4), answers(nas, nas4)) // from two interfaces
			}
			dnstest.Lines(t, "meanwhile", containing(r.take(), " is "))
			r.run(5 * second)
			r.expectPhase(want)
			dnstest.Equal(t, "wake-ups", len(r.magic), 0)
		})
	}
}

func TestAnAddressThatSomebodyAnswersForIsNeverTaken(t *testing.T) {
	for _, addr := range []netip.Addr{nas4, nas6} {
		for _, after := range []time.Duration{second, 3900 * time.Millisecond} {
			simulate(t, func(r *rig) {
				r.register(nasOwner, nasLines...)
				r.run(after)
				r.hear(answers(client, addr))
				r.run(time.Minute)
				dnstest.Lines(t, "announcements", containing(r.take(), "announce"))
				r.expectPhase("")
			})
		}
	}
}

func TestAConflictWakesTheSleeperAndEndsItsRegistration(t *testing.T) {
	squatter := station(5)
	squatter.MAC = client.MAC
	for name, conflict := range map[string]func(*rig){
		"an ARP announcement": func(r *rig) { r.hear(client.announcement(nas4, client.MAC)) },
		"an ARP request":      func(r *rig) { r.hear(asks(squatter, ip("192.0.2.254"))) },
		"an advertisement":    func(r *rig) { r.hear(client.announcement(nas6, client.MAC)) },
		"its name":            func(r *rig) { r.proxy.NameLost(nasOwner.MAC) },
		"this machine's address": func(r *rig) {
			l := home()
			l.Reserved = append(l.Reserved, nas4)
			r.proxy.setLink(l)
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(r *rig) {
				r.putToSleep()
				conflict(r)
				r.hear(asks(client, nas4), asks(client, nas6))
				r.run(time.Minute)
				dnstest.Lines(t, "events", slices.DeleteFunc(r.take(), func(e string) bool { return strings.Contains(e, "ask") }), "0s wake to nas", "0s wake to all")
				r.expectPhase("")
				dnstest.Equal(t, "goodbyes", r.goodbyes, []inet.MAC{nasOwner.MAC})
				dnstest.Equal(t, "left in the kernel", len(r.watched.addresses)+len(r.watched.macs), 0)
			})
		})
	}
}

func TestAnotherMachinesProbeIsAnswered(t *testing.T) {
	simulate(t, func(r *rig) {
		r.putToSleep()
		r.hear(checksDuplicate(client, nas4), checksDuplicate(client, nas6))
		r.expect("defence", "0s answer 192.0.2.5 is proxy to client", "0s answer 2001:db8::5 is proxy to ")
	})
}

func TestOnlyARefusedHostNameEndsARegistration(t *testing.T) {
	for name, want := range map[string]Phase{"NAS.local": "", "NAS._smb._tcp.local": Asleep} {
		simulate(t, func(r *rig) {
			r.refuse = []wire.Name{wire.MustName(name)}
			r.putToSleep()
			r.expectPhase(want)
		})
	}
}

func TestTheOwnerOptionEndsTheProxying(t *testing.T) {
	for _, c := range []struct {
		owner sleep.Owner
		after time.Duration
		want  Phase
	}{
		{nasOwner, 60 * second, Asleep},
		{nasOwner, 61 * second, ""},
		{ownerOf(nas.MAC, 8), 10 * second, ""},
		{ownerOf(nas.MAC, 8), 0, ""},
		{ownerOf(client.MAC, 8), time.Hour, Asleep},
	} {
		simulate(t, func(r *rig) {
			r.register(nasOwner, nasLines...)
			r.run(c.after)
			r.proxy.OwnerHeard(c.owner.MAC, c.owner.Seq)
			r.expectPhase(c.want)
			dnstest.Equal(t, "goodbyes and wake-ups", len(r.goodbyes)+len(r.magic), 0)
		})
	}
}

func TestAMachineThatHasReturnedIsHandedEachAddressWhenItUsesIt(t *testing.T) {
	simulate(t, func(r *rig) {
		r.register(nasOwner, nasLines...)
		r.proxy.Returned(nasOwner.MAC)
		r.expectPhase(Probing) // it has not slept yet
		r.putToSleep()
		r.proxy.Returned(nasOwner.MAC)
		r.hear(answers(nas, nas4), asks(client, nas6))
		r.run(second)
		r.hear(answers(nas, nas6))
		r.run(time.Hour)
		r.expect("events", "0s ask 192.0.2.5", "0s ask 2001:db8::5", "0s announce 192.0.2.5 is nas", "1s ask 2001:db8::5", "1s announce 2001:db8::5 is nas")
		dnstest.Equal(t, "kept", len(r.proxy.machine.sleepers)+len(r.proxy.machine.addresses)+len(r.stored), 0)
	})
}

func TestTheLeaseEnds(t *testing.T) {
	simulate(t, func(r *rig) {
		r.putToSleep()
		r.run(2*time.Hour - 11*second)
		r.expectPhase(Asleep)
		r.run(second)
		r.hear(asks(client, nas4), syn(nas4, 445))
		r.expect("events", "1h59m50s announce 192.0.2.5 is nas", "1h59m50s announce 2001:db8::5 is nas")
		r.expectPhase("")
		dnstest.Equal(t, "goodbyes", r.goodbyes, []inet.MAC{nasOwner.MAC})
	})
}

func TestThisMachinesKernelIsToldTheSleepersMAC(t *testing.T) {
	simulate(t, func(r *rig) {
		r.putToSleep()
		r.hear(asks(self, nas4), asks(self, nas6), self.announcement(nas4, self.MAC), self.announcement(nas4, nas.MAC))
		r.expect("events", "0s tell the kernel 192.0.2.5 is nas", "0s tell the kernel 2001:db8::5 is nas")
		r.expectPhase(Asleep)
	})
}

func TestSilenceProvesNothingWhileTheProxyCannotHear(t *testing.T) {
	down, elsewhere := home(), home()
	down.Up = false
	elsewhere.Addrs = []netip.Prefix{netip.MustParsePrefix("198.51.100.1/24")}
	for name, l := range map[string]segment{"down": down, "on another network": elsewhere} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(r *rig) {
				r.putToSleep()
				r.proxy.setLink(l)
				r.run(time.Minute)
				r.expectPhase(Probing)
				r.expect("meanwhile")
				r.proxy.setLink(home())
				r.run(4 * second)
				dnstest.Lines(t, "afterwards", containing(r.take(), "192."), "1s ask 192.0.2.5", "2s ask 192.0.2.5", "3s ask 192.0.2.5", "4s announce 192.0.2.5 is proxy")
			})
		})
	}
	simulate(t, func(r *rig) {
		r.putToSleep()
		r.system.Suspend(time.Minute)
		r.hear(asks(client, nas4))
		r.expect("after a suspend")
		r.expectPhase(Probing)
	})
}

func TestAProxyThatStopsHandsBackWhatItHasTaken(t *testing.T) {
	simulate(t, func(r *rig) {
		r.putToSleep()
		r.register(ownerOf(client.MAC, 0), hostLines("client.local.", ip("192.0.2.9"))...)
		r.proxy.stop()
		r.expect("events", "0s announce 192.0.2.5 is nas", "0s announce 2001:db8::5 is nas")
		dnstest.Equal(t, "stored", len(r.stored), 2)
	})
}

func TestARestartedResponderIsToldEverything(t *testing.T) {
	simulate(t, func(r *rig) {
		r.putToSleep()
		r.restartC <- struct{}{}
		r.expectPhase("")
		r.hear(asks(client, nas4))
		r.expect("meanwhile", "40ms answer 192.0.2.5 is proxy to client")
		r.run(firstRetry)
		r.expectPhase(Asleep)
	})
}
