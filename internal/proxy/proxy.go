// Package proxy is the Discovery Proxy of RFC 8766: it answers unicast DNS
// queries, DNS Push subscriptions and Long-Lived Queries from what multicast DNS
// finds on a link.
//
// A linkProxy is one link with its zones. A question is either administrative and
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

// Querier is the multicast DNS querier, as querier.Service runs it.
type Querier interface {
	Cached(mdns.Lookup) (mdns.Result, bool)
	// Lookup goes on asking the link when ctx has ended.
	Lookup(context.Context, mdns.Lookup) mdns.Result
	Peek(name wire.Name, t wire.Type, ifIndex int) []mdns.Found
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

// linkProxy is one entry of the configuration, in force.
type linkProxy struct {
	*config.Proxy
	querier       Querier
	zones         []*zone
	allow, realm  []netip.Prefix
	ifIndex       atomic.Int64
	keyFile       atomic.Pointer[keyFile]
	unusableNames unusableNames
}

type zoneKind uint8

const (
	richText zoneKind = iota
	hostNames
	reverse
)

// zone is a delegated subdomain (RFC 8766 section 5).
type zone struct {
	*linkProxy
	apex wire.Name
	kind zoneKind
}

func newLinkProxy(entry *config.Proxy, querier Querier) *linkProxy {
	p := &linkProxy{Proxy: entry, querier: querier, allow: config.Prefixes(entry.Allow), realm: config.Prefixes(entry.Realm)}
	if len(p.allow) == 0 {
		p.allow = defaultAllow
	}
	p.ifIndex.Store(noLink)
	for _, apex := range entry.Zones() {
		z := &zone{p, apex, reverse}
		if apex.Equal(entry.Domain) {
			z.kind = richText
		} else if apex.Equal(entry.HostDomain) {
			z.kind = hostNames
		}
		p.zones = append(p.zones, z)
	}
	return p
}

// follow finds the proxy's interface among links, and reports whether it changed.
func (p *linkProxy) follow(links []inet.Link) bool {
	index := int64(noLink)
	if i := slices.IndexFunc(links, func(l inet.Link) bool { return l.Name == p.Interface }); i >= 0 {
		index = int64(links[i].Index)
	}
	return p.ifIndex.Swap(index) != index
}

func contains(prefixes []netip.Prefix, client netip.Addr) bool {
	client = client.Unmap().WithZone("")
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(client) })
}

// zoneTable holds the zones of one listener, by folded apex.
type zoneTable map[wire.Name]*zone

func (t zoneTable) add(p *linkProxy) {
	for _, z := range p.zones {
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
	v := view{z, reachRealm, int(z.ifIndex.Load())}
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
