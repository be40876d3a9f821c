package proxy

import (
	"net/netip"

	"dotlocal/internal/config"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/proxy/push"
)

// Status describes the proxies. A listener's counts start when it does, and those
// of DNS Push at the last change to the entries.
type Status struct {
	Links   []LinkStatus      `json:"links"`
	Queries uint64            `json:"queries"`
	Replies map[string]uint64 `json:"replies"`
	Waiting int               `json:"waiting"`
	Push    push.Stats        `json:"push"`
}

// LinkStatus describes the proxy of one link.
type LinkStatus struct {
	Interface  string           `json:"interface"`
	Up         bool             `json:"up"`
	Zones      []wire.Name      `json:"zones"`
	Listen     []netip.AddrPort `json:"listen"`
	PushListen []netip.AddrPort `json:"push_listen"`
}

// Status returns the present state.
func (s *Service) Status() Status {
	status := Status{Links: []LinkStatus{}, Replies: map[string]uint64{}, Waiting: int(s.load.waiting.Load())}
	for _, p := range s.proxies {
		status.Links = append(status.Links, LinkStatus{
			Interface: p.Interface, Up: p.ifIndex.Load() != noLink, Zones: p.Zones(),
			Listen: config.AddrPorts(p.Listen), PushListen: append([]netip.AddrPort{}, p.PushListen()...),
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
	return status
}
