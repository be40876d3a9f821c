package service

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/state"
)

// Reload implements [api.Admin].
func (s *Service) Reload(context.Context) (reply api.ReloadReply, err error) {
	if err := s.daemon.Reload(); err != nil {
		return reply, fmt.Errorf("%w\nthe old configuration stays in force", err)
	}
	err = s.daemon.Inspect(func(r *Runtime) {
		reply = api.ReloadReply{ConfigFiles: api.List(s.daemon.Machine().Config.Files), Warnings: api.List(r.Warnings)}
	})
	return reply, err
}

// SwitchLinks implements [api.Admin].
func (s *Service) SwitchLinks(_ context.Context, args api.SwitchArgs) (api.SwitchReply, error) {
	if err := checkSwitch(s.daemon.Machine(), args); err != nil {
		return api.SwitchReply{}, err
	}
	s.daemon.Change(func(m *state.Machine) {
		m.Switches = m.Switches.With(args.Link, args.On)
		if args.Reset {
			delete(m.Switches, args.Link)
		}
	})
	reply := api.SwitchReply{Links: []string{}, Unused: s.unusedLinks(s.daemon.Machine())}
	for _, i := range s.parts.Links.Links() {
		reply.Links = append(reply.Links, wire.Printable(i.Name))
	}
	slog.Info("multicast DNS was switched", "links", reply.Links)
	return reply, nil
}

// checkSwitch refuses an unknown link, so that a slip does not leave the real one on.
func checkSwitch(machine *state.Machine, args api.SwitchArgs) error {
	_, switched := machine.Switches[args.Link]
	names := map[string]bool{}
	for _, i := range machine.Interfaces {
		names[wire.Printable(i.Name)] = true
	}
	switch at := slices.IndexFunc(machine.Interfaces, func(i netlink.Interface) bool { return i.Name == args.Link }); {
	case args.Link == state.AllLinks || switched:
	case at < 0:
		return fmt.Errorf("there is no link %q; this machine has %s", args.Link, strings.Join(slices.Sorted(maps.Keys(names)), ", "))
	case machine.Interfaces[at].Loopback:
		return errors.New("multicast DNS never runs on the loopback interface")
	}
	return nil
}
