package metrics

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"dotlocal/internal/api"
)

var labelEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

type number interface{ int | int64 | uint64 | float64 }

// samples maps a metric's labels, as they are written, to its values.
type samples map[string]float64

func one[N number](value N) samples { return samples{"": float64(value)} }

func label(name, value string) string {
	return fmt.Sprintf(`{%s="%s"}`, name, labelEscaper.Replace(value))
}

func by[K ~string, N number](name string, values map[K]N) samples {
	s := samples{}
	for key, value := range values {
		s[label(name, string(key))] = float64(value)
	}
	return s
}

func truth(b bool) int {
	if b {
		return 1
	}
	return 0
}

type page struct{ strings.Builder }

// add writes a counter if name ends in _total, and otherwise a gauge.
func (p *page) add(name, help string, s samples) {
	kind := "gauge"
	if strings.HasSuffix(name, "_total") {
		kind = "counter"
	}
	fmt.Fprintf(p, "# HELP dotlocal_%s %s\n# TYPE dotlocal_%[1]s %[3]s\n", name, help, kind)
	for _, labels := range slices.Sorted(maps.Keys(s)) {
		fmt.Fprintf(p, "dotlocal_%s%s %s\n", name, labels, strconv.FormatFloat(s[labels], 'f', -1, 64))
	}
}

// Page returns the metrics for a status. Like the status, it holds no looked-up names.
func Page(s *api.StatusReply) string {
	var p page
	p.add("build_info", "The daemon's version.", samples{label("version", s.Daemon.Version): 1})
	p.add("uptime_seconds", "Time since the daemon started.", one(s.Daemon.UptimeSeconds))
	p.add("resident_bytes", "Resident memory.", one(s.Daemon.ResidentBytes))
	p.add("goroutines", "Goroutines that exist.", one(s.Daemon.Goroutines))
	p.add("panics_total", "Requests that ended in a panic.", one(s.Daemon.Panics))
	p.add("warnings", "Faults that the status lists.", one(len(s.Warnings)))
	p.add("nss_requests_total", "Requests from the NSS modules.", one(s.NSS.Requests))
	p.add("nss_refused_total", "NSS connections turned away at a bound.", one(s.NSS.Refused))
	p.addStub(s.Stub)
	p.addLinks(s.MDNS)
	p.addUpstream(s.Upstream)
	p.addDNSSEC(s)
	p.addBuses(s)
	p.addProxy(s)
	return p.String()
}

// addDNSSEC adds nothing while validation is off.
func (p *page) addDNSSEC(s *api.StatusReply) {
	d, on := api.DNSSECSection.Get(s)
	if !on {
		return
	}
	v := d.Verdicts
	p.add("dnssec_verdicts_total", "Servers' answers that were validated.",
		by("verdict", map[string]uint64{"secure": v.Secure, "insecure": v.Insecure, "bogus": v.Bogus, "indeterminate": v.Indeterminate}))
	p.add("dnssec_clock_behind_seconds", "By how much, at least, signatures prove the clock to be behind.", one(d.ClockBehindSeconds))
	p.add("dnssec_anchor_expired", "Whether the trust anchor's own signatures have expired.", one(truth(d.AnchorExpired)))
	p.add("dnssec_stripping_servers", "Servers that leave signatures out.", one(len(d.Stripping)))
}

// addBuses adds nothing while both are off.
func (p *page) addBuses(s *api.StatusReply) {
	owned, clients, objects, refused := samples{}, samples{}, samples{}, samples{}
	for _, section := range []api.Section[api.BusStatus]{api.AvahiBusSection, api.ResolvedBusSection} {
		if b, on := section.Get(s); on {
			key := label("name", b.Name)
			owned[key], clients[key] = float64(truth(b.State == api.BusOwned)), float64(b.Clients)
			objects[key], refused[key] = float64(b.Objects), float64(b.Refused)
		}
	}
	if len(owned) == 0 {
		return
	}
	p.add("bus_name_owned", "Whether the daemon has the name on the system bus.", owned)
	p.add("bus_clients", "Connections that have called it and not left.", clients)
	p.add("bus_objects", "Browsers, resolvers and entry groups that they hold.", objects)
	p.add("bus_refused_total", "Calls past a limit, and clients dropped for not reading.", refused)
	if settings, on := api.LinkSettingsSection.Get(s); on {
		servers := samples{}
		for _, l := range settings.Links {
			servers[label("link", l.Name)] = float64(len(l.Servers) * truth(l.Unused == ""))
		}
		p.add("link_servers", "Servers that are set for the link, and can be asked.", servers)
	}
}

