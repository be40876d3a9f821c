package proxy

import (
	"net/netip"

	"dotlocal/internal/config"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/proxy/llq"
	"dotlocal/internal/proxy/push"
)

// Status describes the proxies. A listener's counts start when it does, and those
// of DNS Push at the last change to the entries.
type Status struct {
	Links   []LinkStatus
	Queries uint64
	Replies map[string]uint64
	Waiting int
	Push    push.Stats
	LLQ     llq.Stats
	Signing SigningStats
}

// LinkStatus describes the proxy of one link.
type LinkStatus struct {
	Interface  string
	Up         bool
	Zones      []wire.Name
	Listen     []netip.AddrPort
	PushListen []netip.AddrPort
	LLQ        bool
	KeyTags    []uint16
}

// Status returns the present state.
func (s *Service) Status() Status {
	status := Status{Links: []LinkStatus{}, Replies: map[string]uint64{}, Waiting: int(s.load.waiting.Load())}
	status.Signing = s.load.signer.counts()
	for _, p := range s.proxies {
		status.Links = append(status.Links, LinkStatus{
			Interface: p.Interface, Up: p.ifIndex.Load() != noLink, Zones: p.Zones(),
			Listen: config.AddrPorts(p.Listen), PushListen: append([]netip.AddrPort{}, p.PushListen()...),
			LLQ: p.LLQ, KeyTags: p.keyTags(),
		})
	}
	for _, l := range s.listeners {
		stats := l.server.Stats()
		status.Queries += stats.UDP + stats.TCP
		for rcode, n := range stats.Replies {
			status.Replies[rcode] += n
		}
	}
	if s.push != nil {
		status.Push = s.push.server.Stats()
	}
	if s.llq != nil {
		status.LLQ = s.llq.Stats()
	}
	return status
}
