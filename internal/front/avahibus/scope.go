package avahibus

import (
	"math"
	"net/netip"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/mdns"
)

// unspecified stands for any interface, and for either protocol.
const unspecified int32 = -1

// The protocols, which are not the kernel's address families.
const (
	protocolIPv4 int32 = 0
	protocolIPv6 int32 = 1
)

// noLink is an index that no interface has. Avahi takes 0 for one such.
const noLink = math.MaxInt32

// parseScope checks the interface and protocol with which most calls begin.
func parseScope(iface, protocol int32) (scope dnssd.Scope, err error) {
	switch {
	case iface < unspecified:
		return dnssd.Scope{}, errInvalidInterface
	case iface == 0:
		scope.Link = noLink
	case iface != unspecified:
		scope.Link = int(iface)
	}
	scope.Only, err = parseProtocol(protocol)
	return scope, err
}

// parseProtocol returns zero for either.
func parseProtocol(protocol int32) (inet.Families, error) {
	switch protocol {
	case unspecified:
		return 0, nil
	case protocolIPv4:
		return inet.IPv4, nil
	case protocolIPv6:
		return inet.IPv6, nil
	}
	return 0, errInvalidProtocol
}

func formatLink(link int) int32 {
	if link == mdns.AllLinks {
		return unspecified
	}
	return int32(link)
}

func formatProtocol(families inet.Families) int32 {
	switch families {
	case inet.IPv4:
		return protocolIPv4
	case inet.IPv6:
		return protocolIPv6
	}
	return unspecified
}

// parseAddress takes no zone, as inet_pton does not.
func parseAddress(text string) (netip.Addr, bool) {
	addr, err := netip.ParseAddr(text)
	return addr, err == nil && addr.Zone() == ""
}
