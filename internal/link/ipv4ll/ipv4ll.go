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
	// reason is what explain has last found.
	reason string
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
	i, err := netlink.FindEthernet(interfaces, opts.Link)
	mayAppear := i.Index == 0 && opts.Wait && isInterfaceName(opts.Link)
	if err != nil && !mayAppear {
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

func isInterfaceName(name string) bool {
	const longest = 15
	return len(name) <= longest && filepath.Base(name) == name && filepath.IsLocal(name)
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
		i, _ := netlink.FindEthernet(interfaces, s.name) // one that cannot be used counts as down
		// Read under the lock, so that they are no older than our own last change.
		addrs, err := netlink.Addresses()
		if err == nil && i.Index != s.link.Index {
			err = s.attach(i.Index, interfaces, addrs)
		}
		if err != nil {
			s.fail(err)
			return
		}
		s.link, s.stale = i, true
		l := s.describe(interfaces, addrs)
		s.explain(l)
		s.machine.setLink(now, l)
	})
}

// explain logs why no address is claimed, whenever the reason changes. The machine
// speaks of rivals.
func (s *service) explain(l linkState) {
	var reason string
	switch {
	case l.index == 0:
		reason = "waiting for the link to appear"
	case !l.up:
		reason = "waiting for the link to come up"
	case l.routable.IsValid() && !s.machine.always:
		reason = "the link has a routable address, and needs no other"
	}
	if reason != s.reason && reason != "" {
		s.log.Info(reason)
	}
	s.reason = reason
}

// attach turns to an interface that has appeared, or with index 0 to none.
func (s *service) attach(index int, interfaces []netlink.Interface, addrs []netlink.Address) error {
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
	return s.removeLeftovers(index, interfaces, addrs)
}

func (s *service) closeSocket() {
	if s.conn != nil {
		s.conn.Close()
	}
	s.conn, s.filtered = nil, netip.Addr{}
}

// removeLeftovers cleans up after a run that was killed. Nobody has defended its
// address since, so that is only the first candidate.
func (s *service) removeLeftovers(index int, interfaces []netlink.Interface, addrs []netlink.Address) error {
	for _, a := range addrs {
		if a.Index == index && a.Metric == metric(index) {
			s.machine.candidate = a.Prefix.Addr()
			s.log.Info("removing the address that an earlier run left", "address", s.machine.candidate)
			if err := a.Remove(); err != nil {
				return fmt.Errorf("remove %s, which needs CAP_NET_ADMIN: %w", s.machine.candidate, err)
			}
		}
	}
	left := setup{index: index, source: linkLocal().Addr(), defaultRoute: true}.routing()
	// Rules outlast their address, and their interface too.
	rules, _ := netlink.Rules() // a kernel without policy routing has none
	for _, r := range rules {
		owner := int(r.Table) - baseMetric
		isOthers := owner != index && slices.ContainsFunc(interfaces, func(i netlink.Interface) bool { return i.Index == owner })
		if r.Priority == rulePriority+2 && isChoice(r.From) && owner > 0 && !isOthers {
			left = append(left, setup{index: owner, addr: r.From}.routing()...)
		}
	}
	for _, had := range left {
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
