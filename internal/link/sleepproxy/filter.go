package sleepproxy

import (
	"encoding/binary"
	"math"
	"net/netip"
	"slices"

	"github.com/mdlayher/ethernet"
	"golang.org/x/net/bpf"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/link/ether"
)

// watchList is what the proxy needs of the kernel.
type watchList struct {
	// ARP and neighbour discovery are wanted from macs, and about addresses.
	macs      []inet.MAC
	addresses []netip.Addr
	// answered are the addresses for which requests are wanted too.
	answered []netip.Addr
	// taken are those whose packets may come to this machine, and must go no further.
	taken []netip.Addr
}

// ipv6KeyMask leaves what an address shares with its solicited-node group.
const ipv6KeyMask = 1<<24 - 1

// matcher returns instructions that accept a frame if the word at an offset, masked, is
// one of the keys, and otherwise go on.
type matcher func(offset, mask uint32, keys []uint32) ether.Filter

// filter passes the frames that concern w, and the few others whose addresses end alike.
func (w watchList) filter(match matcher) ether.Filter {
	if len(w.macs) == 0 {
		return nil
	}
	const (
		ip      = ether.OffsetPayload
		upper   = ip + ipv6.HeaderLen
		lastOf6 = 12 // the last word of an IPv6 address
		whole   = math.MaxUint32
	)
	var macs []uint32
	for _, mac := range w.macs {
		macs = append(macs, lastWord(mac[:]))
	}
	all4, all6 := keysOf(w.addresses)
	answered4, answered6 := keysOf(w.answered)
	fromSleeper := match(ether.OffsetType-4, whole, macs)
	unlessSYN := ether.Filter{
		bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: tcpSYN | tcpRST | tcpACK},
		bpf.JumpIf{Val: tcpSYN, SkipTrue: 1},
		ether.Drop,
	}
	drop := ether.Filter{ether.Drop}

	arp := slices.Concat(fromSleeper, match(ether.OffsetARPSenderIP, whole, all4), match(ether.OffsetARPTargetIP, whole, all4), drop)
	v4 := slices.Concat(
		ether.Filter{bpf.LoadAbsolute{Off: ip + ipv4Protocol, Size: 1}, bpf.JumpIf{Val: unix.IPPROTO_UDP, SkipTrue: uint8(4 + len(unlessSYN))}},
		ether.Filter{bpf.JumpIf{Val: unix.IPPROTO_TCP, SkipTrue: 1}, ether.Drop, bpf.LoadMemShift{Off: ip}, bpf.LoadIndirect{Off: ip + tcpFlags, Size: 1}},
		unlessSYN, match(ip+ipv4Dest, whole, answered4), drop,
	)
	nd := slices.Concat(
		ether.Filter{
			bpf.LoadAbsolute{Off: upper, Size: 1},
			bpf.JumpIf{Val: uint32(ipv6.ICMPTypeNeighborSolicitation), SkipTrue: 2},
			bpf.JumpIf{Val: uint32(ipv6.ICMPTypeNeighborAdvertisement), SkipTrue: 1},
			ether.Drop,
		},
		fromSleeper, match(upper+ndTarget+lastOf6, ipv6KeyMask, all6), match(ip+ipv6Source+lastOf6, ipv6KeyMask, all6), drop,
	)
	// What comes behind extension headers is left to the parser.
	v6 := slices.Concat(
		ether.Filter{bpf.LoadAbsolute{Off: ip + ipv6Next, Size: 1}},
		when(unix.IPPROTO_ICMPV6, nd),
		when(unix.IPPROTO_TCP, slices.Concat(ether.Filter{bpf.LoadAbsolute{Off: upper + tcpFlags, Size: 1}}, unlessSYN)),
		match(ip+ipv6Dest+lastOf6, ipv6KeyMask, answered6), drop,
	)
	return slices.Concat(
		ether.Filter{bpf.LoadAbsolute{Off: ether.OffsetType, Size: 2}},
		when(uint32(ethernet.EtherTypeIPv4), v4), when(uint32(ethernet.EtherTypeIPv6), v6), when(uint32(ethernet.EtherTypeARP), arp), drop,
	)
}

// when runs block only if the accumulator holds value.
func when(value uint32, block ether.Filter) ether.Filter {
	return slices.Concat(ether.Filter{bpf.JumpIf{Val: value, SkipTrue: 1}, bpf.Jump{Skip: uint32(len(block))}}, block)
}

// matchKeys is a matcher.
func matchKeys(offset, mask uint32, keys []uint32) ether.Filter {
	f := ether.Filter{bpf.LoadAbsolute{Off: offset, Size: 4}, bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: mask}}
	// A conditional jump reaches only so far.
	for some := range slices.Chunk(slices.Compact(slices.Sorted(slices.Values(keys))), math.MaxUint8) {
		for i, key := range some {
			f = append(f, bpf.JumpIf{Val: key, SkipTrue: uint8(len(some) - i)})
		}
		f = append(f, bpf.Jump{Skip: 1}, ether.Accept)
	}
	return f
}

// matchAny is the matcher for a kernel that has no room for the keys.
func matchAny(_, _ uint32, keys []uint32) ether.Filter {
	if len(keys) == 0 {
		return nil
	}
	return ether.Filter{ether.Accept}
}

func keysOf(addresses []netip.Addr) (v4, v6 []uint32) {
	for _, ip := range addresses {
		if ip.Is4() {
			v4 = append(v4, lastWord(ip.AsSlice()))
		} else {
			v6 = append(v6, lastWord(ip.AsSlice())&ipv6KeyMask)
		}
	}
	return v4, v6
}

func lastWord(b []byte) uint32 { return binary.BigEndian.Uint32(b[len(b)-4:]) }
