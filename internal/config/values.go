package config

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"dotlocal/internal/dns/lookup"
)

const dnsPort = 53

// DNSAddress is an address to listen on; the port defaults to 53.
type DNSAddress struct{ netip.AddrPort }

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *DNSAddress) UnmarshalText(text []byte) (err error) {
	a.AddrPort, err = lookup.ParseAddrPort(string(text), dnsPort)
	return err
}

// AddrPorts unwraps a list of addresses.
func AddrPorts(addrs []DNSAddress) []netip.AddrPort {
	var list []netip.AddrPort
	for _, a := range addrs {
		list = append(list, a.AddrPort)
	}
	return list
}

// Subnet is a prefix, or one address.
type Subnet struct{ netip.Prefix }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Subnet) UnmarshalText(text []byte) error {
	p, err := netip.ParsePrefix(string(text))
	if addr, addrErr := netip.ParseAddr(string(text)); addrErr == nil {
		p, err = addr.Prefix(addr.BitLen())
	}
	if err != nil {
		return fmt.Errorf("%q is not a subnet such as 192.0.2.0/24", text)
	}
	s.Prefix = p.Masked()
	return nil
}

// Prefixes unwraps a list of subnets.
func Prefixes(subnets []Subnet) []netip.Prefix {
	var list []netip.Prefix
	for _, s := range subnets {
		list = append(list, s.Prefix)
	}
	return list
}

// Duration is a time span with its unit.
type Duration struct{ time.Duration }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) (err error) {
	d.Duration, err = time.ParseDuration(strings.ToLower(strings.ReplaceAll(string(text), " ", "")))
	if err != nil {
		return fmt.Errorf(`%q is not a duration such as "1.5s" or "800ms"`, text)
	}
	return nil
}
