package control

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/querier"
	"dotlocal/internal/upstream"
	"dotlocal/stub"
)

// Status describes the daemon. Any user may ask, so it holds no looked-up names.
var Status = Command[None, StatusReply]{Name: "status"}

// StatusReply is also the output of "dotlocal status --json". No list is null.
type StatusReply struct {
	Daemon   DaemonStatus   `json:"daemon"`
	Stub     StubStatus     `json:"stub"`
	NSS      NSSStatus      `json:"nss"`
	MDNS     MDNSStatus     `json:"mdns"`
	Upstream UpstreamStatus `json:"upstream"`
	Search   []wire.Name    `json:"search"`
	// Warnings are the faults that the daemon has logged and that still hold.
	Warnings []string `json:"warnings"`
	// Features has a Section for each optional part that is on.
	Features map[string]json.RawMessage `json:"features"`
}

// DaemonStatus describes the process.
type DaemonStatus struct {
	Version       string `json:"version"`
	PID           int    `json:"pid"`
	UID           int    `json:"uid"`
	UptimeSeconds int64  `json:"uptime_seconds"`
	// ConfigPath is the main file, which need not exist; ConfigFiles were read.
	ConfigPath  string   `json:"config_path"`
	ConfigFiles []string `json:"config_files"`
	// ConfigDigest changes when any value in force does.
	ConfigDigest string `json:"config_digest"`
	// Fallback is there while the last good configuration stands in for the files.
	Fallback      *Fallback `json:"config_fallback,omitempty"`
	ResidentBytes int64     `json:"resident_bytes"`
	Goroutines    int       `json:"goroutines"`
	Panics        uint64    `json:"panics"`
}

// Fallback says why the daemon started from its stored configuration.
type Fallback struct {
	StoredAt time.Time `json:"stored_at"`
	// Errors are those of the start, or of the latest reload.
	Errors []string `json:"errors"`
}

// String returns the line that the status has among its warnings.
func (f *Fallback) String() string {
	return fmt.Sprintf("running on the last good configuration, stored %s, because of: %s", f.StoredAt.Format(time.DateTime), strings.Join(f.Errors, "; "))
}

// StubStatus describes the DNS listeners.
type StubStatus struct {
	stub.Stats
	// Bypassed is set when the stub is on, but resolv.conf does not name it first.
	Bypassed bool `json:"bypassed"`
}

// NSSStatus counts what the NSS modules have asked.
type NSSStatus struct {
	Requests uint64 `json:"requests"`
	Refused  uint64 `json:"refused"`
}

// MDNSStatus describes the querier.
type MDNSStatus struct {
	Enabled bool `json:"enabled"`
	querier.Status
	Unused []UnusedLink `json:"unused_links"`
}

// UnusedLink is an interface on which multicast DNS does not run.
type UnusedLink struct {
	Name   string `json:"name"`
	Reason string `json:"reason"`
}

// UpstreamStatus describes the forwarder.
type UpstreamStatus struct {
	// Servers take the names that are under no route.
	Servers []upstream.ServerStatus `json:"servers"`
	// Origin is the file, perhaps with a line, that named them.
	Origin   string               `json:"origin"`
	Routes   []RouteStatus        `json:"routes"`
	Cache    upstream.CacheStatus `json:"cache"`
	InFlight int                  `json:"in_flight"`
	upstream.Counts
	Drops upstream.Drops `json:"drops"`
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
	Servers []upstream.ServerStatus `json:"servers"`
	Origin  string                  `json:"origin"`
}

// MetricsSection is there while the Prometheus endpoint listens.
const MetricsSection Section[MetricsStatus] = "metrics"

// MetricsStatus describes the Prometheus endpoint.
type MetricsStatus struct {
	Listening netip.AddrPort `json:"listening"`
}

// Section is the key, in StatusReply.Features, of a part whose status is a T.
// A T holds only printable text and no null list.
type Section[T any] string

// Set adds the section to a status.
func (key Section[T]) Set(status *StatusReply, value T) {
	data, err := json.Marshal(value)
	if err != nil {
		status.Warnings = append(status.Warnings, string(key)+": "+err.Error())
		return
	}
	status.Features[string(key)] = data
}

// Get returns the section, if the status has it.
func (key Section[T]) Get(status *StatusReply) (value T, ok bool) {
	err := json.Unmarshal(status.Features[string(key)], &value)
	return value, err == nil
}

// List returns list, or an empty one in place of nil, which JSON would show as null.
func List[T any](list []T) []T {
	if list == nil {
		return []T{}
	}
	return list
}
