package sleepproxy

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/link/ether"
	"dotlocal/tests/lab"
)

func TestTheReplyGrantsALeaseOfADayAtMost(t *testing.T) {
	for asked, want := range map[uint32]uint32{1: 1, 7200: 7200, 86401: 86400, 1<<32 - 1: 86400} {
		simulate(t, func(r *rig) {
			reply := r.exchange(datagram(update(nasOwner, asked, nasLines...)))
			dnstest.Equal(t, "header", reply.MsgHdr, dns.MsgHdr{Id: 0x1234, Response: true, Opcode: dns.OpcodeUpdate})
			dnstest.Equal(t, "options", reply.IsEdns0().Option, []dns.EDNS0{&dns.EDNS0_UL{Lease: want}})
			r.run(time.Duration(want)*second - second)
			dnstest.Equal(t, "held to the end", r.sleeper().Registered, len(nasLines))
			r.run(second)
			r.expectPhase("")
		})
	}
}

func TestASleeperWithoutAddressRecordsIsNamedByItsReverseOne(t *testing.T) {
	simulate(t, func(r *rig) {
		r.register(nasOwner, "_smb._tcp.local. PTR films._smb._tcp.local.", "!5.2.0.192.in-addr.arpa. PTR nas.local.")
		r.run(second)
		dnstest.Equal(t, "name", r.sleeper().Name.Short(), "nas.local")
	})
}

func TestBothOptionsAreNeeded(t *testing.T) {
	simulate(t, func(r *rig) {
		for _, kept := range [][2]int{{0, 0}, {0, 1}, {1, 2}} {
			m := update(nasOwner, 7200, nasLines...)
			m.IsEdns0().Option = m.IsEdns0().Option[kept[0]:kept[1]]
			reply := r.exchange(datagram(m))
			dnstest.Equal(t, "header", reply.MsgHdr, dns.MsgHdr{Id: 0x1234, Response: true, Opcode: dns.OpcodeUpdate, Rcode: dns.RcodeFormatError})
		}
		r.expectPhase("")
	})
}

func TestOnlyANeighboursUpdateGetsAReply(t *testing.T) {
	for name, change := range map[string]func(*inet.Datagram){
		"from beyond a router": func(d *inet.Datagram) { d.Source = netip.MustParseAddrPort("198.51.100.5:5353") },
		"on another link":      func(d *inet.Datagram) { d.Link = 3 },
		"to broadcast":         func(d *inet.Datagram) { d.Dest = ip("192.0.2.255") },
		"a query":              func(d *inet.Datagram) { d.Data = lab.Pack(lab.Question("nas.local.", dns.TypeA)) },
		"a reply":              func(d *inet.Datagram) { d.Data[2] |= 0x80 },
	} {
		simulate(t, func(r *rig) {
			d := datagram(update(nasOwner, 7200, nasLines...))
			change(&d)
			dnstest.Equal(t, name, r.exchange(d), nil)
			r.expectPhase("")
		})
	}
}

func TestAddressesThatAreNotANeighboursAreRefused(t *testing.T) {
	simulate(t, func(r *rig) {
		r.register(ownerOf(client.MAC, 0), hostLines("client.local.", ip("192.0.2.9"))...)
		for _, text := range []string{"192.0.2.1", "2001:db8::1", "fe80::1", "192.0.2.254", "fe80::254", "192.0.2.9"} {
			for _, line := range hostLines("nas.local.", ip(text)) {
				dnstest.Equal(t, line, r.register(nasOwner, append(slices.Clone(nasLines), line)...), dns.RcodeRefused)
			}
		}
		for _, text := range []string{
			"198.51.100.5", "2001:db8:1::5", "192.0.2.0", "192.0.2.255", "2001:db8::", "fe80::", "0.0.0.0", "127.0.0.1", "::1",
			"224.0.0.251", "ff02::fb", "255.255.255.255", "::ffff:192.0.2.5",
		} {
			dnstest.Equal(t, text, r.register(nasOwner, hostLines("nas.local.", ip(text))[1]), dns.RcodeRefused)
		}
		for _, mac := range []inet.MAC{self.MAC, ether.Broadcast, {1, 0, 0x5e, 0, 0, 1}} {
			dnstest.Equal(t, mac.String(), r.register(ownerOf(mac, 0), nasLines...), dns.RcodeRefused)
		}
		r.expectPhase("")
	})
}

// Apple's client sends over IPv6, gives all messages one ID, and repeats those records
// that have had no reply.
func TestARegistrationAsApplesClientSendsIt(t *testing.T) {
	simulate(t, func(r *rig) {
		linkLocal := hostLines("nas.local.", ip("fe80::5"))
		unwanted := append(hostLines("nas.local.", ip("fd00::5")),
			"!nas.local. NSEC nas.local. A AAAA", `!1._keepalive._dns-sd._udp.local. TYPE10 \# 2 0174`, "nas.example.com. A 192.0.2.5")
		for _, lines := range [][]string{serviceLines, slices.Concat(nasLines[:4], unwanted), linkLocal, nasLines[2:6], {strings.ToUpper(nasLines[0])}} {
			d := datagram(update(nasOwner, 7200, lines...))
			d.Source, d.Dest = netip.MustParseAddrPort("[fe80::5]:5353"), ip("fe80::1")
			dnstest.Equal(t, "rcode", r.exchange(d).Rcode, dns.RcodeSuccess)
			r.run(second)
		}
		r.run(3 * second)
		s := r.sleeper()
		dnstest.Equal(t, "records", strings.ToLower(fmt.Sprint(s.Answers)), strings.ToLower(fmt.Sprint(dnstest.Records(slices.Concat(serviceLines, nasLines[:4], linkLocal)...))))
		dnstest.Lines(t, "addresses", dnstest.Texts(s.Addresses), "192.0.2.5", "2001:db8::5", "fe80::5")
	})
}

