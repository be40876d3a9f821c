package netlink

import (
	"bytes"
	"encoding/binary"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
)

// attributes are a message's, by type. Only those in use are ever interpreted:
// package rtnetlink decodes them all, and fails a whole listing on one hardware
// address or block of statistics of a size that it does not know.
type attributes map[uint16][]byte

// parseAttributes returns those before the first damaged one.
func parseAttributes(data []byte) attributes {
	found := attributes{}
	for len(data) >= unix.SizeofRtAttr {
		size, kind := int(binary.NativeEndian.Uint16(data)), binary.NativeEndian.Uint16(data[2:])
		if size < unix.SizeofRtAttr || size > len(data) {
			break
		}
		found[kind&^(netlink.Nested|netlink.NetByteOrder)] = data[unix.SizeofRtAttr:size]
		data = data[min(len(data), (size+unix.RTA_ALIGNTO-1)&^(unix.RTA_ALIGNTO-1)):]
	}
	return found
}

// number returns 0 for an attribute that is absent.
func (a attributes) number(kind uint16) uint32 {
	if len(a[kind]) != 4 {
		return 0
	}
	return binary.NativeEndian.Uint32(a[kind])
}

func (a attributes) text(kind uint16) string { return unix.ByteSliceToString(a[kind]) }

// operDormant is IF_OPER_DORMANT.
const operDormant = 5

// parseLink reads a struct ifinfomsg and its attributes.
func parseLink(data []byte) (Interface, bool) {
	if len(data) < unix.SizeofIfInfomsg {
		return Interface{}, false
	}
	index, flags := binary.NativeEndian.Uint32(data[4:]), binary.NativeEndian.Uint32(data[8:])
	a := parseAttributes(data[unix.SizeofIfInfomsg:])
	masterKind := parseAttributes(a[unix.IFLA_LINKINFO]).text(unix.IFLA_INFO_SLAVE_KIND)
	carrierChanges := uint64(a.number(unix.IFLA_CARRIER_CHANGES))
	var mac inet.MAC
	if binary.NativeEndian.Uint16(data[2:]) == unix.ARPHRD_ETHER && flags&unix.IFF_NOARP == 0 {
		copy(mac[:], a[unix.IFLA_ADDRESS])
	}
	return Interface{
		Index: int(index), Name: a.text(unix.IFLA_IFNAME), MTU: int(a.number(unix.IFLA_MTU)), MAC: mac,
		// The carrier itself, as IFF_RUNNING can lag it by a second.
		Up:           flags&unix.IFF_UP != 0 && flags&unix.IFF_LOWER_UP != 0,
		Loopback:     flags&unix.IFF_LOOPBACK != 0,
		Multicast:    flags&unix.IFF_MULTICAST != 0,
		PointToPoint: flags&unix.IFF_POINTOPOINT != 0,
		Port:         masterKind != "" && masterKind != "vrf",
		Dormant:      bytes.Equal(a[unix.IFLA_OPERSTATE], []byte{operDormant}),
		Epoch:        carrierChanges, Flaps: carrierChanges,
	}, true
}

// address is an IP address of an interface.
type address struct {
	index  int
	prefix netip.Prefix
	flags  uint8
}

// parseAddress reads a struct ifaddrmsg and its attributes. The kernel lists the
// addresses of other protocols too, such as MCTP.
func parseAddress(data []byte) (address, bool) {
	if len(data) < unix.SizeofIfAddrmsg || data[0] != unix.AF_INET && data[0] != unix.AF_INET6 {
		return address{}, false
	}
	a := parseAttributes(data[unix.SizeofIfAddrmsg:])
	// On a point-to-point link IFA_ADDRESS is the peer's.
	ip := a[unix.IFA_LOCAL]
	if ip == nil {
		ip = a[unix.IFA_ADDRESS]
	}
	prefix := netip.PrefixFrom(addrOf(ip), int(data[1]))
	return address{index: int(binary.NativeEndian.Uint32(data[4:])), prefix: prefix, flags: data[2]}, prefix.IsValid()
}

func (a address) usable() bool {
	tentative := a.flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_OPTIMISTIC) == unix.IFA_F_TENTATIVE
	return !tentative && a.flags&unix.IFA_F_DADFAILED == 0
}

// route is an entry of a routing table, or the path to one address.
type route struct {
	bits       int // of the destination
	unicast    bool
	flags      uint32
	attributes attributes
}

// parseRoute reads a struct rtmsg and its attributes, if it is a route for IP.
func parseRoute(data []byte) (route, bool) {
	if len(data) < unix.SizeofRtMsg || data[0] != unix.AF_INET && data[0] != unix.AF_INET6 {
		return route{}, false
	}
	return route{
		bits: int(data[1]), unicast: data[7] == unix.RTN_UNICAST, flags: binary.NativeEndian.Uint32(data[8:]),
		attributes: parseAttributes(data[unix.SizeofRtMsg:]),
	}, true
}

// index is the interface out of which r leads.
func (r route) index() int { return int(r.attributes.number(unix.RTA_OIF)) }
