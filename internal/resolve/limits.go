package resolve

import (
	"slices"
	"sync"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

// limited is what sets the walk of a Query apart.
type limited struct {
	lookup.Limits
	QuerySources
}

// The routes of a question whose own are all forbidden.
const (
	noServers policy.Route = "no-servers"
	noSources policy.Route = "no-sources"
)

// limit gives the walk a snapshot without what l leaves out.
func (w *walk) limit(l *limited) {
	w.limited = l
	if l.Link != 0 {
		w.Snapshot = w.OnLink(l.Link)
	}
	if l.NoOwn {
		snapshot, config := *w.Snapshot, *w.Policy
		config.InHosts, config.OwnNames, config.HostNames = nil, nil, nil
		snapshot.Policy = &config
		w.Snapshot = &snapshot
	}
}

// narrow takes the forbidden routes out of a decision.
func (l *limited) narrow(d *policy.Decision) {
	if !l.allows(d.Fallback.Route) {
		d.Fallback = policy.Fallback{}
	}
	switch {
	case l.allows(d.Route):
	case d.Fallback.Route != "":
		d.Route, d.Fallback = d.Fallback.Route, policy.Fallback{}
	default:
		d.Route = noServers
	}
	if l.NoCache && l.NoNetwork && d.Route != policy.Here && d.Route != policy.Search {
		d.Route, d.Fallback = noSources, policy.Fallback{}
	}
}

func (l *limited) allows(route policy.Route) bool {
	switch route {
	case policy.Here:
		return !l.NoOwn
	case policy.Link, policy.LinkCache:
		return !l.NoMDNS
	case policy.Upstream:
		return !l.NoDNS
	case policy.Search:
		return !l.NoDNS && !l.NoSearch
	case policy.LLMNR:
		return !l.NoLLMNR
	case policy.NoSuch, policy.Empty:
		return true
	case policy.LinkOff:
	}
	return false
}

// upstreamAtOnce is upstream with both families asked at the same time, as libc
// asks the stub.
func (w *walk) upstreamAtOnce(q question, d *policy.Decision) *result {
	if !q.anyFamily {
		return w.upstream(q, d)
	}
	q.anyFamily = false
	other, decision := &walk{Snapshot: w.Snapshot, r: w.r, ctx: w.ctx, frontend: w.frontend, req: w.req, limited: w.limited}, *d
	ipv6 := w.faulty(lookup.Busy) // stays after a panic
	var asking sync.WaitGroup
	asking.Go(func() { guard.Run("lookup", func() { ipv6 = other.upstream(q.otherFamily(), &decision) }) })
	ipv4 := w.upstream(q, d)
	asking.Wait()
	switch {
	case ipv4 == nil || ipv6 == nil:
		return partOfPair(ipv4, ipv6)
	case ipv6.hasAddress() && !ipv4.hasAddress():
		ipv6.dependsOn(ipv4)
		return ipv6
	case ipv4.Rcode == wire.NXDomain:
		return ipv4
	}
	// Each family may have come from the servers of another link.
	ipv4.links = slices.Repeat([]int{ipv4.Link}, len(ipv4.Answers))
	ipv4.Link, ipv4.Encrypted = ipv6.Link, ipv4.Encrypted && (ipv6.Encrypted || ipv6.failed())
	return joinFamilies(ipv4, ipv6)
}

// partOfPair returns the one family that is cached, if it has addresses.
func partOfPair(halves ...*result) *result {
	for _, res := range halves {
		if res != nil && res.hasAddress() {
			return res
		}
	}
	return nil
}
