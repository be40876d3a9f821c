package daemon

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/guard"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
	"dotlocal/internal/state"
	"dotlocal/internal/upstream"
)

// reporter is a part that has a section in the status. status is called while no
// change is under way, so never during apply. A part that is off adds nothing.
type reporter interface {
	status(*control.StatusReply)
}

func (d *daemon) status(context.Context, control.None) (control.StatusReply, error) {
	d.changing.Lock()
	defer d.changing.Unlock()
	if d.stopped {
		return control.StatusReply{}, errStopping
	}
	machine, plan, nssStats := d.machine.Load(), d.plan.Load(), d.nss.Stats()
	s := control.StatusReply{
		Daemon:   d.processStatus(machine.Config),
		Stub:     control.StubStatus{Stats: d.stub.Stats(), Bypassed: machine.DNS.Bypassed && len(machine.Config.Stub.Listen) > 0},
		NSS:      control.NSSStatus{Requests: nssStats.Requests, Refused: nssStats.Refused},
		MDNS:     control.MDNSStatus{Enabled: machine.MulticastOn(), Status: d.multicast.Status(), Unused: d.unusedLinks(machine)},
		Upstream: upstreamStatus(plan, d.forwarder.Status()),
		Search:   control.List(plan.Policy.Search),
		Warnings: d.warningsLocked(),
		Features: map[string]json.RawMessage{},
	}
	s.Stub.Listening = control.List(s.Stub.Listening)
	for i := range s.MDNS.Links {
		l := &s.MDNS.Links[i]
		l.Name, l.LastError = wire.Printable(l.Name), wire.Printable(l.LastError)
	}
	for _, p := range d.parts {
		if r, ok := p.(reporter); ok {
			r.status(&s)
		}
	}
	return s, nil
}

func (d *daemon) processStatus(c *config.Config) control.DaemonStatus {
	return control.DaemonStatus{
		Version: d.Version, PID: os.Getpid(), UID: os.Geteuid(), UptimeSeconds: int64(clock.Now().Sub(d.started) / time.Second),
		ConfigPath: d.mainFile(), ConfigFiles: control.List(c.Files), ConfigDigest: c.Digest(), Fallback: d.fallback,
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

func (d *daemon) warningsLocked() []string {
	warnings := []string{}
	if d.fallback != nil {
		warnings = append(warnings, d.fallback.String())
	}
	for _, topic := range slices.Sorted(maps.Keys(d.complaints)) {
		warnings = append(warnings, strings.Split(d.complaints[topic], "\n")...)
	}
	return warnings
}

// unusedLinks also has those that should be in use, and are not.
func (d *daemon) unusedLinks(machine *state.Machine) []control.UnusedLink {
	unused := []control.UnusedLink{}
	working := map[int]bool{}
	for _, l := range d.multicast.Links() {
		working[l.Index] = true
	}
	for _, i := range machine.Interfaces {
		if reason := cmp.Or(machine.Refusal(i), "no socket could be opened on it"); !working[i.Index] && !i.Loopback {
			unused = append(unused, control.UnusedLink{Name: wire.Printable(i.Name), Reason: reason})
		}
	}
	return unused
}

func upstreamStatus(plan *state.Plan, f upstream.Status) control.UpstreamStatus {
	health := func(u *state.Upstreams) []upstream.ServerStatus {
		same := func(s upstream.ServerStatus, server lookup.Server) bool { return s.Server == server }
		for _, g := range f.Groups {
			if u != nil && g.TrustAD == u.TrustAD && slices.EqualFunc(g.Servers, u.Servers, same) {
				return g.Servers
			}
		}
		return []upstream.ServerStatus{}
	}
	s := control.UpstreamStatus{
		Servers: health(&plan.Default), Origin: plan.Default.Origin, Routes: []control.RouteStatus{},
		Cache: f.Cache, InFlight: f.InFlight, Counts: f.Counts, Drops: f.Drops,
	}
	for i, domain := range plan.Policy.Domains {
		via := config.ViaUpstream
		if domain.Multicast {
			via = config.ViaMulticast
		}
		s.Routes = append(s.Routes, control.RouteStatus{Domain: domain.Name, Via: string(via), Servers: health(plan.Domains[i]), Origin: domain.Origin})
	}
	return s
}