func (p *page) addStub(s api.StubStatus) {
	p.add("stub_bypassed", "Whether resolv.conf sends programs past the stub.", one(truth(s.Bypassed)))
	p.add("stub_queries_total", "Messages received by the stub.", by("transport", map[string]uint64{"udp": s.UDP, "tcp": s.TCP}))
	p.add("stub_replies_total", "Replies, by response code.", by("rcode", s.Replies))
	p.add("stub_fast_path_total", "Replies repeated without asking the resolver.", by("source", s.FastPath))
	p.add("stub_drops_total", "Messages that the stub did not serve.",
		by("reason", map[string]uint64{"ignored": s.Ignored, "denied": s.Denied, "overloaded": s.Overloaded, "unsent": s.Unsent}))
	p.add("stub_waiting", "Queries that wait for an answer.", one(s.Waiting))
	p.add("stub_connections", "Open TCP connections.", one(s.Connections))
}

func (p *page) addLinks(m api.MDNSStatus) {
	perLink := func(value func(api.LinkStatus) uint64) samples {
		s := samples{}
		for _, l := range m.Links {
			s[label("link", l.Name)] = float64(value(l))
		}
		return s
	}
	p.add("mdns_links", "Links on which multicast DNS runs.", one(len(m.Links)))
	p.add("mdns_queries_sent_total", "Query packets sent.", perLink(func(l api.LinkStatus) uint64 { return l.Queries }))
	p.add("mdns_packets_heard_total", "Packets accepted from other machines.", perLink(func(l api.LinkStatus) uint64 { return l.Heard }))
	p.add("mdns_send_errors_total", "Packets that could not be sent.", perLink(func(l api.LinkStatus) uint64 { return l.SendErrors }))
	p.add("mdns_drops_total", "Packets and records from the links that were not used.", by("reason", m.Drops))
	p.add("mdns_cache_records", "Records cached from the links.", one(m.Records))
	p.add("mdns_cache_bytes", "Size of those records.", one(m.Bytes))
	p.add("mdns_cache_evictions_total", "Names evicted to make room.", one(m.Evictions))
}

// distinctServers lists each count once, though routes with the same servers share
// theirs, and a link's servers may stand in many routes beside others.
func distinctServers(u api.UpstreamStatus) (servers []api.ServerStatus) {
	var groups [][]api.ServerStatus
	onLinks := map[api.ServerStatus]bool{}
	for _, r := range append([]api.RouteStatus{{Servers: u.Servers}}, u.Routes...) {
		var group []api.ServerStatus
		for _, s := range r.Servers {
			if s.Link == "" {
				group = append(group, s)
			} else if !onLinks[s] {
				onLinks[s], servers = true, append(servers, s)
			}
		}
		if !slices.ContainsFunc(groups, func(g []api.ServerStatus) bool { return slices.Equal(g, group) }) {
			groups, servers = append(groups, group), append(servers, group...)
		}
	}
	return servers
}

func (p *page) addUpstream(u api.UpstreamStatus) {
	up, rtt, queries, replies := samples{}, samples{}, samples{}, samples{}
	for _, s := range distinctServers(u) {
		key := label("server", s.Server.String())
		up[key], rtt[key] = max(up[key], float64(truth(s.Health == "up"))), max(rtt[key], s.RTTMillis/1000)
		queries[key] += float64(s.Queries)
		replies[key] += float64(s.Replies)
	}
	p.add("upstream_up", "Whether the server is taken to answer.", up)
	p.add("upstream_rtt_seconds", "Smoothed time to a reply.", rtt)
	p.add("upstream_queries_total", "Queries sent.", queries)
	p.add("upstream_replies_total", "Replies received.", replies)
	p.add("upstream_failures_total", "Lookups that got no fresh answer.", one(u.Failures))
	p.add("upstream_drops_total", "Replies and questions that were thrown away.", by("reason", u.DropsByReason()))
	p.add("upstream_cache_hits_total", "Lookups answered from the cache, apart from the stub's fast path.", one(u.Cache.Hits))
	p.add("upstream_cache_stale_hits_total", "Lookups answered with expired records.", one(u.Cache.StaleHits))
	p.add("upstream_cache_misses_total", "Lookups that were forwarded.", one(u.Misses))
	p.add("upstream_cache_entries", "Answers cached.", one(u.Cache.Entries))
	p.add("upstream_cache_bytes", "Size of those answers.", one(u.Cache.Bytes))
	p.add("upstream_cache_evictions_total", "Answers evicted to make room.", one(u.Cache.Evictions))
}
