// Package ipv4ll gives a link an address in 169.254/16, as in RFC 3927, whose
// sections the comments cite. It runs in a process of its own, with CAP_NET_RAW and
// CAP_NET_ADMIN. The daemon learns of the address from the kernel, like any other.
package ipv4ll

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/netip"
	"path/filepath"
	"slices"
	"time"

	"github.com/mdlayher/ethernet"
	"golang.org/x/net/bpf"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link"
	"dotlocal/internal/link/ether"
)

// Options say what to do.
type Options struct {
	// Link is the name of the interface.
	Link string
	// Always keeps the address beside a routable one.
	Always bool
	// Wait accepts a link that does not exist yet.
	Wait bool
}

// service runs a machine on the kernel. The loop's lock guards it.
type service struct {
	name, statePath string
	log             *slog.Logger
	loop            *link.Loop
	machine         *machine
	cancel          context.CancelFunc
	// err is the first failure, which ends the run.
	err error

	link netlink.Interface
	conn *ether.Conn
	// filtered is the address whose packets conn receives.
	filtered netip.Addr
	applied  setup
	// stale means that others may have undone some of applied.
	stale bool
	// broadcaster, if not nil, has the kernel broadcast its ARP for the address.
	broadcaster io.Closer
	remembered  netip.Addr
}

// Run looks after the link until ctx ends, and then takes back all that it added.
func Run(ctx context.Context, opts Options) error {
	watcher, err := netlink.NewWatcher()
	if err != nil {
		return err
	}
	defer watcher.Close()
	interfaces, err := watcher.List()
	if err != nil {
		return err
	}
	if err := opts.check(interfaces); err != nil {
		return err
	}
	unlock, err := lock(ctx, opts.Link)
	if err != nil {
		return err
	}
	defer unlock()

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s := newService(opts, cancel)
	s.setInterfaces(interfaces)
	watcher.Run(ctx, interfaces, s.setInterfaces)
	s.loop.Stop(func(now time.Time) {
		s.machine.setLink(now, linkState{})
		s.closeSocket()
	})
	return s.err
}

func (o Options) check(interfaces []netlink.Interface) error {
	switch i := named(interfaces, o.Link); {
	case i.Index == 0 && (!o.Wait || !isInterfaceName(o.Link)):
		return fmt.Errorf(`there is no link %q; "ip link" lists them`, o.Link)
	case i.Index == 0:
		slog.Info("waiting for the link to appear", "link", o.Link)
	case i.MAC == inet.MAC{}:
		return fmt.Errorf("%s is not a link with Ethernet addresses and ARP", o.Link)
	case i.Port:
		return fmt.Errorf("%s is a port of a bridge or bond: name that instead", o.Link)
	}
	return nil
}

func isInterfaceName(name string) bool {
	const longest = 15
	return len(name) <= longest && filepath.Base(name) == name && filepath.IsLocal(name)
}

// named returns the zero Interface if there is none.
func named(interfaces []netlink.Interface, name string) netlink.Interface {
	if at := slices.IndexFunc(interfaces, func(i netlink.Interface) bool { return i.Name == name }); at >= 0 {
		return interfaces[at]
	}
	return netlink.Interface{}
}

func newService(opts Options, cancel context.CancelFunc) *service {
	s := &service{name: opts.Link, statePath: filepath.Join(StateDir, opts.Link+".json"), log: slog.With("link", opts.Link), cancel: cancel}
	var err error
	s.remembered, err = load(s.statePath)
	if err != nil {
		s.log.Warn("ignoring the remembered address", "error", err)
	}
	system := link.Kernel{}
	s.machine = &machine{always: opts.Always, candidate: s.remembered, delays: system.NewRand(), inUse: s.inUse, log: s.log}
	s.loop = link.NewLoop(system, link.Protocol{Name: "ipv4ll", Advance: s.advance, Resume: s.machine.resume})
	return s
}

func (s *service) fail(err error) {
	s.err = cmp.Or(s.err, err)
	s.cancel()
}

func (s *service) setInterfaces(interfaces []netlink.Interface) {
	s.loop.Do(func(now time.Time) {
		i := named(interfaces, s.name)
		// Read under the lock, so that they are no older than our own last change.
		addrs, err := netlink.Addresses()
		if err == nil && i.Index != s.link.Index {
			err = s.attach(i.Index, addrs)
		}
		if err != nil {
			s.fail(err)
			return
		}
		s.link, s.stale = i, true
		s.machine.setLink(now, s.describe(interfaces, addrs))
	})
}

// attach turns to an interface that has appeared, or with index 0 to none.
func (s *service) attach(index int, addrs []netlink.Address) error {
	s.closeSocket()
	if index == 0 {
		return nil
	}
	conn, err := ether.Listen(index, ethernet.EtherTypeARP, nil)
	if err != nil {
		return err
	}
	s.conn = conn
	s.loop.Go(func() { conn.Serve(s.receive) })
	return s.removeLeftovers(index, addrs)
}

func (s *service) closeSocket() {
	if s.conn != nil {
		s.conn.Close()
	}
	s.conn, s.filtered = nil, netip.Addr{}
}

