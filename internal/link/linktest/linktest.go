// Package linktest is a network in memory, on which tests run the real loops and
// socket sets of package link. It tells the time by time.Now, so it is for use in
// a testing/synctest bubble.
package linktest

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link"
)

const (
	firstEphemeralPort = 49152
	// queueLength datagrams wait in a socket, and any more are lost.
	queueLength = 1024
)

// Network joins the interfaces that have the same index. Datagrams take no time,
// and multicast loops back to its sender. The zero value is ready.
type Network struct {
	// Tap, if set before the first host is made, sees whatever a host sends. It must
	// not block, or call the sender.
	Tap func(inet.Datagram)

	mu    sync.Mutex
	conns []*conn
	// serial makes each seed and ephemeral port different, and the same in every run.
	serial uint16
}

// Interface returns an interface with the given addresses, such as "192.0.2.1/24".
func Interface(index int, addrs ...string) netlink.Interface {
	i := netlink.Interface{Index: index, Name: fmt.Sprint("eth", index-1), MTU: 1500}
	for _, addr := range addrs {
		i.Addrs = append(i.Addrs, netip.MustParsePrefix(addr))
	}
	return i
}

// Host is a machine on the network. It implements link.System.
type Host struct {
	// Interfaces must not change while a socket is open.
	Interfaces []netlink.Interface

	network *Network
	slept   time.Duration
	fault   func(Op, int, inet.Families) error
}

// Op is something that a host can be made to fail at.
type Op int

// The operations. Only Unicast has no link, and so has index 0.
const (
	Join Op = iota
	Unicast
	Send
)

// NewHost adds a machine.
func (n *Network) NewHost(interfaces ...netlink.Interface) *Host {
	return &Host{Interfaces: interfaces, network: n}
}

// Deliver hands d to the sockets that it reaches on a port.
func (n *Network) Deliver(port uint16, d inet.Datagram) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, c := range n.conns {
		if c.local.Port() == port && c.takes(d) {
			select {
			case c.queueC <- d:
			default:
			}
		}
	}
}

// SetFault makes each operation fail for which fault gives an error; nil mends all.
func (h *Host) SetFault(fault func(op Op, index int, family inet.Families) error) {
	h.network.mu.Lock()
	defer h.network.mu.Unlock()
	h.fault = fault
}

func (h *Host) check(op Op, index int, addr netip.Addr) error {
	h.network.mu.Lock()
	defer h.network.mu.Unlock()
	if h.fault == nil {
		return nil
	}
	return h.fault(op, index, inet.FamilyOf(addr))
}

// Suspend moves Now ahead, and not the clock by which timers run.
func (h *Host) Suspend(d time.Duration) {
	h.network.mu.Lock()
	defer h.network.mu.Unlock()
	h.slept += d
}

// Sockets lists the open ones in order, as "224.0.0.251:5353 on 1" for a member of
// a group, "0.0.0.0:5353" for unicast, and "0.0.0.0:0" for an ephemeral port.
func (h *Host) Sockets() (open []string) {
	h.network.mu.Lock()
	defer h.network.mu.Unlock()
	for _, c := range h.network.conns {
		if c.host == h {
			open = append(open, c.name)
		}
	}
	slices.Sort(open)
	return open
}

// Now implements link.System.
func (h *Host) Now() time.Time {
	h.network.mu.Lock()
	defer h.network.mu.Unlock()
	return time.Now().Add(h.slept)
}

// NewRand implements link.System.
func (h *Host) NewRand() *rand.Rand { return rand.New(rand.NewPCG(uint64(h.network.next()), 2)) }

// NewRoutes implements link.System. There are none beyond the subnets.
func (h *Host) NewRoutes() inet.Routes { return nil }

// Join implements link.System.
func (h *Host) Join(index int, group netip.AddrPort) (link.Conn, error) {
	if err := h.check(Join, index, group.Addr()); err != nil {
		return nil, err
	}
	return h.open(fmt.Sprint(group, " on ", index), index, group), nil
}

// Unicast implements link.System.
func (h *Host) Unicast(like netip.Addr, port uint16) (link.Conn, error) {
	if err := h.check(Unicast, 0, like); err != nil {
		return nil, err
	}
	wildcard := netip.IPv6Unspecified()
	if like.Is4() {
		wildcard = netip.IPv4Unspecified()
	}
	name := netip.AddrPortFrom(wildcard, port).String()
	if port == 0 {
		port = firstEphemeralPort + h.network.next()
	}
	return h.open(name, 0, netip.AddrPortFrom(wildcard, port)), nil
}

func (n *Network) next() uint16 {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.serial++
	return n.serial
}

func (h *Host) open(name string, index int, local netip.AddrPort) *conn {
	c := &conn{host: h, name: name, index: index, local: local, queueC: make(chan inet.Datagram, queueLength)}
	h.network.mu.Lock()
	defer h.network.mu.Unlock()
	h.network.conns = append(h.network.conns, c)
	return c
}

// addrs returns the host's addresses on a link, in the family of like.
func (h *Host) addrs(index int, like netip.Addr) (addrs []netip.Addr) {
	for _, i := range h.Interfaces {
		for _, p := range i.Addrs {
			if i.Index == index && p.Addr().Is4() == like.Is4() {
				addrs = append(addrs, p.Addr())
			}
		}
	}
	return addrs
}

type conn struct {
	host   *Host
	name   string
	index  int
	local  netip.AddrPort
	queueC chan inet.Datagram
}

func (c *conn) takes(d inet.Datagram) bool {
	if c.local.Addr().IsMulticast() {
		return d.Dest == c.local.Addr() && d.Link == c.index
	}
	return slices.Contains(c.host.addrs(d.Link, c.local.Addr()), d.Dest)
}

func (c *conn) Serve(handle func(inet.Datagram)) {
	for d := range c.queueC {
		handle(d)
	}
}

func (c *conn) Send(index int, from netip.Addr, to netip.AddrPort, data []byte) error {
	if err := c.host.check(Send, index, to.Addr()); err != nil {
		return err
	}
	if !from.IsValid() {
		addrs := c.host.addrs(index, to.Addr())
		if len(addrs) == 0 {
			return net.InvalidAddrError("no address to send from")
		}
		from = addrs[0]
	}
	n := c.host.network
	d := inet.Datagram{Link: index, Source: netip.AddrPortFrom(from, c.local.Port()), Dest: to.Addr(), HopLimit: 255, Data: slices.Clone(data)}
	if n.Tap != nil {
		n.Tap(d)
	}
	n.Deliver(to.Port(), d)
	return nil
}

func (c *conn) Close() {
	n := c.host.network
	n.mu.Lock()
	defer n.mu.Unlock()
	n.conns = slices.DeleteFunc(n.conns, func(o *conn) bool { return o == c })
	close(c.queueC)
}
