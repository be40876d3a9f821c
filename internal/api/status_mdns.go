package api

import "net/netip"

// MDNSStatus describes the querier.
type MDNSStatus struct {
	Enabled bool `json:"enabled"`
	// Records, Bytes and Evictions are the cache's.
	Records   int             `json:"records"`
	Bytes     int             `json:"bytes"`
	Evictions uint64          `json:"evictions"`
	Misses    int             `json:"remembered_misses"`
	Pending   int             `json:"pending_lookups"`
	Watches   int             `json:"watches"`
	Drops     map[Drop]uint64 `json:"drops"`
	Links     []LinkStatus    `json:"links"`
	Unused    []UnusedLink    `json:"unused_links"`
}

// Drop is the reason for which a packet or a record from a link was not used.
type Drop string

// The reasons that can hide a real device. There are others.
const (
	DropSourcePort Drop = "source_port"
	DropHopLimit   Drop = "ip_ttl"
)

// LinkMode is how a link is queried in one family.
type LinkMode string

// The modes.
const (
	ModeOff     LinkMode = "off"
	ModeFull    LinkMode = "multicast"
	ModeOneShot LinkMode = "one-shot"
)

// LinkStatus describes a link on which multicast DNS runs.
type LinkStatus struct {
	Name    string         `json:"name"`
	Index   int            `json:"index"`
	Addrs   []netip.Prefix `json:"addresses"`
	IPv4    LinkMode       `json:"ipv4"`
	IPv6    LinkMode       `json:"ipv6"`
	Names   int            `json:"cached_names"`
	Queries uint64         `json:"queries_sent"`
	// Heard counts the accepted packets from other machines.
	Heard      uint64 `json:"packets_heard"`
	Lossy      bool   `json:"lossy"`
	SendErrors uint64 `json:"send_errors"`
	LastError  string `json:"last_error,omitempty"`
}

// UnusedLink is an interface on which multicast DNS does not run.
type UnusedLink struct {
	Name   string `json:"name"`
	Reason string `json:"reason"`
}
