package wire

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// The reverse trees (RFC 1035 section 3.5, RFC 3596 section 2.5).
var (
	InAddrArpa = MustName("in-addr.arpa")
	IP6Arpa    = MustName("ip6.arpa")
)

const hexDigits = "0123456789abcdef"

// ReverseName returns the name at which addr's PTR record lives.
func ReverseName(addr netip.Addr) Name {
	var b []byte
	for _, octet := range slices.Backward(addr.AsSlice()) {
		if addr.Is4() {
			s := strconv.Itoa(int(octet))
			b = append(append(b, byte(len(s))), s...)
		} else {
			b = append(b, 1, hexDigits[octet&0xf], 1, hexDigits[octet>>4])
		}
	}
	if addr.Is4() {
		return Name{string(b) + InAddrArpa.labels}
	}
	return Name{string(b) + IP6Arpa.labels}
}

// ReverseAddr undoes ReverseName. It fails for any other name.
func (n Name) ReverseAddr() (netip.Addr, bool) {
	if head, ok := n.Trim(InAddrArpa); ok && head.Depth() == 4 {
		octets := slices.Collect(head.Labels())
		slices.Reverse(octets)
		addr, err := netip.ParseAddr(strings.Join(octets, "."))
		return addr, err == nil && addr.Is4()
	}
	head, ok := n.Trim(IP6Arpa)
	if !ok || len(head.labels) != 2*32 {
		return netip.Addr{}, false
	}
	var b [16]byte
	for i := range 32 {
		nibble := strings.IndexByte(hexDigits, lower(head.labels[2*i+1]))
		if head.labels[2*i] != 1 || nibble < 0 {
			return netip.Addr{}, false
		}
		b[15-i/2] |= byte(nibble) << (4 * (i % 2))
	}
	return netip.AddrFrom16(b), true
}
