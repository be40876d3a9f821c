package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"dotlocal/internal/dns/wire"
)

const (
	defaultPushPort = 853
	// enumerationTTL is that of shared records (RFC 6762 section 10).
	enumerationTTL = 75 * 60
)

// Proxy configures the Discovery Proxy of one link.
type Proxy struct {
	Interface  string       `toml:"interface"`
	Listen     []DNSAddress `toml:"listen"`
	Domain     wire.Name    `toml:"domain"`
	HostDomain wire.Name    `toml:"host_domain"`
	Reverse    []Subnet     `toml:"reverse"`
	Nameserver wire.Name    `toml:"nameserver"`
	Fellows    []wire.Name  `toml:"fellows"`
	Mailbox    Mailbox      `toml:"mailbox"`
	Allow      []Subnet     `toml:"allow"`

	// Realm, if set, has the only clients that can reach the link's private addresses.
	Realm        []Subnet `toml:"realm"`
	KeepUnusable bool     `toml:"keep_unusable"`

	BrowseDomains        []wire.Name `toml:"browse_domains"`
	AutoBrowseDomains    []wire.Name `toml:"auto_browse_domains"`
	MulticastEnumeration bool        `toml:"multicast_enumeration"`

	TLSCert  string `toml:"tls_cert"`
	TLSKey   string `toml:"tls_key"`
	PushPort int    `toml:"push_port"`
	LLQ      bool   `toml:"llq"`

	// SigningKey names a PEM file whose keys sign all of the entry's zones.
	SigningKey string `toml:"signing_key"`
}

// Mailbox is a mail address as an SOA record holds it.
type Mailbox struct{ wire.Name }

// UnmarshalText implements encoding.TextUnmarshaler.
func (m *Mailbox) UnmarshalText(text []byte) (err error) {
	user, domain, isAddress := strings.Cut(string(text), "@")
	m.Name, err = wire.ParseName(domain)
	if err == nil {
		m.Name, err = m.Child(user)
	}
	if err != nil || !isAddress {
		return fmt.Errorf("%q is not a mail address such as hostmaster@example.com", text)
	}
	return nil
}

// Hosts returns the zone of the link's host names.
func (p *Proxy) Hosts() wire.Name { return cmp.Or(p.HostDomain, p.Domain) }

// Nameservers returns this proxy's name and then its fellows'.
func (p *Proxy) Nameservers() []wire.Name {
	names := []wire.Name{p.Nameserver}
	for _, n := range p.Fellows {
		if !slices.ContainsFunc(names, n.Equal) {
			names = append(names, n)
		}
	}
	return names
}

// Zones returns the apex of every zone of the link, Domain first.
func (p *Proxy) Zones() []wire.Name {
	zones := []wire.Name{p.Domain}
	if !p.Hosts().Equal(p.Domain) {
		zones = append(zones, p.HostDomain)
	}
	for _, s := range p.Reverse {
		zones = append(zones, ReverseZones(s.Prefix)...)
	}
	return zones
}

// ReverseZones covers a prefix exactly. A label stands for a whole octet or
// nibble, so a prefix that ends inside one takes a zone for each of its values.
func ReverseZones(p netip.Prefix) []wire.Name {
	labelBits := 4
	if p.Addr().Is4() {
		labelBits = 8
	}
	bits := (p.Bits() + labelBits - 1) / labelBits * labelBits
	var zones []wire.Name
	for i := range 1 << (bits - p.Bits()) {
		octets := p.Addr().AsSlice()
		if i > 0 {
			octets[(bits-1)/8] |= byte(i << (bits % 8))
		}
		addr, _ := netip.AddrFromSlice(octets)
		zone := wire.ReverseName(addr)
		for range (addr.BitLen() - bits) / labelBits {
			zone = zone.Parent()
		}
		zones = append(zones, zone)
	}
	return zones
}

// PushListen returns the addresses of DNS Push; none if it is not offered.
func (p *Proxy) PushListen() []netip.AddrPort {
	var addrs []netip.AddrPort
	for _, l := range p.Listen {
		addr := netip.AddrPortFrom(l.Addr(), uint16(cmp.Or(p.PushPort, defaultPushPort)))
		if p.TLSCert != "" && !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

// Enumeration returns the records that recommend domains to browse (RFC 6763
// section 11), for clients that ask under parent.
func (p *Proxy) Enumeration(parent wire.Name, ttl uint32) []wire.Record {
	browse, auto := p.BrowseDomains, p.AutoBrowseDomains
	if len(browse) == 0 {
		browse = []wire.Name{p.Domain}
	}
	if len(auto) == 0 {
		auto = browse[:1]
	}
	var records []wire.Record
	add := func(label string, domains []wire.Name) {
		if owner, ok := wire.MustName(label + "._dns-sd._udp").Join(parent); ok {
			for _, d := range domains {
				records = append(records, wire.NewPointer(owner, wire.TypePTR, ttl, d))
			}
		}
	}
	add("b", browse)
	add("db", browse[:1])
	add("lb", auto)
	return records
}

// MulticastRecords returns the shared records that the responder is to hold on
// the link (RFC 8766 section 5.2.2); none unless that is turned on.
func (p *Proxy) MulticastRecords() []wire.Record {
	if !p.MulticastEnumeration {
		return nil
	}
	return p.Enumeration(wire.Local, enumerationTTL)
}
