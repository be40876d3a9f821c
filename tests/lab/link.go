package lab

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/jsimonetti/rtnetlink/v2"
	"github.com/jsimonetti/rtnetlink/v2/driver"
	"golang.org/x/sys/unix"
)

// Subnets are the prefixes of a link. A family without one is absent from it.
type Subnets struct{ V4, V6 netip.Prefix }

// Subnets from the documentation ranges (RFC 5737, RFC 3849). Links are
// private, so parallel tests use the same ones.
var (
	DualStack = Subnets{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("2001:db8:1::/64")}
	IPv4Only  = Subnets{V4: DualStack.V4}
	IPv6Only  = Subnets{V6: DualStack.V6}
	SecondNet = Subnets{netip.MustParsePrefix("198.51.100.0/24"), netip.MustParsePrefix("2001:db8:2::/64")}
	ThirdNet  = Subnets{netip.MustParsePrefix("203.0.113.0/24"), netip.MustParsePrefix("2001:db8:3::/64")}
)

const bridgeIndex = 2

// serial makes hardware addresses and bridge ports unique.
var serial atomic.Uint32

// A Link is a private Ethernet segment: a bridge in a namespace of its own.
// The nth interface to join it gets the nth address of each subnet.
type Link struct {
	Subnets

	t      T
	ns     *namespaces
	joined atomic.Uint32
}

// NewLink makes a link.
func NewLink(t T, subnets Subnets) *Link {
	t.Helper()
	return &Link{Subnets: subnets, t: t, ns: newNamespaces(t, func() error {
		if err := sysctl("net/ipv6/conf/default/disable_ipv6", "1"); err != nil {
			return err
		}
		return withNetlink(func(c *rtnetlink.Conn) error {
			bridge := &driver.Bridge{McastSnooping: new(driver.BridgeEnable(0))}
			return c.Link.New(&rtnetlink.LinkMessage{
				Index: bridgeIndex, Flags: unix.IFF_UP, Change: unix.IFF_UP,
				Attributes: &rtnetlink.LinkAttributes{Name: "bridge", Info: &rtnetlink.LinkInfo{Kind: "bridge", Data: bridge}},
			})
		})
	})}
}

// A NIC is a host's interface on a link.
type NIC struct {
	Name  string
	Index int
	// V4, V6 and LinkLocal (fe80::, without a zone) are the addresses that the
	// interface was given. Those of an absent family are zero.
	V4, V6, LinkLocal netip.Addr

	host *Host
	link *Link
	mac  net.HardwareAddr
	port uint32 // the index of the veth's other end
}

// Join gives the host its next interface, on link, and waits until it works.
func (h *Host) Join(link *Link) *NIC {
	h.t.Helper()
	number, id := link.joined.Add(1), serial.Add(1)
	n := &NIC{
		Name: fmt.Sprint("eth", len(h.NICs)),
		V4:   nthAddr(link.V4, number),
		V6:   nthAddr(link.V6, number),
		host: h,
		link: link,
		mac:  binary.BigEndian.AppendUint32([]byte{2, 0}, id),
		// The kernel delays carrier changes by up to a second if both ends of a
		// veth have the same index.
		port: 1<<20 + id,
	}
	if n.V6.IsValid() {
		n.LinkLocal = nthAddr(netip.MustParsePrefix("fe80::/64"), id)
	}
	h.NICs = append(h.NICs, n)
	n.Create()
	return n
}

// Addrs returns V4 and V6, without the one that the link lacks.
func (n *NIC) Addrs() []netip.Addr {
	return slices.DeleteFunc([]netip.Addr{n.V4, n.V6}, func(a netip.Addr) bool { return !a.IsValid() })
}

