package e2e

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// ESP32 and FreeRTOS devices answer like unicast servers; Windows 10 sends
// empty replies.
func TestSloppyRepliesAreAcceptedQuietly(t *testing.T) {
	h := newHome(t).start("")
	logged := h.daemon.Stderr()
	h.peer.Handle(func(q lab.Query) {
		h.peer.Send(q.Group(), lab.Pack(lab.Response()))
		sloppy := lab.Response("esp.local. A 192.0.2.5")
		sloppy.Id, sloppy.Authoritative, sloppy.Question = 0x1234, false, q.Question
		time.AfterFunc(200*time.Millisecond, func() { h.peer.Send(q.Group(), lab.Pack(sloppy)) })
	})
	h.want("esp.local", dns.TypeA, "192.0.2.5")
	if now := h.daemon.Stderr(); now != logged {
		t.Errorf("logged %q", strings.TrimPrefix(now, logged))
	}
}

func TestBrokenNSECDoesNotSpoilTheAddressAfterIt(t *testing.T) {
	const rdataOffset = 12 + len("\x03nas\x05local\x00") + 10
	for name, rdata := range map[string]string{
		"wild pointer":     "\xff\xf0\x00\x01\x40",
		"forward pointer":  string([]byte{0xc0, byte(rdataOffset + 5)}) + "\x00\x01\x40",
		"pointer loop":     string([]byte{0xc0, byte(rdataOffset)}) + "\x00\x01\x40",
		"empty block":      "\xc0\x0c\x00\x00",
		"overlong bitmap":  "\xc0\x0c\x00\x28" + strings.Repeat("\x40", 40),
		"two-byte headers": "\xc0\x0c\x00\x00\x00\x04\x00\x00\x00\x08",
		"denies the A":     "\xc0\x0c\x00\x04\x00\x00\x00\x08",
	} {
		t.Run(name, func(t *testing.T) {
			packet := []byte("\x00\x00\x84\x00\x00\x00\x00\x02\x00\x00\x00\x00" + "\x03nas\x05local\x00\x00\x2f\x80\x01\x00\x00\x00\x78")
			packet = append(binary.BigEndian.AppendUint16(packet, uint16(len(rdata))), rdata...)
			packet = append(packet, "\xc0\x0c\x00\x01\x80\x01\x00\x00\x00\x78\x00\x04\xc0\x00\x02\x05"...)
			h := newHome(t).start("")
			h.peer.Handle(func(q lab.Query) { h.peer.Send(q.Group(), packet) })
			h.want("nas.local", dns.TypeA, "192.0.2.5")
			h.want("nas.local", dns.TypeA, "192.0.2.5")
		})
	}
}

// A Thread border router has a second stack for its name, which knows only IPv6.
func TestDenialByOneStackDoesNotHideAnothersAddress(t *testing.T) {
	h := newHome(t).start("")
	h.peer.Handle(func(q lab.Query) {
		name := q.Question[0].Name
		h.peer.Send(q.Group(), lab.Pack(lab.Response(name+" AAAA 2001:db8:1::5", name+" NSEC "+name+" AAAA")))
		time.AfterFunc(40*time.Millisecond, func() { h.peer.Send(q.Group(), lab.Pack(lab.Response(name+" A 192.0.2.5"))) })
	})
	for _, overheard := range []bool{true, false} {
		h.wantOnce(fmt.Sprint("the first try finds it; overheard: ", overheard), func() bool {
			name := h.freshName()
			if overheard {
				h.peer.Announce(name+" AAAA 2001:db8:1::5", name+" NSEC "+name+" AAAA")
				h.settle()
			}
			return hasData(h.laptop.Ask(name, dns.TypeA), "192.0.2.5")
		})
	}
}

