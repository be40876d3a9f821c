package main

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"dotlocal/internal/api"
	"dotlocal/internal/front/control"
)

func init() { register(newStatus) }

// statusSections lay out the sections of the optional features.
var statusSections []func(*page, *api.StatusReply)

// registerSection has layOut called when the status has the section.
func registerSection[T any](key api.Section[T], layOut func(*page, T)) {
	statusSections = append(statusSections, func(p *page, s *api.StatusReply) {
		if value, ok := key.Get(s); ok {
			layOut(p, value)
		}
	})
}

func newStatus() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show listeners, links, upstreams, caches and counters",
		Long: `Show what the daemon is doing: its listeners, links, upstream servers and their
health, the search list, the caches, what it has dropped, its names on the system
bus, and who has set what for each link. Any user may ask.

The exit status is 0 whenever the daemon answers; "dotlocal doctor" judges.`,
		Example: `  dotlocal status
  dotlocal status --json | jq '.upstream.servers[] | {server, health}'`,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		status, err := control.Status.Call(cmd.Context(), control.None{})
		if err != nil {
			return err
		}
		return report(cmd, *asJSON, &status, layOutStatus)
	}
	return cmd
}

func layOutStatus(p *page, s *api.StatusReply) {
	d := s.Daemon
	p.heading("dotlocal %s", d.Version)
	p.field("process", "%d, up %s, %s resident", d.PID, describeUptime(d.UptimeSeconds), describeSize(d.ResidentBytes))
	if d.Fallback == nil {
		p.field("config", "%s", describeFiles(d.ConfigFiles))
	} else {
		p.row(red, "config", "NOT IN FORCE: "+d.ConfigPath+"; mend it, then run: sudo dotlocal reload")
	}
	if m, ok := api.MetricsSection.Get(s); ok {
		p.field("metrics", "http://%s/metrics", m.Listening)
	}
	if d.Panics > 0 {
		p.row(red, "panics", fmt.Sprintf("%d, each of which cost one request; see the log", d.Panics))
	}
	for _, w := range s.Warnings {
		p.row(yellow, "warning", w)
	}
	layOutClients(p, s)
	layOutLinks(p, s.MDNS)
	layOutUpstream(p, s)
	layOutDNSSEC(p, s)
	for _, layOut := range statusSections {
		layOut(p, s)
	}
}

func layOutClients(p *page, s *api.StatusReply) {
	stub := s.Stub
	p.heading("Clients")
	if len(stub.Listening) == 0 {
		p.field("stub", "off")
	} else {
		p.field("stub", "%s", joined(stub.Listening))
		if stub.Bypassed {
			p.row(yellow, "", "bypassed: /etc/resolv.conf does not name the stub first")
		}
		p.field("queries", "%d over UDP, %d over TCP", stub.UDP, stub.TCP)
		p.field("replies", "%s", describeCounts(stub.Replies))
	}
	p.field("NSS", "%s", counted(s.NSS.Requests, "request"))
	p.field("dropped", "%s", describeCounts(map[string]uint64{
		"ignored": stub.Ignored, "denied": stub.Denied, "overloaded": stub.Overloaded, "unsent": stub.Unsent,
		"evicted_connections": stub.Evicted, "NSS refused": s.NSS.Refused,
	}))
}

func layOutLinks(p *page, m api.MDNSStatus) {
	switch {
	case !m.Enabled:
		p.heading("Multicast DNS is off")
	case len(m.Links) == 0:
		p.heading("Multicast DNS has no link")
	default:
		p.heading("Multicast DNS")
		p.row(dim, "LINK", "IPv4", "IPv6", "SENT", "HEARD", "NAMES", "ADDRESSES")
	}
	for _, l := range m.Links {
		p.row(plain, l.Name, string(l.IPv4), string(l.IPv6), fmt.Sprint(l.Queries), fmt.Sprint(l.Heard), fmt.Sprint(l.Names), joined(l.Addrs))
	}
	if len(m.Links) > 0 {
		p.gap()
	}
	for _, l := range m.Links {
		if l.IPv4 == api.ModeOneShot || l.IPv6 == api.ModeOneShot {
			p.row(yellow, l.Name, "one-shot queries, because another program does not share port 5353")
		}
		if l.LastError != "" {
			p.row(yellow, l.Name, fmt.Sprintf("%s; last error: %s", counted(l.SendErrors, "failed send"), l.LastError))
		}
	}
	layOutUnused(p, m.Unused)
	p.field("cache", "%s in %s, %s", counted(m.Records, "record"), describeSize(m.Bytes), counted(m.Misses, "remembered miss"))
	p.field("dropped", "%s", describeCounts(m.Drops))
}