func TestTheNextSleepReplacesTheLast(t *testing.T) {
	simulate(t, func(r *rig) {
		r.putToSleep()
		r.register(ownerOf(nas.MAC, 8), append(hostLines("nas.local.", nas6), "!NAS._ssh._tcp.local. SRV 0 0 22 nas.local.")...)
		r.expectPhase(Probing)
		r.run(10 * second)
		r.take()
		r.hear(asks(client, nas4), syn(nas6, 445))
		r.expect("the old address and port")
		r.hear(syn(nas6, 22))
		r.expect("the new port", "0s wake to nas", "0s wake to all")
		dnstest.Equal(t, "records", r.sleeper().Registered, 3)
	})
}

func TestARenewalSilencesTheProxyOnlyIfTheSleeperSentIt(t *testing.T) {
	for from, want := range map[string]Phase{"192.0.2.5:5353": Probing, "192.0.2.9:5353": Asleep} {
		simulate(t, func(r *rig) {
			r.putToSleep()
			d := datagram(update(nasOwner, 86400, nasLines...))
			d.Source = netip.MustParseAddrPort(from)
			r.exchange(d)
			r.expectPhase(want)
			r.run(23 * time.Hour)
			r.expectPhase(Asleep)
		})
	}
}

// texts returns a registration of count TXT records, of about size bytes each.
func texts(owner sleep.Owner, first, count, size int) inet.Datagram {
	m := update(owner, 7200)
	for i := range count {
		txt := slices.Repeat([]string{strings.Repeat("x", 250)}, size/250+1)
		txt[0] = ""
		m.Ns = append(m.Ns, &dns.TXT{Hdr: dns.RR_Header{Name: fmt.Sprintf("r%d.local.", first+i), Rrtype: dns.TypeTXT, Class: dns.ClassINET, Ttl: 120}, Txt: txt})
	}
	return datagram(m)
}

func TestLimits(t *testing.T) {
	nth := func(i int) sleep.Owner { return ownerOf(inet.MAC{2, 1, 4: byte(i >> 8), byte(i)}, 0) }
	addresses := func(i, count int) (lines []string) {
		for j := range count {
			lines = append(lines, hostLines("h.local.", ip(fmt.Sprintf("2001:db8::1:%x:%x", i, j)))[1])
		}
		return lines
	}
	for name, c := range map[string]struct {
		message  func(i int) inet.Datagram
		accepted int
	}{
		"records of one":    {func(i int) inet.Datagram { return texts(nasOwner, 100*i, 100, 0) }, 100},
		"records of many":   {func(i int) inet.Datagram { return texts(nth(i), 100*i, 100, 0) }, 100},
		"bytes":             {func(i int) inet.Datagram { return texts(nasOwner, i, 1, 8000) }, 260},
		"sleepers":          {func(i int) inet.Datagram { return texts(nth(i), i, 1, 0) }, 256},
		"addresses of one":  {func(i int) inet.Datagram { return datagram(update(nasOwner, 7200, addresses(i, 1)...)) }, 32},
		"addresses of many": {func(i int) inet.Datagram { return datagram(update(nth(i), 7200, addresses(i, 32)...)) }, 32},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(r *rig) {
				for i := range c.accepted {
					if rcode := r.exchange(c.message(i)).Rcode; rcode != dns.RcodeSuccess {
						t.Fatalf("message %d: rcode %d", i, rcode)
					}
				}
				dnstest.Equal(t, "one more", r.exchange(c.message(c.accepted)).Rcode, dns.RcodeRefused)
				dnstest.Equal(t, "a repetition", r.exchange(c.message(0)).Rcode, dns.RcodeSuccess)
				r.run(3 * time.Hour)
				dnstest.Equal(t, "once the leases have ended", r.exchange(c.message(c.accepted)).Rcode, dns.RcodeSuccess)
			})
		})
	}
}

func FuzzRegistration(f *testing.F) {
	f.Add(lab.Pack(update(nasOwner, 7200, nasLines...)), lab.Pack(update(ownerOf(nas.MAC, 8), 1, nasLines[1])))
	f.Fuzz(func(t *testing.T, first, then []byte) {
		m, now := newMachine(), time.Unix(1e9, 0)
		m.setLink(now, home())
		for _, data := range [][]byte{first, then} {
			m.receiveUpdate(now, inet.Datagram{Link: 2, Source: netip.AddrPortFrom(nas4, 5353), Dest: ip("192.0.2.1"), Data: data})
			for range 5 {
				now = now.Add(second)
				m.advance(now)
			}
		}
		for _, addr := range m.watched().addresses {
			if m.link.isReserved(addr) || !m.link.OnLink(addr) {
				t.Errorf("it holds %s", addr)
			}
		}
		for end := now.Add(sleep.MaxLease + time.Minute); !now.IsZero() && now.Before(end); {
			now = m.advance(now)
		}
		dnstest.Equal(t, "kept after a day", len(m.sleepers)+len(m.addresses), 0)
	})
}
