package sleepproxy

import (
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/link/ether"
)

func nasWatched() watchList {
	return watchList{macs: []inet.MAC{nas.MAC}, addresses: []netip.Addr{nas4, nas6}, answered: []netip.Addr{nas4, nas6}}
}

func TestOtherTrafficStaysInTheKernel(t *testing.T) {
	own4, own6 := ip("192.0.2.1"), ip("2001:db8::1")
	for name, frame := range map[string][]byte{
		"ARP":            asks(client, own4),
		"a solicitation": asks(client, own6),
		"an answer":      answers(client, ip("2001:db8::9")),
		"a connection":   syn(own4, 445),
		"one in IPv6":    syn(own6, 445),
		"a datagram":     udp(own4, 69),
		"multicast":      udp(ip("ff02::fb"), 5353),
		"a ping":         packetTo(nas4, unix.IPPROTO_ICMP, nil, []byte{8, 7: 0}),
		"a ping in IPv6": packetTo(nas6, unix.IPPROTO_ICMPV6, nil, []byte{128, 7: 0}),
		"data":           packetTo(nas4, unix.IPPROTO_TCP, nil, tcpHeader(445, tcpACK)),
		"data in IPv6":   packetTo(nas6, unix.IPPROTO_TCP, nil, tcpHeader(445, tcpACK)),
		"another type":   ether.Frame(nas.MAC, ether.Broadcast, etherTypeWake, nil),
	} {
		dnstest.Equal(t, name, passes(nasWatched().filter(matchKeys), frame), false)
	}
}

func TestTheLargestFilterFitsAndMissesNothing(t *testing.T) {
	var w watchList
	for i := range maxSleepers {
		w.macs = append(w.macs, inet.MAC{2, 1, 4: byte(i >> 8), byte(i)})
	}
	for i := range maxAddresses {
		w.addresses = append(w.addresses, netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}))
	}
	w.answered = w.addresses
	filter := w.filter(matchKeys)
	if len(filter) > unix.BPF_MAXINSNS-16 { // package ether adds some
		t.Errorf("%d instructions", len(filter))
	}
	for _, i := range []int{0, 254, 255, 256, maxAddresses - 1} {
		dnstest.Equal(t, "its ARP and SYN", passes(filter, asks(client, w.addresses[i])) && passes(filter, syn(w.addresses[i], 1)), true)
	}
	dnstest.Equal(t, "another's", passes(filter, syn(nas4, 1)), false)
}

func TestNeighbourDiscoveryIsChecked(t *testing.T) {
	for name, offset := range map[string]int{"hop limit": ipv6HopLimit, "code": 41, "checksum": 42} {
		frame := asks(client, nas6)
		frame[ether.OffsetPayload+offset]--
		dnstest.Equal(t, name, parseFrame(frame), nil)
	}
}

// The parser takes anything, and no request for a sleeper is lost to either filter.
func FuzzFrame(f *testing.F) {
	for _, addr := range []netip.Addr{nas4, nas6} {
		for _, frame := range [][]byte{syn(addr, 445), udp(addr, 69), asks(client, addr), answers(nas, addr), checksDuplicate(nas, addr)} {
			f.Add(frame)
		}
	}
	f.Add(packetTo(nas6, unix.IPPROTO_HOPOPTS, []byte{0: unix.IPPROTO_FRAGMENT, 8: unix.IPPROTO_TCP, 15: 0}, tcpHeader(445, tcpSYN)))
	w := nasWatched()
	exact, coarse := w.filter(matchKeys), w.filter(matchAny)
	f.Fuzz(func(t *testing.T, frame []byte) {
		switch p := parseFrame(frame).(type) {
		case request:
			if slices.Contains(w.answered, p.to) && (!passes(exact, frame) || !passes(coarse, frame)) {
				t.Errorf("%+v is filtered out", p)
			}
		case resolution:
			if p.wanted.IsValid() {
				self.answer(p)
			}
		}
	})
}
