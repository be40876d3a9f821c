// Package linkdns holds the DNS settings of one network interface, as the clients
// of systemd-resolved give them.
package linkdns

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// Settings are one link's. The zero value has nothing set. The JSON keys are
// those of the stored file.
type Settings struct {
	Servers []Server `json:"servers,omitempty"`
	Domains []Domain `json:"domains,omitempty"`
	// DefaultRoute is Yes or No.
	DefaultRoute Mode `json:"default_route,omitempty"`
	// LLMNR and MDNS are Yes, No or Resolve.
	LLMNR Mode `json:"llmnr,omitempty"`
	MDNS  Mode `json:"mdns,omitempty"`
	// TLS is Yes, No or Opportunistic.
	TLS Mode `json:"tls,omitempty"`
	// DNSSEC is Yes, No or AllowDowngrade.
	DNSSEC Mode `json:"dnssec,omitempty"`
	// NegativeAnchors are the domains that are not to be validated (RFC 7646).
	NegativeAnchors []wire.Name `json:"negative_anchors,omitempty"`
}

// Server is a DNS server whose protocol is for Settings.TLS to decide.
type Server struct {
	// Addr has no zone.
	Addr netip.Addr `json:"address"`
	// Port is 0 for that of the protocol.
	Port    uint16 `json:"port,omitempty"`
	TLSName string `json:"tls_name,omitempty"`
}

// String returns ADDRESS[:PORT][#NAME], as resolvectl takes it.
func (s Server) String() string {
	text := s.Addr.String()
	if s.Port != 0 {
		text = netip.AddrPortFrom(s.Addr, s.Port).String()
	}
	return strings.TrimSuffix(text+"#"+s.TLSName, "#")
}

// Domain sends the names under it to the link's servers. The root takes those
// that no other domain does.
type Domain struct {
	Name wire.Name `json:"name"`
	// RouteOnly keeps it out of the search list.
	RouteOnly bool `json:"route_only,omitempty"`
}

// String marks a route-only domain with "~".
func (d Domain) String() string {
	if d.RouteOnly {
		return "~" + d.Name.Short()
	}
	return d.Name.Short()
}

// Mode is the value of a switch.
type Mode string

// The modes.
const (
	Unset Mode = ""
	Yes   Mode = "yes"
	No    Mode = "no"
	// Resolve asks, but does not answer.
	Resolve        Mode = "resolve"
	Opportunistic  Mode = "opportunistic"
	AllowDowngrade Mode = "allow-downgrade"
)

// Bool returns Yes or No.
func Bool(on bool) Mode {
	if on {
		return Yes
	}
	return No
}

// ParseMode takes systemd's spellings of yes and no. Other text stays as it is,
// for [Settings.Check] to judge.
func ParseMode(text string) Mode {
	switch strings.ToLower(text) {
	case "1", "yes", "y", "true", "t", "on":
		return Yes
	case "0", "no", "n", "false", "f", "off":
		return No
	}
	return Mode(text)
}

// Asks reports whether a mode of LLMNR or multicast DNS turns queries on.
func (m Mode) Asks() bool { return m == Yes || m == Resolve }

// TakesAll reports whether the link has the domain "~.".
func (s *Settings) TakesAll() bool {
	return slices.ContainsFunc(s.Domains, func(d Domain) bool { return d.Name.IsRoot() })
}

// IsDefaultRoute reports whether the link's servers are for the names that no
// domain claims. Unless that is set, a route-only domain marks a split VPN.
func (s *Settings) IsDefaultRoute() bool {
	if s.DefaultRoute != Unset {
		return s.DefaultRoute == Yes
	}
	return s.TakesAll() || !slices.ContainsFunc(s.Domains, func(d Domain) bool { return d.RouteOnly })
}

// Over returns how to ask s by a protocol. zone is the link's, for a link-local address.
func (s Server) Over(protocol lookup.Protocol, zone string) lookup.Server {
	addr := s.Addr
	if lookup.NeedsScope(addr) {
		addr = addr.WithZone(zone)
	}
	server := lookup.Server{Addr: netip.AddrPortFrom(addr, cmp.Or(s.Port, protocol.Port())), Protocol: protocol}
	if server.Encrypted() {
		server.TLSName = s.TLSName
	}
	return server
}

// ServerOf is the reverse of Over.
func ServerOf(s lookup.Server) Server {
	server := Server{Addr: s.Addr.Addr().WithZone(""), TLSName: s.TLSName}
	if s.Addr.Port() != s.Protocol.Port() || s.Protocol == lookup.HTTPS {
		server.Port = s.Addr.Port()
	}
	return server
}
