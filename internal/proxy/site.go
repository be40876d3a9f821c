// Package proxy is the Discovery Proxy of RFC 8766: it answers unicast DNS
// queries and DNS Push subscriptions from what multicast DNS finds on a link.
//
// A site is one link with its zones. A question is either administrative and
// answered at once (admin.go), or put to the querier (resolve.go, feed.go), whose
// records are filtered (usable.go) and renamed (translate.go).
package proxy

import (
	"context"
	"net/netip"
	"slices"
	"sync/atomic"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

// Querier is the multicast DNS querier, as package link runs it.
type Querier interface {
	Cached(mdns.Lookup) (mdns.Result, bool)
	// Lookup goes on asking the link when ctx has ended.
	Lookup(context.Context, mdns.Lookup) mdns.Result
	Peek(name wire.Name, t wire.Type, link int) []mdns.Found
	Related([]mdns.Found) []mdns.Found
	Watch(mdns.Watch, func(mdns.Event)) (stop func(), err error)
	Reconfirm(mdns.Dispute) int
}

// noLink is the index of an interface that is not there. It is not 0, which
// would stand for all links.
const noLink = -1

var defaultAllow = []netip.Prefix{
	netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128"),
	netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("172.16.0.0/12"), netip.MustParsePrefix("192.168.0.0/16"),
	netip.MustParsePrefix("fc00::/7"),
}

// site is the proxy of one link.
type site struct {
	*config.Proxy
	querier      Querier
	zones        []*zone
	allow, realm []netip.Prefix
	link         atomic.Int64
	confined     confined
}

type zoneKind uint8

const (
	richText zoneKind = iota
	hostNames
	reverse
)

// zone is a delegated subdomain (RFC 8766 section 5).
type zone struct {
	*site
	apex wire.Name
	kind zoneKind
}

func newSite(p *config.Proxy, querier Querier) *site {
	s := &site{Proxy: p, querier: querier, allow: config.Prefixes(p.Allow), realm: config.Prefixes(p.Realm)}
	if len(s.allow) == 0 {
		s.allow = defaultAllow
	}
	s.link.Store(noLink)
	for _, apex := range p.Zones() {
		z := &zone{s, apex, reverse}
		if apex.Equal(p.Domain) {
			z.kind = richText
		} else if apex.Equal(p.HostDomain) {
			z.kind = hostNames
		}
		s.zones = append(s.zones, z)
	}
	return s
}

// follow finds the site's interface among links, and reports whether it changed.
func (s *site) follow(links []inet.Link) bool {
	index := int64(noLink)
	if i := slices.IndexFunc(links, func(l inet.Link) bool { return l.Name == s.Interface }); i >= 0 {
		index = int64(links[i].Index)
	}
	return s.link.Swap(index) != index
}

func contains(prefixes []netip.Prefix, client netip.Addr) bool {
	client = client.Unmap().WithZone("")
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(client) })
}

// zoneTable holds the zones of one listener, by folded apex.
type zoneTable map[wire.Name]*zone

func (t zoneTable) add(s *site) {
	for _, z := range s.zones {
		t[z.apex.Fold()] = z
	}
}

// find returns the zone that holds name, or nil.
func (t zoneTable) find(name wire.Name) *zone {
	for name = name.Fold(); !name.IsRoot(); name = name.Parent() {
		if z := t[name]; z != nil {
			return z
		}
	}
	return nil
}

// view is a zone as one kind of client sees it, at one moment.
type view struct {
	*zone
	// needs is how far an address must reach to be of use to the client.
	needs reach
	index int
}

func (z *zone) viewFor(client netip.Addr) view {
	v := view{z, reachRealm, int(z.link.Load())}
	if z.KeepUnusable {
		v.needs = reachLink
	} else if len(z.realm) > 0 && !contains(z.realm, client) {
		v.needs = reachAnywhere
	}
	return v
}

func (v view) lookup(name wire.Name, t wire.Type) mdns.Lookup {
	return mdns.Lookup{Name: name, Type: t, Link: v.index, Remote: true}
}
