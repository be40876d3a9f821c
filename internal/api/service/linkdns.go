package service

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/state"
)

var _ api.LinkSettings = (*Service)(nil)

// CheckLink implements [api.LinkSettings].
func (s *Service) CheckLink(index int, change linkdns.Change) error {
	_, err := checkLink(s.machineWith(index), index, change)
	return err
}

// machineWith returns the state, renewed first if it lacks an interface: a VPN
// sets its link as soon as it has made it. Any user can name an index, so one that
// the kernel does not know either costs no renewal.
func (s *Service) machineWith(index int) *state.Machine {
	if _, known := s.daemon.Machine().Interface(index); !known && netlink.MayExist(index) {
		s.daemon.SyncLinks()
	}
	return s.daemon.Machine()
}

func interfaceOf(machine *state.Machine, index int) (netlink.Interface, error) {
	i, known := machine.Interface(index)
	if !known {
		return i, fmt.Errorf("%w: none has index %d", api.ErrNoSuchLink, index)
	}
	return i, nil
}

func checkLink(machine *state.Machine, index int, change linkdns.Change) (netlink.Interface, error) {
	i, err := interfaceOf(machine, index)
	// On networkd's links these are noted before they are refused: see Machine.Assign.
	noted := change.Field == linkdns.MDNS || change.Field == linkdns.LLMNR || change.Field == linkdns.All
	switch {
	case err != nil:
		return i, err
	case !machine.Config.Bus.Resolved:
		return i, fmt.Errorf("%w: bus.resolved is off", linkdns.ErrUnsupported)
	case i.Loopback:
		return i, fmt.Errorf("%w: %s is the loopback interface", api.ErrLinkBusy, wire.Printable(i.Name))
	case machine.LinkDNS[index].Networkd && !noted:
		return i, networkdHas(i)
	}
	if err := change.To.Check(); err != nil {
		return i, err
	}
	for _, server := range change.To.Servers {
		if machine.IsSelf(server.Over(lookup.Plain, i.Name).Addr) {
			return i, fmt.Errorf("%w: %v is this resolver itself", linkdns.ErrInvalid, server.Addr)
		}
	}
	return i, nil
}

func networkdHas(i netlink.Interface) error {
	return fmt.Errorf("%w: systemd-networkd manages %s", api.ErrLinkBusy, wire.Printable(i.Name))
}

// SetLink implements [api.LinkSettings].
func (s *Service) SetLink(ctx context.Context, index int, change linkdns.Change, program string) error {
	by := callerName(program, api.Caller(ctx))
	var changed bool
	assign := func(machine *state.Machine) error {
		i, err := checkLink(machine, index, change)
		if err != nil {
			return err
		}
		changed = machine.Assign(i, change, by)
		if machine.LinkDNS[index].Networkd {
			return networkdHas(i)
		}
		return nil
	}
	// NetworkManager repeats every link's settings at each change of one.
	trial := *s.machineWith(index)
	if err := assign(&trial); !changed {
		return err
	}
	s.daemon.SyncLinks() // the link's address may be as new as its settings
	err := errors.New("the daemon is stopping")
	s.daemon.Change(func(machine *state.Machine) {
		err = assign(machine)
		machine.ReadDNS()
	})
	if err == nil {
		slog.Info("link settings changed", "link", s.linkName(index), "by", by, "change", change.String())
	}
	return err
}

// callerName adds the user to "NetworkManager (pid 12)", "pid 12" or nothing.
func callerName(program string, uid uint32) string {
	program = wire.Printable(program)
	switch rest, open := strings.CutSuffix(program, ")"); {
	case uid == api.UnknownUID && program == "":
		return "an unknown caller"
	case uid == api.UnknownUID:
		return program
	case program == "":
		return fmt.Sprintf("uid %d", uid)
	case open:
		return fmt.Sprintf("%s, uid %d)", rest, uid)
	}
	return fmt.Sprintf("%s (uid %d)", program, uid)
}

// ResetServers implements [api.LinkSettings].
func (s *Service) ResetServers() { s.parts.Forwarder.ResetServers() }
