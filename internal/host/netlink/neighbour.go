package netlink

import (
	"encoding/binary"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
)

// SetNeighbour tells the kernel that ip is at mac, as an answer from the link would. The
// entry ages as usual. It takes CAP_NET_ADMIN.
func SetNeighbour(index int, ip netip.Addr, mac inet.MAC) error {
	header := [unix.SizeofNdMsg]byte{0: familyOf(ip)}
	binary.NativeEndian.PutUint32(header[4:], uint32(index))
	binary.NativeEndian.PutUint16(header[8:], unix.NUD_REACHABLE)
	return change(unix.RTM_NEWNEIGH, netlink.Create|netlink.Replace, header[:], func(e *netlink.AttributeEncoder) {
		e.Bytes(unix.NDA_DST, ip.AsSlice())
		e.Bytes(unix.NDA_LLADDR, mac[:])
	})
}

func familyOf(ip netip.Addr) byte {
	if ip.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}
