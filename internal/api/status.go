package api

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"dotlocal/internal/dns/wire"
)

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
	// Features has a Section for each optional feature that is on.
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
	Listening []netip.AddrPort `json:"listening"`

	// Messages received, by transport.
	UDP uint64 `json:"udp_queries"`
	TCP uint64 `json:"tcp_queries"`
	TLS uint64 `json:"tls_queries"`

	// Replies counts by response code, such as "NXDOMAIN".
	Replies map[string]uint64 `json:"replies"`
	// FastPath counts the replies that the resolver never heard of, by the
	// source of the answer that they repeat, such as "link".
	FastPath  map[string]uint64 `json:"fast_path"`
	Truncated uint64            `json:"truncated"`
	// Ignored counts responses, and messages shorter than a header.
	Ignored uint64 `json:"ignored"`
	// Denied counts queries from clients that are not allowed.
	Denied uint64 `json:"denied"`
	// Overloaded counts queries that were failed for lack of room to wait.
	Overloaded uint64 `json:"overloaded"`
	// Unsent counts UDP replies that the kernel refused.
	Unsent uint64 `json:"unsent"`
	// Evicted counts TCP connections that were closed to make room.
	Evicted uint64 `json:"evicted_connections"`

	Waiting           int `json:"waiting"`
	Connections       int `json:"connections"`
	ReplyCacheEntries int `json:"memo_entries"`
	ReplyCacheBytes   int `json:"memo_bytes"`

	// Bypassed is set when the stub is on, but resolv.conf does not name it first.
	Bypassed bool `json:"bypassed"`
}

// NSSStatus counts what the NSS modules have asked.
type NSSStatus struct {
	Requests uint64 `json:"requests"`
	Refused  uint64 `json:"refused"`
}

// MetricsSection is there while the Prometheus endpoint listens.
const MetricsSection Section[MetricsStatus] = "metrics"

// MetricsStatus describes the Prometheus endpoint.
type MetricsStatus struct {
	Listening netip.AddrPort `json:"listening"`
}

// Section is the key, in StatusReply.Features, of a feature whose status is a T.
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
