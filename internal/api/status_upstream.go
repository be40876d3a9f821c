package api

import (
	"encoding/json"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// UpstreamStatus describes the forwarder.
type UpstreamStatus struct {
	// Servers take the names that are under no route.
	Servers []ServerStatus `json:"servers"`
	// Origin is the file, perhaps with a line, that named them.
	Origin   string        `json:"origin"`
	Routes   []RouteStatus `json:"routes"`
	Cache    CacheStatus   `json:"cache"`
	InFlight int           `json:"in_flight"`
	// Misses are the lookups that found nothing usable in the cache. Joined are those
	// of them that shared another's query, and Failures those that got no fresh answer.
	Misses   uint64 `json:"misses"`
	Joined   uint64 `json:"joined"`
	Failures uint64 `json:"failures"`
	// Prefetches renewed an answer in the background.
	Prefetches uint64        `json:"prefetches"`
	Drops      UpstreamDrops `json:"drops"`
}

// DropsByReason returns Drops under its JSON keys.
func (u UpstreamStatus) DropsByReason() (drops map[string]uint64) {
	data, _ := json.Marshal(u.Drops) // it has only numbers
	_ = json.Unmarshal(data, &drops)
	return drops
}

// RouteStatus describes a domain that has a route of its own.
type RouteStatus struct {
	Domain wire.Name `json:"domain"`
	// Via is "upstream" or "multicast".
	Via string `json:"via"`
	// Servers is empty for multicast, and when the default ones apply.
	Servers []ServerStatus `json:"servers"`
	Origin  string         `json:"origin"`
}

// ServerStatus describes a server. Its counts begin when its group does.
type ServerStatus struct {
	Server lookup.Server `json:"server"`
	// Health is "up", "silent" or "dead". A server never asked is up.
	Health string `json:"health"`
	// Problem says why it is not up, or that it is part of a loop.
	Problem string `json:"problem,omitempty"`
	// RTTMillis is the smoothed time to a reply; 0 before the first.
	RTTMillis float64 `json:"rtt_ms"`
	// EDNS is false while the server is spared it.
	EDNS    bool   `json:"edns"`
	Queries uint64 `json:"queries"`
	Replies uint64 `json:"replies"`
	// Unanswered queries were given up without a reply.
	Unanswered uint64 `json:"unanswered"`
	// Errors are refusals by the network, and failed connections.
	Errors uint64 `json:"errors"`
	// Link is the interface for which it was set, if any.
	Link string `json:"link,omitempty"`
}

// CacheStatus describes the cache. Replies on the stub's fast path are not hits here.
type CacheStatus struct {
	Entries   int    `json:"entries"`
	Bytes     int    `json:"bytes"`
	MaxBytes  int    `json:"max_bytes"`
	Hits      uint64 `json:"hits"`
	StaleHits uint64 `json:"stale_hits"`
	Evictions uint64 `json:"evictions"`
}

// UpstreamDrops counts messages and questions that were thrown away, by reason.
type UpstreamDrops struct {
	Malformed     uint64 `json:"malformed"`
	WrongID       uint64 `json:"wrong_id"`
	WrongQuestion uint64 `json:"wrong_question"`
	Late          uint64 `json:"late"`
	Loop          uint64 `json:"loop"`
	Overload      uint64 `json:"overload"`
}
