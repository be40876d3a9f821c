package sleepproxy

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link/ether"
	"dotlocal/internal/link/socket"
)

// kernel is the real host.
type kernel struct {
	index int
	name  string
	path  string // of the store
	boot  string

	frames *ether.Conn
	port   uint16
	udp    map[inet.Families]*socket.Conn

	groups     map[netip.Addr]io.Closer
	blackholes map[netip.Addr]io.Closer
	// warned has the kinds of failure that are in the log.
	warned map[string]bool
}

func newKernel(i netlink.Interface, path string) *kernel {
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, the wall clock serves
	return &kernel{
		index: i.Index, name: i.Name, path: path, boot: strings.TrimSpace(string(boot)),
		udp: map[inet.Families]*socket.Conn{}, groups: map[netip.Addr]io.Closer{}, blackholes: map[netip.Addr]io.Closer{}, warned: map[string]bool{},
	}
}

// listen opens one port, any for 0, in each family that the kernel has.
func (k *kernel) listen(port uint16) error {
	for _, like := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
		conn, bound, err := socket.Listen(k.name, like, port)
		if errors.Is(err, unix.EAFNOSUPPORT) {
			continue
		} else if err != nil {
			k.closePort()
			return err
		}
		k.udp[inet.FamilyOf(like)], port = conn, bound
	}
	k.port = port
	return nil
}

// listenAnywhere prefers a port. One that is free in IPv4 may be taken in IPv6.
func (k *kernel) listenAnywhere(preferred uint16) (err error) {
	for _, port := range []uint16{preferred, 0, 0, 0} {
		err = k.listen(port)
		if err == nil {
			break
		}
	}
	return err
}

func (k *kernel) closePort() {
	for _, conn := range k.udp {
		conn.Close()
	}
	clear(k.udp)
}

// close leaves nothing behind in the kernel.
func (k *kernel) close() {
	k.watch(watchList{})
	k.frames.Close()
	k.closePort()
}

func (k *kernel) watch(w watchList) {
	if k.frames.SetFilter(w.filter(matchKeys)) != nil { // past net.core.optmem_max
		k.warn("cannot filter frames", k.frames.SetFilter(w.filter(matchAny)))
	}
	// A true membership, and not only the interface's filter, or a switch that snoops on
	// MLD would keep the solicitations away.
	var groups []netip.Addr
	for _, ip := range w.addresses {
		if ip.Is6() {
			groups = append(groups, solicitedNode(ip))
		}
	}
	k.warn("cannot join a solicited-node group", keep(k.groups, groups, func(group netip.Addr) (io.Closer, error) {
		return socket.Membership(k.index, group)
	}))
	// A kernel that forwards would send such packets on, with a redirect, and end the
	// client's attempt with an ICMP error when the sleeper does not answer ARP.
	k.warn("cannot keep this machine from forwarding sleepers' packets", keep(k.blackholes, w.taken, func(ip netip.Addr) (io.Closer, error) {
		rule := netlink.Blackhole{From: k.name, To: ip}
		return rule, rule.Add()
	}))
}

// keep opens and closes until held has just the wanted addresses.
func keep(held map[netip.Addr]io.Closer, wanted []netip.Addr, open func(netip.Addr) (io.Closer, error)) (failure error) {
	slices.SortFunc(wanted, netip.Addr.Compare)
	for ip, c := range held {
		if _, ok := slices.BinarySearchFunc(wanted, ip, netip.Addr.Compare); !ok {
			_ = c.Close() // it may have gone with the interface
			delete(held, ip)
		}
	}
	for _, ip := range wanted {
		if held[ip] != nil {
			continue
		}
		c, err := open(ip)
		if err != nil {
			failure = fmt.Errorf("%s: %w", ip, err)
			continue
		}
		held[ip] = c
	}
	return failure
}

func (k *kernel) setNeighbour(ip netip.Addr, mac inet.MAC) {
	k.warn("connections from this machine will not wake sleepers", netlink.SetNeighbour(k.index, ip, mac))
}

func (k *kernel) sendFrame(frame []byte) {
	// A link that has just gone, or gone down, brings an event of its own.
	if err := k.frames.Send(frame); !errors.Is(err, unix.ENETDOWN) && !errors.Is(err, unix.ENXIO) {
		k.warn("cannot send a frame", err)
	}
}

func (k *kernel) reply(o inet.Outgoing) {
	if conn := k.udp[inet.FamilyOf(o.To.Addr())]; conn != nil {
		k.warn("cannot reply to a registration", conn.Send(o.Link, o.From, o.To, o.Data))
	}
}

func (k *kernel) save(now time.Time, sleepers []storedSleeper) error {
	return save(k.path, stored{Port: k.port, Saved: k.moment(now), Sleepers: sleepers})
}

func (k *kernel) moment(now time.Time) moment {
	return moment{Wall: time.Now().UTC(), Boot: k.boot, Clock: now.UTC()}
}

// warn logs the first error of its kind.
func (k *kernel) warn(what string, err error) {
	if err != nil && !k.warned[what] {
		k.warned[what] = true
		slog.Warn(what, "link", k.name, "error", err)
	}
}