// layOutUnused groups the links by reason: a container host has hundreds.
func layOutUnused(p *page, links []api.UnusedLink) {
	byReason := map[string][]string{}
	for _, l := range links {
		byReason[l.Reason] = append(byReason[l.Reason], l.Name)
	}
	for _, reason := range slices.Sorted(maps.Keys(byReason)) {
		p.field("unused", "%s (%s)", firstFew(byReason[reason]), reason)
	}
}

func layOutUpstream(p *page, s *api.StatusReply) {
	u := s.Upstream
	p.heading("Upstream DNS")
	if len(u.Servers) > 0 || slices.ContainsFunc(u.Routes, func(r api.RouteStatus) bool { return len(r.Servers) > 0 }) {
		p.row(dim, "SERVER", "HEALTH", "DELAY", "SENT", "HEARD", "FOR")
		layOutServers(p, u)
		p.gap()
	}
	if len(u.Servers) == 0 {
		p.row(yellow, "servers", "none is known")
	}
	for _, r := range u.Routes {
		if len(r.Servers) == 0 {
			p.field("route", "%s via %s (%s)", r.Domain.Short(), r.Via, r.Origin)
		}
	}
	var search []string
	for _, domain := range s.Search {
		search = append(search, domain.Short())
	}
	p.field("search", "%s", joined(search))
	p.field("cache", "%s in %s of %s", counted(u.Cache.Entries, "answer"), describeSize(u.Cache.Bytes), describeSize(u.Cache.MaxBytes))
	p.field("lookups", "%d from the cache (%d stale), %d forwarded, %d failed",
		u.Cache.Hits+s.Stub.FastPath["upstream"], u.Cache.StaleHits, u.Misses, u.Failures)
	p.field("dropped", "%s", describeCounts(u.DropsByReason()))
}

// layOutServers gives a link's server one row, as a VPN may bring dozens of domains.
func layOutServers(p *page, u api.UpstreamStatus) {
	type row struct {
		api.ServerStatus
		names  []string
		origin string
	}
	var rows []*row
	ofLinks := map[api.ServerStatus]*row{}
	add := func(servers []api.ServerStatus, name, origin string) {
		for _, s := range servers {
			if s.Link == "" {
				rows = append(rows, &row{s, []string{name}, origin})
			} else if known := ofLinks[s]; known != nil {
				known.names = append(known.names, name)
			} else {
				ofLinks[s] = &row{s, []string{name}, "link " + s.Link}
				rows = append(rows, ofLinks[s])
			}
		}
	}
	origin, _, _ := strings.Cut(u.Origin, "; link ")
	add(u.Servers, "default", origin)
	for _, r := range u.Routes {
		add(r.Servers, r.Domain.Short(), r.Origin)
	}
	for _, s := range rows {
		look, health, delay := plain, s.Health, "-"
		if s.Problem != "" || s.Health != "up" {
			look, health = yellow, strings.TrimSuffix(s.Health+": "+s.Problem, ": ")
		} else if s.Queries == 0 {
			health = "not asked yet"
		}
		if s.RTTMillis > 0 {
			delay = fmt.Sprintf("%.1f ms", s.RTTMillis)
		}
		p.row(look, s.Server.String(), health, delay, fmt.Sprint(s.Queries), fmt.Sprint(s.Replies), fmt.Sprintf("%s (%s)", firstFew(s.names), s.origin))
	}
}

// firstFew is joined for a list that may be long.
func firstFew[T any](items []T) string {
	const named = 6
	if len(items) > named {
		return fmt.Sprintf("%s, %d more", joined(items[:named]), len(items)-named)
	}
	return joined(items)
}

// describeCounts lists the counts that are not zero, the largest first.
func describeCounts[K ~string](counts map[K]uint64) string {
	var words []string
	for _, key := range slices.SortedFunc(maps.Keys(counts), func(a, b K) int { return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b)) }) {
		if counts[key] > 0 {
			words = append(words, fmt.Sprintf("%d %s", counts[key], strings.ReplaceAll(string(key), "_", " ")))
		}
	}
	return joined(words)
}

func describeFiles(files []string) string {
	if len(files) == 0 {
		return "the defaults"
	}
	return joined(files)
}

func describeSize[N int | int64](bytes N) string {
	if bytes < 1<<20 {
		return fmt.Sprintf("%d kB", (bytes+1023)>>10)
	}
	return fmt.Sprintf("%.1f MB", float64(bytes)/(1<<20))
}

func describeUptime(seconds int64) string {
	const day = 24 * 60 * 60
	if seconds >= day {
		return fmt.Sprintf("%dd%dh", seconds/day, seconds%day/3600)
	}
	return (time.Duration(seconds) * time.Second).String()
}