// Create makes the interface again after [NIC.Delete], under a new index.
func (n *NIC) Create() {
	n.host.t.Helper()
	n.onBridge("create", func(c *rtnetlink.Conn) error {
		peer := &rtnetlink.LinkMessage{Attributes: &rtnetlink.LinkAttributes{
			Name: n.Name, Address: n.mac, NetNS: rtnetlink.NetNSForFD(uint32(n.host.ns.net.Fd())),
		}}
		return c.Link.New(&rtnetlink.LinkMessage{
			Index: n.port, Flags: unix.IFF_UP, Change: unix.IFF_UP,
			Attributes: &rtnetlink.LinkAttributes{
				Name: fmt.Sprint("port", n.port), Master: new(uint32(bridgeIndex)),
				Info: &rtnetlink.LinkInfo{Kind: "veth", Data: &driver.Veth{PeerInfo: peer}},
			},
		})
	})
	n.host.mustDo("configure "+n.Name, func() error {
		iface, err := net.InterfaceByName(n.Name)
		if err != nil {
			return err
		}
		n.Index = iface.Index
		if !n.V6.IsValid() {
			return sysctl("net/ipv6/conf/"+n.Name+"/disable_ipv6", "1")
		}
		return sysctl("net/ipv6/conf/"+n.Name+"/addr_gen_mode", "1") // Up adds LinkLocal.
	})
	if n.V4.IsValid() {
		n.AddAddr(netip.PrefixFrom(n.V4, n.link.V4.Bits()))
	}
	if n.V6.IsValid() {
		n.AddAddr(netip.PrefixFrom(n.V6, n.link.V6.Bits()))
	}
	n.Up()
}

// Delete removes the interface.
func (n *NIC) Delete() {
	n.host.t.Helper()
	n.onHost("delete", func(c *rtnetlink.Conn) error { return c.Link.Delete(uint32(n.Index)) })
}

// Up brings the interface up and waits until it carries packets.
func (n *NIC) Up() {
	n.host.t.Helper()
	n.onHost("raise", func(c *rtnetlink.Conn) error { return setUp(c, uint32(n.Index), true) })
	n.awaitCarrier()
	if n.LinkLocal.IsValid() {
		n.AddAddr(netip.PrefixFrom(n.LinkLocal, 64))
	}
}

// Down takes the interface down. It keeps its addresses but loses its routes.
func (n *NIC) Down() {
	n.host.t.Helper()
	n.onHost("lower", func(c *rtnetlink.Conn) error { return setUp(c, uint32(n.Index), false) })
}

// Unplug takes the carrier away, as pulling the cable would.
func (n *NIC) Unplug() {
	n.host.t.Helper()
	n.onBridge("unplug", func(c *rtnetlink.Conn) error { return setUp(c, n.port, false) })
}

// Plug undoes [NIC.Unplug].
func (n *NIC) Plug() {
	n.host.t.Helper()
	n.onBridge("plug in", func(c *rtnetlink.Conn) error { return setUp(c, n.port, true) })
	n.awaitCarrier()
}

// AddAddr gives the interface a further address.
func (n *NIC) AddAddr(prefix netip.Prefix) {
	n.host.t.Helper()
	n.onHost("add an address to", func(c *rtnetlink.Conn) error {
		if err := c.Address.New(n.addressMessage(prefix)); !errors.Is(err, unix.EEXIST) {
			return err
		}
		return nil
	})
}

// DeleteAddr takes an address from the interface.
func (n *NIC) DeleteAddr(prefix netip.Prefix) {
	n.host.t.Helper()
	n.onHost("delete an address of", func(c *rtnetlink.Conn) error { return c.Address.Delete(n.addressMessage(prefix)) })
}

// UseGateway sends the host's default routes through router, on a link that
// they share.
func (h *Host) UseGateway(router *Host) {
	h.t.Helper()
	for _, ours := range h.NICs {
		for _, theirs := range router.NICs {
			if ours.link == theirs.link {
				ours.addDefaultRoute(theirs.V4)
				ours.addDefaultRoute(theirs.V6)
				return
			}
		}
	}
	h.t.Fatalf("%s and %s share no link", h.Name, router.Name)
}