func TestShortBrowseListsInstancesThatAreNotResolved(t *testing.T) {
	h := newHome(t,
		"_services._dns-sd._udp.local. PTR _ipp._tcp.local.", "_ipp._tcp.local. PTR Bare._ipp._tcp.local.",
		"_ipp._tcp.local. PTR Half._ipp._tcp.local.", "Half._ipp._tcp.local. SRV 0 0 631 asleep.local.",
	).start("")
	for want, args := range map[string][]string{
		"_ipp._tcp.local INSTANCE HOST PORT LINK ADDRESSES TXT Bare - - eth0 - Half asleep.local 631 eth0 -": {"--timeout=1s"},
		"+ _ipp._tcp Bare - - eth0 - + _ipp._tcp Half asleep.local 631 eth0 -":                               {"_ipp._tcp", "--watch", "--timeout=500ms"},
	} {
		h.wantOnce(want, func() bool {
			result := h.laptop.Dotlocal(append([]string{"browse"}, args...)...)
			return result.Code == 0 && strings.Join(strings.Fields(result.Stdout), " ") == want
		})
	}
}

func TestJumboPacketIsReadToItsEnd(t *testing.T) {
	var records []string
	for i := range 33 {
		records = append(records, fmt.Sprintf("filler%d.local. TXT %q", i, strings.Repeat("x", 245)))
	}
	packet := lab.Pack(lab.Response(append(records, "last.local. A 192.0.2.5")...))
	if len(packet) < 8800 || len(packet) > 9000-48 {
		t.Fatalf("the packet has %d bytes, want nearly 9,000 with its headers", len(packet))
	}
	for name, subnets := range map[string]lab.Subnets{"IPv4": lab.IPv4Only, "IPv6": lab.IPv6Only} {
		t.Run(name, func(t *testing.T) {
			h := newHomeOn(t, subnets).start("")
			h.peer.Handle(func(q lab.Query) { h.peer.Send(q.Group(), packet) })
			h.want("last.local", dns.TypeA, "192.0.2.5")
		})
	}
}

// Some ESP32 firmware ignores a packet with any question but A and AAAA.
func TestAddressQuestionsTravelWithoutOtherTypes(t *testing.T) {
	h := newHome(t, "esp.local. A 192.0.2.5").start("")
	h.peer.Handle(func(q lab.Query) {
		if !slices.ContainsFunc(q.Question, func(q dns.Question) bool { return q.Qtype != dns.TypeA && q.Qtype != dns.TypeAAAA }) {
			h.peer.Answer(q)
		}
	})
	var others sync.WaitGroup
	defer others.Wait()
	for _, name := range []string{"esp.local", "esp._http._tcp.local", "other._http._tcp.local"} {
		others.Go(func() { _, _ = h.laptop.Exchange("udp", lab.StubAddress, lab.Question(name, dns.TypeTXT)) })
	}
	h.want("esp.local", dns.TypeA, "192.0.2.5")
}

// An old ESP8266 SDK gives its address only beside its service.
func TestAddressInAnAdditionalSectionIsCached(t *testing.T) {
	h := newHome(t).start("")
	response := lab.Response("_http._tcp.local. PTR esp._http._tcp.local.")
	response.Extra = lab.Response("esp.local. A 192.0.2.5").Answer
	h.peer.Send(lab.Group4, lab.Pack(response))
	h.settle()
	h.want("esp.local", dns.TypeA, "192.0.2.5")
}

func TestGoodbyeRemovesARecordAndNeverCreatesOne(t *testing.T) {
	h := newHome(t).start("")
	h.peer.Announce("nas.local. A 192.0.2.5")
	h.want("nas.local", dns.TypeA, "192.0.2.5")
	h.peer.Announce("nas.local. 0 A 192.0.2.5", "ghost.local. 0 A 192.0.2.6")
	h.settle()
	h.wantMiss("ghost.local") // This outlasts the goodbye's one second.
	h.wantMiss("nas.local")
}

