package linkdns

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// The bounds of one link's lists are systemd-resolved's.
const (
	MaxServers = 256
	MaxDomains = 1024
)

// The kinds of refusal, for errors.Is.
var (
	ErrInvalid     = errors.New("invalid setting")
	ErrUnsupported = errors.New("unsupported setting")
)

// Field names one of the Settings.
type Field uint8

// The fields. All stands for every one, so that a Change of All to the zero
// Settings reverts a link.
const (
	All Field = iota
	Servers
	Domains
	DefaultRoute
	LLMNR
	MDNS
	TLS
	DNSSEC
	NegativeAnchors
)

// Change replaces one Field with its value in To.
type Change struct {
	Field Field
	To    Settings
}

// Apply returns s with the change made, and its lists in their usual form: no
// repeats, and port 0 for 53 and 853.
func (c Change) Apply(s Settings) Settings {
	switch c.Field {
	case All:
		s = c.To
		s.Servers, s.Domains = cleanServers(s.Servers), cleanDomains(s.Domains)
	case Servers:
		s.Servers = cleanServers(c.To.Servers)
	case Domains:
		s.Domains = cleanDomains(c.To.Domains)
	case DefaultRoute:
		s.DefaultRoute = c.To.DefaultRoute
	case LLMNR:
		s.LLMNR = c.To.LLMNR
	case MDNS:
		s.MDNS = c.To.MDNS
	case TLS:
		s.TLS = c.To.TLS
	case DNSSEC:
		s.DNSSEC = c.To.DNSSEC
	case NegativeAnchors:
		s.NegativeAnchors = append([]wire.Name(nil), c.To.NegativeAnchors...)
	}
	return s
}

func cleanServers(list []Server) (clean []Server) {
	for _, s := range list {
		s.Addr = s.Addr.Unmap().WithZone("")
		if s.Port == lookup.Plain.Port() || s.Port == lookup.TLS.Port() {
			s.Port = 0
		}
		if !slices.Contains(clean, s) {
			clean = append(clean, s)
		}
	}
	return clean
}

// cleanDomains lets the last mention of a domain say whether it is searched.
func cleanDomains(list []Domain) (clean []Domain) {
	at := make(map[wire.Name]int, len(list))
	for _, d := range list {
		if i, seen := at[d.Name.Fold()]; seen {
			clean[i].RouteOnly = d.RouteOnly
			continue
		}
		at[d.Name.Fold()] = len(clean)
		clean = append(clean, d)
	}
	return clean
}

// Check returns an error that wraps ErrInvalid, or nil.
func (s *Settings) Check() error {
	switch {
	case len(s.Servers) > MaxServers:
		return invalid("a link can have %d servers, not %d", MaxServers, len(s.Servers))
	case max(len(s.Domains), len(s.NegativeAnchors)) > MaxDomains:
		return invalid("a link can have %d domains, not %d", MaxDomains, max(len(s.Domains), len(s.NegativeAnchors)))
	case slices.Contains(s.Domains, Domain{}):
		return invalid("the root cannot be a search domain; ~. routes every name")
	}
	for _, server := range s.Servers {
		if err := server.Check(); err != nil {
			return err
		}
	}
	for _, m := range []struct {
		what        string
		mode, third Mode
	}{
		{"the default route", s.DefaultRoute, No}, {"LLMNR", s.LLMNR, Resolve}, {"multicast DNS", s.MDNS, Resolve},
		{"DNS over TLS", s.TLS, Opportunistic}, {"DNSSEC", s.DNSSEC, AllowDowngrade},
	} {
		if !slices.Contains([]Mode{Unset, Yes, No, m.third}, m.mode) {
			return invalid("%.64q is not a mode of %s", m.mode, m.what)
		}
	}
	return nil
}

// Check refuses what cannot be a server, and the two addresses of the stub.
func (s Server) Check() error {
	switch addr := s.Addr.Unmap(); {
	case !addr.IsValid() || addr.IsUnspecified() || addr.IsMulticast():
		return invalid("%v is not the address of one server", addr)
	case addr == netip.AddrFrom4([4]byte{127, 0, 0, 53}) || addr == netip.AddrFrom4([4]byte{127, 0, 0, 54}):
		return invalid("%v is this resolver itself", addr)
	}
	if _, err := wire.ParseName(s.TLSName); s.TLSName != "" && (err != nil || wire.Printable(s.TLSName) != s.TLSName) {
		return invalid("%.64q is not a server name", s.TLSName)
	}
	return nil
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}

// String describes the change for a log.
func (c Change) String() string {
	mode := func(what string, m Mode) string { return what + " " + string(cmp.Or(m, "unset")) }
	switch c.Field {
	case Servers:
		return fmt.Sprint("servers ", c.To.Servers)
	case Domains:
		return fmt.Sprint("domains ", c.To.Domains)
	case DefaultRoute:
		return mode("default route", c.To.DefaultRoute)
	case LLMNR:
		return mode("LLMNR", c.To.LLMNR)
	case MDNS:
		return mode("multicast DNS", c.To.MDNS)
	case TLS:
		return mode("DNS over TLS", c.To.TLS)
	case DNSSEC:
		return mode("DNSSEC", c.To.DNSSEC)
	case NegativeAnchors:
		return fmt.Sprint("negative trust anchors ", c.To.NegativeAnchors)
	case All:
	}
	return "revert"
}