func (n *NIC) addDefaultRoute(gateway netip.Addr) {
	n.host.t.Helper()
	if !gateway.IsValid() {
		return
	}
	n.onHost("add a route to", func(c *rtnetlink.Conn) error {
		return c.Route.Add(&rtnetlink.RouteMessage{
			Family: addressFamily(gateway), Table: unix.RT_TABLE_MAIN, Protocol: unix.RTPROT_BOOT, Type: unix.RTN_UNICAST,
			Attributes: rtnetlink.RouteAttributes{Gateway: gateway.AsSlice(), OutIface: uint32(n.Index)},
		})
	})
}

func (n *NIC) addressMessage(prefix netip.Prefix) *rtnetlink.AddressMessage {
	ip := prefix.Addr().AsSlice()
	return &rtnetlink.AddressMessage{
		Family: addressFamily(prefix.Addr()), PrefixLength: uint8(prefix.Bits()), Index: uint32(n.Index),
		Attributes: &rtnetlink.AddressAttributes{Address: ip, Local: ip, Flags: unix.IFA_F_NODAD},
	}
}

func (n *NIC) awaitCarrier() {
	n.host.t.Helper()
	running := func(index uint32) func(*rtnetlink.Conn) error {
		return func(c *rtnetlink.Conn) error {
			if !Within(Patience, func() bool {
				link, err := c.Link.Get(index)
				return err == nil && link.Flags&unix.IFF_RUNNING != 0
			}) {
				return errors.New("no carrier")
			}
			return nil
		}
	}
	n.onHost("wait for", running(uint32(n.Index)))
	n.onBridge("wait for", running(n.port))
}

func (n *NIC) onHost(verb string, f func(*rtnetlink.Conn) error) {
	n.host.t.Helper()
	n.host.mustDo(verb+" "+n.Name, func() error { return withNetlink(f) })
}

func (n *NIC) onBridge(verb string, f func(*rtnetlink.Conn) error) {
	n.host.t.Helper()
	must(n.host.t, n.host.Name+": "+verb+" "+n.Name, n.link.ns.do(func() error { return withNetlink(f) }))
}

// prepareNetwork readies the calling thread's new network namespace.
func prepareNetwork() error {
	var errs []error
	for _, conf := range []string{"all", "default"} {
		errs = append(errs,
			sysctl("net/ipv4/conf/"+conf+"/rp_filter", "0"),
			sysctl("net/ipv6/conf/"+conf+"/accept_dad", "0"),
			sysctl("net/ipv6/conf/"+conf+"/router_solicitations", "0"),
			sysctl("net/ipv6/conf/"+conf+"/keep_addr_on_down", "1"),
		)
	}
	const loopbackIndex = 1
	return errors.Join(append(errs, withNetlink(func(c *rtnetlink.Conn) error { return setUp(c, loopbackIndex, true) }))...)
}

func withNetlink(f func(*rtnetlink.Conn) error) error {
	c, err := rtnetlink.Dial(nil)
	if err != nil {
		return err
	}
	defer c.Close()
	return f(c)
}

func setUp(c *rtnetlink.Conn, index uint32, up bool) error {
	request := &rtnetlink.LinkMessage{Index: index, Change: unix.IFF_UP}
	if up {
		request.Flags = unix.IFF_UP
	}
	return c.Link.Set(request)
}

func addressFamily(addr netip.Addr) uint8 {
	if addr.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

// nthAddr returns the nth address of prefix, or zero if prefix is zero.
func nthAddr(prefix netip.Prefix, n uint32) netip.Addr {
	if !prefix.IsValid() {
		return netip.Addr{}
	}
	raw := prefix.Addr().AsSlice()
	low := raw[len(raw)-4:]
	binary.BigEndian.PutUint32(low, binary.BigEndian.Uint32(low)+n)
	addr, _ := netip.AddrFromSlice(raw)
	return addr
}
