package service

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"runtime"
	"time"

	"dotlocal/internal/api"
	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/guard"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/state"
)

// Status implements [api.Reporter].
func (s *Service) Status(context.Context) (reply api.StatusReply, err error) {
	err = s.daemon.Inspect(func(r *Runtime) {
		machine, plan, nssStats := s.daemon.Machine(), s.daemon.Plan(), s.parts.NSS.Stats()
		reply = api.StatusReply{
			Daemon:   daemonStatus(r, machine.Config),
			Stub:     stubStatus(s.parts.Stub.Stats()),
			NSS:      api.NSSStatus{Requests: nssStats.Requests, Refused: nssStats.Refused},
			MDNS:     mdnsStatus(s.parts.Links.Status()),
			Upstream: upstreamStatus(machine, plan, s.parts.Forwarder.Status()),
			Search:   api.List(plan.Policy.Search),
			Warnings: api.List(r.Warnings),
			Features: map[string]json.RawMessage{},
		}
		reply.Stub.Bypassed = machine.DNS.Bypassed && len(machine.Config.Stub.Listen) > 0
		reply.MDNS.Enabled, reply.MDNS.Unused = machine.MulticastOn(), s.unusedLinks(machine)
		s.addFeatures(&reply, r)
	})
	return reply, err
}

// addFeatures gives each feature that is on its section.
func (s *Service) addFeatures(reply *api.StatusReply, r *Runtime) {
	s.addSleepProxies(reply)
	if r.LLMNR != nil {
		name, state := r.LLMNR.Status()
		api.LLMNRSection.Set(reply, api.LLMNRStatus{Name: name, State: nameState(state)})
	}
	if v := s.parts.Forwarder.ValidationStatus(); v.On || s.daemon.Machine().Config.DNSSEC.Validate {
		api.DNSSECSection.Set(reply, dnssecStatus(s.daemon.Machine(), v))
	}
	if r.Metrics.IsValid() {
		api.MetricsSection.Set(reply, api.MetricsStatus{Listening: r.Metrics})
	}
	if r.Proxy != nil {
		api.ProxySection.Set(reply, proxyStatus(r.Proxy.Status()))
	}
	if r.AvahiBus != nil {
		api.AvahiBusSection.Set(reply, *r.AvahiBus)
	}
	if r.ResolvedBus != nil {
		api.ResolvedBusSection.Set(reply, *r.ResolvedBus)
		api.LinkSettingsSection.Set(reply, linkSettingsStatus(s.DNSConfig().Links))
	}
	if status, on := s.parts.Publisher.Status(); on {
		api.ResponderSection.Set(reply, responderStatus(status))
		reply.Warnings = append(reply.Warnings, status.Warnings...)
	}
}

func daemonStatus(r *Runtime, c *config.Config) api.DaemonStatus {
	return api.DaemonStatus{
		Version: r.Version, PID: os.Getpid(), UID: os.Geteuid(), UptimeSeconds: int64(clock.Now().Sub(r.Started) / time.Second),
		ConfigPath: r.ConfigPath, ConfigFiles: api.List(c.Files), ConfigDigest: c.Digest(), Fallback: r.Fallback,
		ResidentBytes: residentBytes(), Goroutines: runtime.NumGoroutine(), Panics: guard.Panics(),
	}
}

// residentBytes returns 0 where there is no /proc.
func residentBytes() int64 {
	var size, resident int64
	text, _ := os.ReadFile("/proc/self/statm")
	_, _ = fmt.Sscan(string(text), &size, &resident)
	return resident * int64(os.Getpagesize())
}

// unusedLinks also has those that should be in use, and are not.
func (s *Service) unusedLinks(machine *state.Machine) []api.UnusedLink {
	unused := []api.UnusedLink{}
	working := map[int]bool{}
	for _, l := range s.parts.Links.Links() {
		working[l.Index] = true
	}
	for _, i := range machine.Interfaces {
		if reason := cmp.Or(machine.Refusal(i), "no socket could be opened on it"); !working[i.Index] && !i.Loopback {
			unused = append(unused, api.UnusedLink{Name: wire.Printable(i.Name), Reason: reason})
		}
	}
	return unused
}
