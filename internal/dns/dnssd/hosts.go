package dnssd

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"strings"

	"dotlocal/internal/dns/wire"
)

const (
	maxHostLines = 2048
	maxHostsSize = 1 << 20
)

// HostAddress is a line of a hosts file.
type HostAddress struct {
	Name wire.Name
	Addr netip.Addr
}

// ReadHosts reads a file in the format of avahi.hosts(5). No file is an empty one, and
// one that cannot be read leaves previous. A bad line, at which Avahi would stop, costs
// only itself and gives a Warning.
func ReadHosts(path string, previous []HostAddress) (hosts []HostAddress, problems []error) {
	text, err := readRegular(path, maxHostsSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return previous, []error{err}
	}
	for i, line := range strings.Split(text, "\n") {
		if end := strings.IndexAny(line, "#\x00"); end >= 0 {
			line = line[:end]
		}
		fields := strings.Fields(line)
		if len(fields) == 0 {
			continue
		}
		if len(hosts) == maxHostLines {
			return hosts, append(problems, fmt.Errorf("%s:%d: this line and later ones are past the limit of %d addresses", path, i+1, maxHostLines))
		}
		host, err := parseHostLine(fields)
		if err != nil {
			err = fmt.Errorf("%w; the line is left out", err)
		} else {
			hosts = appendNew(hosts, host)
			if len(fields) > 2 {
				err = fmt.Errorf("a line has one name; %.80q is left out", strings.Join(fields[2:], " "))
			}
		}
		switch {
		case err == nil || len(problems) > maxWarnings:
		case len(problems) == maxWarnings:
			problems = append(problems, furtherWarnings(path))
		default:
			problems = append(problems, Warning{fmt.Sprintf("%s:%d: %v", path, i+1, err)})
		}
	}
	return hosts, problems
}

func parseHostLine(fields []string) (HostAddress, error) {
	addr, err := netip.ParseAddr(fields[0])
	if err != nil || addr.Zone() != "" {
		return HostAddress{}, fmt.Errorf("%.80q is not an address such as 192.0.2.7", fields[0])
	}
	if len(fields) == 1 {
		return HostAddress{}, errors.New("no name follows the address")
	}
	name, err := ParseHost(fields[1])
	if err == nil && !name.Below(wire.Local) {
		err = fmt.Errorf("%.80q does not end in .local", fields[1])
	}
	return HostAddress{name, addr.Unmap()}, err
}
