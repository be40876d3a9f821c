package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
)

const maxAliases, maxStaticHosts, maxStaticAddrs = 64, 256, 16

// Responder configures what this machine answers on the link.
type Responder struct {
	Enabled  bool         `toml:"enabled"`
	Hostname string       `toml:"hostname"`
	Aliases  []LocalName  `toml:"aliases"`
	Hosts    []StaticHost `toml:"host"`
	// Addresses is false to leave this machine's own names to another program.
	Addresses bool `toml:"addresses"`
	// Workstation publishes this machine as a _workstation._tcp service.
	Workstation bool `toml:"workstation"`
	// AvahiFiles adds the services and hosts in /etc/avahi.
	AvahiFiles bool `toml:"avahi_files"`
	// LLMNR answers for the host name by LLMNR, whatever Enabled says.
	LLMNR bool `toml:"llmnr"`
}

// StaticHost is another machine to answer for.
type StaticHost struct {
	Name      LocalName     `toml:"name"`
	Addresses []HostAddress `toml:"addresses"`
}

// LocalName is a host name below local, which a single label may leave out.
type LocalName struct{ wire.Name }

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *LocalName) UnmarshalText(text []byte) (err error) {
	n.Name, err = dnssd.ParseHost(string(text))
	if err == nil && !n.Below(wire.Local) {
		return fmt.Errorf("%q must be one label, or end in .local", text)
	}
	return err
}

// HostAddress is the address of one host.
type HostAddress struct{ netip.Addr }

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *HostAddress) UnmarshalText(text []byte) error {
	addr, err := netip.ParseAddr(string(text))
	a.Addr = addr.Unmap()
	if err != nil || addr.Zone() != "" || !a.IsGlobalUnicast() && !a.IsLinkLocalUnicast() {
		return fmt.Errorf("%q is not a host's address such as 192.0.2.7", text)
	}
	return nil
}

// Label returns the label to answer for, on a machine with the given name.
func (r Responder) Label(machine string) string {
	if name, err := dnssd.ParseHost(r.Hostname); err == nil {
		return name.First()
	}
	// A machine that was given no name must not answer as "localhost".
	label, _, _ := strings.Cut(machine, ".")
	if label == "(none)" || strings.EqualFold(label, "localhost") || dnssd.CheckLabel(label) != nil {
		label = ""
	}
	return cmp.Or(label, "linux")
}

func (c *Config) checkResponder() error {
	r := c.Responder
	var name LocalName
	switch err := name.UnmarshalText([]byte(r.Hostname)); {
	case r.Hostname != "" && (err != nil || name.Depth() != 2):
		return c.Errorf("responder.hostname", "%.80q is not one label of at most %d bytes, such as nas", r.Hostname, wire.MaxLabel)
	case len(r.Aliases) > maxAliases:
		return c.Errorf("responder.aliases", "has more than %d names", maxAliases)
	case len(r.Hosts) > maxStaticHosts:
		return c.Errorf(element("responder.host", maxStaticHosts), "more than %d hosts", maxStaticHosts)
	}
	names := []wire.Name{name.Name}
	once := func(key string, n LocalName) error {
		if slices.ContainsFunc(names, n.Equal) {
			return c.Errorf(key, "%s is published twice", n.Short())
		}
		names = append(names, n.Name)
		return nil
	}
	for i, alias := range r.Aliases {
		if err := once(element("responder.aliases", i), alias); err != nil {
			return err
		}
	}
	for i, h := range r.Hosts {
		if h.Name.IsRoot() {
			return c.Errorf(Key("responder.host", i, "name"), "is missing")
		}
		if len(h.Addresses) == 0 || len(h.Addresses) > maxStaticAddrs {
			return c.Errorf(Key("responder.host", i, "addresses"), "must list 1 to %d addresses", maxStaticAddrs)
		}
		if err := once(Key("responder.host", i, "name"), h.Name); err != nil {
			return err
		}
	}
	return nil
}
