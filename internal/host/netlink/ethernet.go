package netlink

import (
	"fmt"
	"slices"

	"dotlocal/internal/base/inet"
)

// FindEthernet returns the interface of that name, which is zero if there is none. The
// error says why a protocol that uses ARP cannot run on it.
func FindEthernet(interfaces []Interface, name string) (Interface, error) {
	at := slices.IndexFunc(interfaces, func(i Interface) bool { return i.Name == name })
	if at < 0 {
		return Interface{}, fmt.Errorf(`there is no link %q; "ip -brief link" lists them`, name)
	}
	switch i := interfaces[at]; {
	case i.MAC == inet.MAC{}:
		return i, fmt.Errorf("%s is not a link with Ethernet addresses and ARP", name)
	case i.Port:
		return i, fmt.Errorf("%s is a port of a bridge or bond: name that instead", name)
	default:
		return i, nil
	}
}
