package config

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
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

// Domain is a search domain or, written with "~" in front, one that only routes.
type Domain struct {
	Name      wire.Name
	RouteOnly bool
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Domain) UnmarshalText(text []byte) error {
	name, routeOnly := strings.CutPrefix(string(text), "~")
	d.RouteOnly = routeOnly
	if name == "" || strings.ContainsAny(name, "*~,; \t") {
		return fmt.Errorf(`%q is not one domain, such as "corp.example" or "~corp.example"`, text)
	}
	if err := d.Name.UnmarshalText([]byte(name)); err != nil {
		return err
	}
	if d.Name.IsRoot() && !routeOnly {
		return errors.New(`the root cannot be searched; "~." routes all names`)
	}
	return nil
}

func (d Domain) String() string {
	if d.RouteOnly {
		return "~" + d.Name.Short()
	}
	return d.Name.Short()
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
