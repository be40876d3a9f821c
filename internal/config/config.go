// Package config reads and checks config.toml. docs/configuration.md describes
// every key.
package config

import (
	"net/netip"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/policy"
)

// Config is the whole configuration. It is not changed once loaded.
type Config struct {
	Stub      Stub      `toml:"stub"`
	Upstream  Upstream  `toml:"upstream"`
	DNSSEC    DNSSEC    `toml:"dnssec"`
	Policy    Policy    `toml:"policy"`
	MDNS      MDNS      `toml:"mdns"`
	NSS       NSS       `toml:"nss"`
	Bus       Bus       `toml:"bus"`
	Responder Responder `toml:"responder"`
	Routes    []Route   `toml:"route"`
	Proxies   []Proxy   `toml:"proxy"`
	Metrics   Metrics   `toml:"metrics"`
	Log       Log       `toml:"log"`

	// Files lists the files that were read.
	Files []string
	// main is the main file, which need not exist.
	main    string
	sources []Source
	// origins maps a key's path, such as "route[1].domain", to where it was set.
	origins map[string]Origin
}

// Stub configures the DNS listeners.
type Stub struct {
	Listen []DNSAddress `toml:"listen"`
	Allow  []Subnet     `toml:"allow"`
}

// Upstream configures forwarding.
type Upstream struct {
	Servers []lookup.Server `toml:"servers"`
	Domains []Domain        `toml:"domains"`
	// RequireTLS is for the servers of the system and of links, not for Servers.
	RequireTLS bool   `toml:"require_tls"`
	TrustAD    bool   `toml:"trust_ad"`
	ServeStale bool   `toml:"serve_stale"`
	CacheMB    int    `toml:"cache_mb"`
	CAFile     string `toml:"ca_file"`
	// Discover looks for a server at _domain._udp.local when none is known.
	Discover bool `toml:"discover"`
}

// Policy holds the choices of the policy that concern neither side alone.
type Policy struct {
	SingleLabel policy.SingleLabel `toml:"single_label" oneof:"upstream llmnr none"`
}

// MDNS configures the querier.
type MDNS struct {
	Enabled           bool     `toml:"enabled"`
	Timeout           Duration `toml:"timeout"`
	Interfaces        []string `toml:"interfaces"`
	ExcludeInterfaces []string `toml:"exclude_interfaces"`
	IPv4              bool     `toml:"ipv4"`
	IPv6              bool     `toml:"ipv6"`
	UnicastFallback   bool     `toml:"unicast_fallback"`
	GlobalFallback    bool     `toml:"global_fallback"`
	ReverseOnLink     bool     `toml:"reverse_on_link"`
	QueryRate         int      `toml:"query_rate"`
	RequireTTL255     bool     `toml:"require_ttl_255"`
}

// Options returns the querier's settings.
func (m MDNS) Options() mdns.Options {
	opts := mdns.Options{Timeout: m.Timeout.Duration, QueryRate: m.QueryRate, RequireTTL255: m.RequireTTL255}
	if !m.IPv4 {
		opts.Off |= inet.IPv4
	}
	if !m.IPv6 {
		opts.Off |= inet.IPv6
	}
	return opts
}

// Filter returns the choice of interfaces.
func (m MDNS) Filter() netlink.Filter {
	return netlink.Filter{Include: m.Interfaces, Exclude: m.ExcludeInterfaces}
}

// NSS configures the sockets of the NSS modules.
type NSS struct {
	AvahiSocket bool `toml:"avahi_socket"`
}

// Bus chooses the daemons in whose place to serve on the system's D-Bus.
type Bus struct {
	Avahi bool `toml:"avahi"`
	// AvahiPublish lets the clients of Avahi's interface make entry groups.
	AvahiPublish bool `toml:"avahi_publish"`
	Resolved     bool `toml:"resolved"`
}

// Via is the kind of a Route.
type Via string

// The kinds.
const (
	ViaUpstream  Via = "upstream"
	ViaMulticast Via = "multicast"
)

// Route sends a domain to its own servers, or to the link.
type Route struct {
	Domain  wire.Name       `toml:"domain"`
	Via     Via             `toml:"via" oneof:"upstream multicast"`
	Servers []lookup.Server `toml:"servers"`
	TrustAD bool            `toml:"trust_ad"`
}

// Metrics configures the Prometheus endpoint.
type Metrics struct {
	// Listen is invalid when the endpoint is off.
	Listen netip.AddrPort `toml:"listen"`
}

// Log configures the daemon's log.
type Log struct {
	Level  string `toml:"level" oneof:"error warn info debug"`
	Format string `toml:"format" oneof:"text json"`
}

// Default returns the configuration that holds when there is no file.
func Default() *Config {
	return &Config{
		Stub:      Stub{Listen: []DNSAddress{{netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 53}), dnsPort)}}},
		Upstream:  Upstream{ServeStale: true, CacheMB: 8},
		Policy:    Policy{SingleLabel: policy.SingleLabelUpstream},
		MDNS:      MDNS{Enabled: true, IPv4: true, IPv6: true, Timeout: Duration{1500 * time.Millisecond}, QueryRate: 20},
		Bus:       Bus{AvahiPublish: true},
		Responder: Responder{Addresses: true},
		Log:       Log{Level: "info", Format: "text"},
		main:      DefaultPath,
		origins:   map[string]Origin{},
	}
}
