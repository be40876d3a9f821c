package api

import (
	"net/netip"

	"dotlocal/internal/dns/wire"
)

// ProxySection is there when a Discovery Proxy is configured.
const ProxySection Section[ProxyStatus] = "proxy"

// ProxyStatus describes the proxies. A listener's counts start when it does, and those
// of DNS Push at the last change to the entries.
type ProxyStatus struct {
	Links   []ProxyLinkStatus `json:"links"`
	Queries uint64            `json:"queries"`
	Replies map[string]uint64 `json:"replies"`
	Waiting int               `json:"waiting"`
	Push    PushStatus        `json:"push"`
	LLQ     LLQStatus         `json:"llq"`
	Signing SigningStatus     `json:"signing"`
}

// ProxyLinkStatus describes the proxy of one link.
type ProxyLinkStatus struct {
	Interface  string           `json:"interface"`
	Up         bool             `json:"up"`
	Zones      []wire.Name      `json:"zones"`
	Listen     []netip.AddrPort `json:"listen"`
	PushListen []netip.AddrPort `json:"push_listen"`
	// LLQ says that Long-Lived Queries are served on Listen.
	LLQ bool `json:"llq"`
	// KeyTags names the keys that sign the zones, as DS records do.
	KeyTags []uint16 `json:"key_tags"`
}

// SigningStatus counts signatures, since the daemon has had a proxy.
type SigningStatus struct {
	Made   uint64 `json:"made"`
	Reused uint64 `json:"reused"`
	// Refused counts those that the bound on their rate kept from being made.
	Refused uint64 `json:"refused"`
}

// PushStatus describes the DNS Push server.
type PushStatus struct {
	Sessions      int `json:"sessions"`
	Subscriptions int `json:"subscriptions"`
	// Refused counts connections and subscriptions that met a bound.
	Refused uint64 `json:"refused"`
	// Dropped counts sessions that were aborted: for breaking the protocol, for
	// silence, or for not reading.
	Dropped uint64 `json:"dropped"`
}

// LLQStatus describes the Long-Lived Queries. Its counts start when they are turned on.
type LLQStatus struct {
	Queries int `json:"queries"`
	// Events does not count retransmissions.
	Events uint64 `json:"events"`
	// Refused counts the queries that met a bound.
	Refused uint64 `json:"refused"`
	// Dropped counts the queries whose client did not acknowledge an event.
	Dropped uint64 `json:"dropped"`
}
