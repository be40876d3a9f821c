package service

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"dotlocal/internal/api"
	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/lists"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link/sleepclient"
	"dotlocal/internal/state"
)

// RegisterSleep implements [api.Sleep].
func (s *Service) RegisterSleep(ctx context.Context, args api.SleepRegisterArgs) (api.SleepRegisterReply, error) {
	for link, password := range args.Passwords {
		if len(password) != 4 && len(password) != 6 {
			return api.SleepRegisterReply{}, fmt.Errorf("the password of %.40q has neither 4 nor 6 bytes", link)
		}
	}
	if err := s.parts.Publisher.CheckOn(); err != nil {
		return api.SleepRegisterReply{}, err
	}
	if !s.sleep.registering.TryLock() {
		return api.SleepRegisterReply{}, errors.New("another registration is under way")
	}
	defer s.sleep.registering.Unlock()
	clients := s.sleepClients(args)
	reply := api.SleepRegisterReply{Links: make([]api.SleepRegistration, len(clients))}
	var links sync.WaitGroup
	for i, c := range clients {
		links.Go(func() {
			result := sleepclient.Result{Failures: []error{errors.New("it failed inside the daemon; see its log")}}
			guard.Run("sleep registration", func() { result = c.Register(ctx) })
			reply.Links[i] = sleepRegistration(c.Link.Name, result)
		})
	}
	links.Wait()
	return reply, nil
}

func (s *Service) sleepClients(args api.SleepRegisterArgs) (clients []*sleepclient.Client) {
	machine := s.daemon.Machine()
	for _, l := range s.parts.Links.Links() {
		at := slices.IndexFunc(machine.Interfaces, func(i netlink.Interface) bool { return i.Index == l.Index })
		if at < 0 {
			continue
		}
		if i := machine.Interfaces[at]; machine.Responds(i) && i.MAC.IsUnicast() {
			clients = append(clients, &sleepclient.Client{
				Querier: s.parts.Links, Responder: s.parts.Publisher, Link: l, MAC: i.MAC, Password: string(args.Passwords[l.Name]),
				IsOwn: func(host wire.Name, addrs []netip.Addr) bool {
					return host.Equal(machine.LinkName) || slices.ContainsFunc(addrs, func(addr netip.Addr) bool { return hasAddr(machine, l.Index, addr) })
				},
			})
		}
	}
	return clients
}

// hasAddr reports whether addr, as heard on a link, is this machine's. A neighbour may have
// the link-local address of another link, such as fe80::1.
func hasAddr(machine *state.Machine, link int, addr netip.Addr) bool {
	return slices.ContainsFunc(machine.Interfaces, func(i netlink.Interface) bool {
		return (i.Index == link || !addr.IsLinkLocalUnicast()) && slices.ContainsFunc(i.Addrs, func(p netip.Prefix) bool { return p.Addr() == addr })
	})
}

func sleepRegistration(link string, r sleepclient.Result) api.SleepRegistration {
	return api.SleepRegistration{
		Link: link, Registered: !r.Proxy.IsRoot(), Proxy: r.Proxy, Address: r.Address, LeaseSeconds: int64(r.Lease / time.Second), Records: r.Records,
		Failures: lists.Map(r.Failures, func(err error) string { return strings.ReplaceAll(err.Error(), "\n", ": ") }),
	}
}

// Resume implements [api.Sleep].
func (s *Service) Resume(context.Context) error {
	s.sleep.registering.Lock()
	defer s.sleep.registering.Unlock()
	s.parts.Publisher.Wake()
	return nil
}
