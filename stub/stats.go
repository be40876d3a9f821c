package stub

import (
	"net/netip"
	"sync/atomic"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// Stats is a Server's state, and its counts since it was made.
type Stats struct {
	Listening []netip.AddrPort `json:"listening"`

	// Messages received, by transport. TLS counts the calls of Reply.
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

	Waiting     int `json:"waiting"`
	Connections int `json:"connections"`
	// MemoEntries and MemoBytes are the size of the reply cache.
	MemoEntries int `json:"memo_entries"`
	MemoBytes   int `json:"memo_bytes"`
}

var sources = [...]lookup.Source{lookup.FromLocal, lookup.FromLink, lookup.FromUpstream, lookup.FromLLMNR}

// countedRcodes covers every assigned code, up to BADCOOKIE.
const countedRcodes = 24

type counters struct {
	udp, tcp, encrypted                atomic.Uint64
	truncated, ignored, denied, unsent atomic.Uint64
	replies                            [countedRcodes]atomic.Uint64
	fast                               [len(sources)]atomic.Uint64
}

func (c *counters) reply(rcode wire.Rcode) {
	if rcode < countedRcodes {
		c.replies[rcode].Add(1)
	}
}

// Stats returns the present figures.
func (s *Server) Stats() Stats {
	c := &s.count
	stats := Stats{
		Listening:  []netip.AddrPort{},
		UDP:        c.udp.Load(),
		TCP:        c.tcp.Load(),
		TLS:        c.encrypted.Load(),
		Replies:    map[string]uint64{},
		FastPath:   map[string]uint64{},
		Truncated:  c.truncated.Load(),
		Ignored:    c.ignored.Load(),
		Denied:     c.denied.Load(),
		Unsent:     c.unsent.Load(),
		Overloaded: s.pending.overloaded.Load(),
		Evicted:    s.conns.evicted.Load(),
	}
	for rcode := range wire.Rcode(countedRcodes) {
		if n := c.replies[rcode].Load(); n > 0 {
			stats.Replies[rcode.String()] = n
		}
	}
	for i, source := range sources {
		if n := c.fast[i].Load(); n > 0 {
			stats.FastPath[string(source)] = n
		}
	}
	stats.Waiting, stats.Connections = s.pending.len(), s.conns.len()
	stats.MemoEntries, stats.MemoBytes = s.replies.size()

	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.listeners {
		stats.Listening = append(stats.Listening, l.addr)
	}
	return stats
}