func TestCacheFlushReplacesOldAddressesAndKeepsNewOnes(t *testing.T) {
	h := newHome(t).start("")
	h.peer.Announce("nas.local. A 192.0.2.5")
	h.want("nas.local", dns.TypeA, "192.0.2.5")
	time.Sleep(1200 * time.Millisecond) // RFC 6762 section 10.2 spares records for a second.
	h.peer.Announce("nas.local. A 192.0.2.6")
	h.peer.Announce("nas.local. A 192.0.2.7")
	h.settle()
	time.Sleep(1200 * time.Millisecond) // A flushed record lives one more.
	h.want("nas.local", dns.TypeA, "192.0.2.6", "192.0.2.7")
}

func TestReconfirmationSendsNoKnownAnswers(t *testing.T) {
	// The device speaks once, in one family: a late copy would end the doubt.
	h := newHome(t).start("")
	h.peer.Send(lab.Group4, lab.Pack(lab.Response("nas.local. A 192.0.2.5")))
	h.settle()
	h.want("nas.local", dns.TypeA, "192.0.2.5")
	h.wantNotOnLink("nas.local")
	h.laptop.Start(lab.Binary(t), "reconfirm", "nas.local")
	lab.Eventually(t, "a query", func() bool { return len(h.sent().Asking("nas.local")) > 0 })
	for _, p := range h.sent().Asking("nas.local") {
		if len(p.Msg.Answer) != 0 {
			t.Errorf("this query silences the device: %v", p)
		}
	}
}

// foreignSender returns a way to send from an address of another subnet, with
// the IP TTL of 1 that multicast has by default.
func (h *home) foreignSender() func(to netip.AddrPort, record string) {
	h.device.NICs[0].AddAddr(netip.MustParsePrefix("198.51.100.7/24"))
	conn := h.device.ListenSharedUDP("udp4", "198.51.100.7:5353")
	return func(to netip.AddrPort, record string) {
		h.t.Helper()
		if _, err := conn.WriteToUDPAddrPort(lab.Pack(lab.Response(record)), to); err != nil {
			h.t.Fatal(err)
		}
	}
}

func TestReflectedReplyIsAcceptedButOffLinkUnicastIsNot(t *testing.T) {
	h := newHome(t).start("")
	send := h.foreignSender()
	send(lab.Group4, "reflected.local. A 198.51.100.8")
	send(netip.AddrPortFrom(h.laptop.V4(), lab.MDNSPort), "injected.local. A 198.51.100.9")
	h.want("reflected.local", dns.TypeA, "198.51.100.8")
	h.wantMiss("injected.local")
}

func TestUntrustworthyRepliesChangeNoAnswer(t *testing.T) {
	h := newHome(t, "nas.local. A 192.0.2.5").start("")
	wrongPort := h.device.ListenUDP("udp4", addrPort(h.device.V4(), 20000))
	if _, err := wrongPort.WriteToUDPAddrPort(lab.Pack(lab.Response("nas.local. A 192.0.2.66")), lab.Group4); err != nil {
		t.Fatal(err)
	}
	h.peer.Announce("local. DNAME example.com.", "www.example.com. A 192.0.2.66")
	for _, spoil := range []func(*dns.Msg){
		func(m *dns.Msg) { m.Response = false }, // Known answers are hearsay.
		func(m *dns.Msg) { m.Rcode = dns.RcodeServerFailure },
		func(m *dns.Msg) { m.Opcode = dns.OpcodeUpdate },
	} {
		m := lab.Response("nas.local. A 192.0.2.66")
		spoil(m)
		h.peer.Send(lab.Group4, lab.Pack(m))
	}
	h.settle()
	h.want("nas.local", dns.TypeA, "192.0.2.5")
	h.want("www.example.com", dns.TypeA, "203.0.113.80")
	h.wantNotUpstream("nas.example.com")
	drops := h.laptop.Status().MDNS.Drops
	for _, reason := range []string{"source_port", "rcode", "opcode"} {
		if drops[reason] != 1 {
			t.Errorf("drops = %v, want one for %s", drops, reason)
		}
	}
}

func TestResponderOnThisMachineIsHeard(t *testing.T) {
	h := newHome(t).start("")
	h.laptop.StartPeer("alias.local. A 192.0.2.1")
	h.want("alias.local", dns.TypeA, "192.0.2.1")
}