// removeLeftovers cleans up after a run that was killed. Nobody has defended its
// address since, so that is only the first candidate. Its rules outlast the address.
func (s *service) removeLeftovers(index int, addrs []netlink.Address) error {
	left := setup{index: index, addr: s.remembered, source: linkLocal().Addr(), defaultRoute: true}
	for _, a := range addrs {
		if a.Index == index && a.Metric == metric(index) {
			left.addr, s.machine.candidate = a.Prefix.Addr(), a.Prefix.Addr()
			s.log.Info("removing the address that an earlier run left", "address", left.addr)
			if err := a.Remove(); err != nil {
				return fmt.Errorf("remove %s, which needs CAP_NET_ADMIN: %w", left.addr, err)
			}
		}
	}
	for _, had := range left.routing() {
		if err := had.Remove(); errors.Is(err, fs.ErrPermission) {
			return fmt.Errorf("change routes, which needs CAP_NET_ADMIN: %w", fs.ErrPermission)
		}
	}
	return nil
}

func (s *service) describe(interfaces []netlink.Interface, addrs []netlink.Address) linkState {
	i := s.link
	l := linkState{index: i.Index, mac: i.MAC, flaps: i.Flaps, up: i.Up && !i.Dormant && !i.Port && i.MAC != inet.MAC{}}
	for _, other := range interfaces {
		if other.Index != i.Index {
			l.otherMACs = append(l.otherMACs, other.MAC)
		}
	}
	var foreign netlink.Address
	for _, a := range addrs {
		switch addr := a.Prefix.Addr(); {
		case a.Index != i.Index:
			l.otherAddrs = append(l.otherAddrs, addr)
		case addr == s.applied.addr:
			l.own = addr
		case addr.IsLinkLocalUnicast() && a.Metric != metric(i.Index):
			l.foreign, foreign = addr, a
		case addr.IsGlobalUnicast() && !l.routable.IsValid():
			l.routable = addr
		}
	}
	if i.Index != 0 {
		l.rival = findRival("/", i, foreign)
	}
	return l
}

func (s *service) receive(frame []byte) {
	defer guard.Recover("ipv4ll packet")
	if p, ok := ether.ParseARP(frame); ok {
		s.loop.Do(func(now time.Time) { s.machine.receive(now, p) })
	}
}

func (s *service) advance(now time.Time) time.Time {
	out, next := s.machine.advance(now)
	if out.lost.IsValid() {
		s.resetConnections(out.lost)
	}
	if want := s.machine.setup(); want != s.applied || s.stale {
		s.apply(want)
	}
	if s.conn == nil {
		return next
	}
	if addr := s.machine.watched(); addr != s.filtered {
		s.filtered = addr
		if err := s.conn.SetFilter(filterFor(addr)); err != nil {
			s.fail(fmt.Errorf("filter ARP: %w", err))
		}
	}
	for _, p := range out.broadcasts {
		if p.Reply && s.broadcaster != nil {
			continue // the kernel's own reply is a broadcast
		}
		if err := s.conn.Send(p.Frame(ether.Broadcast)); err != nil {
			s.log.Debug("cannot send ARP", "error", err)
		}
	}
	return next
}

// filterFor accepts the ARP packets from addr, and those about it.
func filterFor(addr netip.Addr) ether.Filter {
	if !addr.IsValid() {
		return nil
	}
	n := binary.BigEndian.Uint32(addr.AsSlice())
	return ether.Filter{
		bpf.LoadAbsolute{Off: ether.OffsetARPSenderIP, Size: 4},
		bpf.JumpIf{Val: n, SkipTrue: 2},
		bpf.LoadAbsolute{Off: ether.OffsetARPTargetIP, Size: 4},
		bpf.JumpIf{Val: n, SkipFalse: 1},
		ether.Accept,
		ether.Drop,
	}
}

func (s *service) apply(want setup) {
	old := s.applied
	s.applied, s.stale = want, false
	if want.addr != old.addr && want.addr.IsValid() {
		s.remember(want.addr)
		var err error
		s.broadcaster, err = netlink.BroadcastARP(s.link, want.addr)
		if err != nil {
			s.log.Info("the kernel's ARP replies stay unicast, so each is repeated by broadcast", "error", err)
		}
	}
	addressErr, routingErr := want.replace(old)
	if addressErr != nil {
		s.fail(fmt.Errorf("change the addresses of %s: %w", s.name, addressErr))
	} else if routingErr != nil {
		s.log.Warn("cannot change the routes", "error", routingErr)
	}
	if !want.addr.IsValid() && s.broadcaster != nil {
		_ = s.broadcaster.Close()
		s.broadcaster = nil
	}
}

func (s *service) remember(addr netip.Addr) {
	if addr == s.remembered {
		return
	}
	s.remembered = addr
	if err := save(s.statePath, addr); err != nil {
		s.log.Warn("cannot remember the address", "error", err)
	}
}

// inUse errs on the side of keeping the address.
func (s *service) inUse(addr netip.Addr) bool {
	connections, err := netlink.ConnectionsFrom(addr)
	return err != nil || len(connections) > 0
}

// resetConnections keeps the address's new holder from taking them over (section 2.5).
func (s *service) resetConnections(addr netip.Addr) {
	connections, err := netlink.ConnectionsFrom(addr)
	for _, c := range connections {
		err = cmp.Or(c.Reset(), err)
	}
	if err != nil {
		s.log.Warn("cannot reset the connections", "address", addr, "error", err)
	}
}
