// Package state gathers what the policy depends on: the configuration, the
// machine's files, its name and its interfaces.
package state

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"slices"

	"dotlocal/internal/base/textfile"
	"dotlocal/internal/config"
	"dotlocal/internal/config/cafile"
	"dotlocal/internal/dns/anchors"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/hosts"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/host/resolvfile"
	"dotlocal/policy"
	"dotlocal/resolvconf"
)

const (
	// AllowPath is nss-mdns's list of domains.
	AllowPath    = "/etc/mdns.allow"
	maxAllowSize = 64 << 10
)

// ErrUnread marks the fault of a whole file, as against that of a line.
var ErrUnread = errors.New("none of the file was read")

// Machine is this machine at one moment. Its parts are replaced, never changed.
type Machine struct {
	Config *config.Config
	// Authorities are those of upstream.ca_file.
	Authorities cafile.Authorities
	// Anchors has none while nothing can be validated.
	Anchors    anchors.Set
	DNS        *resolvconf.Snapshot
	Hosts      *hosts.Table
	Allow      *policy.Allow
	Interfaces []netlink.Interface
	Hostname   string
	// LinkName, unless it is the root, is the name that the responder holds. It
	// takes the place of the host name's NAME.local, which may be another's.
	LinkName wire.Name
	// LinkAliases are the responder's further names for this machine.
	LinkAliases []wire.Name
	Switches    Switches
	// Discovered are servers that the link offers, for when no other is known.
	Discovered []lookup.Server
	// TunnelRoutes are the routes into the tunnels of DNS, by interface index.
	TunnelRoutes map[int][]netip.Prefix
	// Assigned is what the bus's clients have set, by interface index. It is nil
	// without bus.resolved, and until ReadDNS has read what was stored.
	Assigned map[int]Assigned
	// LinkDNS is in force, from Assigned and from systemd-networkd, and LinkProblems
	// says what had to be skipped. ReadDNS makes both.
	LinkDNS      map[int]LinkDNS
	LinkProblems error
}

// ReadConfig reads the configuration at path, its authorities and its trust
// anchors. On an error nothing changes.
func (s *Machine) ReadConfig(path string) error {
	c, err := config.Load(path)
	if err != nil {
		return err
	}
	next := Machine{Config: c}
	if err := errors.Join(next.ReadAuthorities(), next.ReadAnchors()); err != nil {
		return err
	}
	s.Config, s.Authorities, s.Anchors = c, next.Authorities, next.Anchors
	return nil
}

// ReadAuthorities reads upstream.ca_file. A file that cannot be used leaves the
// old ones.
func (s *Machine) ReadAuthorities() error {
	authorities, err := cafile.Read(s.Config.Upstream.CAFile)
	if err != nil {
		return s.Config.Errorf("upstream.ca_file", "%w", err)
	}
	s.Authorities = authorities
	return nil
}

// ReadHosts reads /etc/hosts. A file that cannot be read leaves the old table.
func (s *Machine) ReadHosts() error {
	text, err := textfile.Read(hosts.Path, hosts.MaxSize)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w; %w", err, ErrUnread)
	}
	s.Hosts, err = hosts.Parse(hosts.Path, text)
	return err
}

// ReadAllow reads /etc/mdns.allow. As in nss-mdns, one that cannot be read
// counts as absent.
func (s *Machine) ReadAllow() error {
	s.Allow = nil
	text, err := textfile.Read(AllowPath, maxAllowSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return fmt.Errorf("%w; %w", err, ErrUnread)
	}
	text, cutErr := textfile.CutNULs(AllowPath, text)
	s.Allow, err = policy.ParseAllow(AllowPath, text)
	return errors.Join(cutErr, err)
}

// ReadHostname reads the machine's name.
func (s *Machine) ReadHostname() { s.Hostname, _ = os.Hostname() }

// ReadDNS reads the servers, the search list, the links' settings, and the routes
// into VPNs.
func (s *Machine) ReadDNS() {
	s.readLinkDNS()
	s.readRootAnchors()
	s.DNS = s.Resolvconf().Load()
	s.ReadTunnelRoutes()
}

// Resolvconf returns the DNS files of a machine whose stub is as s.Config says.
func (s *Machine) Resolvconf() resolvconf.System {
	search, _ := domainTexts(s.configuredDomains())
	return resolvconf.System{IsSelf: s.IsSelf, Search: search, Resolved: s.hasLinkDNS(), Links: s.resolvconfLinks()}
}

// PublishDNS brings the generated resolv.conf files up to date with p.
func (s *Machine) PublishDNS(p *Plan) error {
	var plain []netip.AddrPort
	for _, group := range p.Default.Groups() {
		for _, server := range group.Servers {
			if !server.Encrypted() && !slices.Contains(plain, server.Addr) {
				plain = append(plain, server.Addr)
			}
		}
	}
	return resolvconf.System{IsSelf: s.IsSelf, Resolved: s.Config.Bus.Resolved}.Publish(s.DNS, plain)
}

// ServesProxyStub reports whether 127.0.0.54 is to be served beside the stub's own
// addresses.
func (s *Machine) ServesProxyStub() bool {
	return s.Config.Bus.Resolved && s.isListener(resolvfile.Stub) && !s.isListener(resolvfile.ProxyStub)
}

// IsSelf reports whether server is one of the stub's listeners.
func (s *Machine) IsSelf(server netip.AddrPort) bool {
	return s.isListener(server) || server == resolvfile.ProxyStub && s.ServesProxyStub()
}

func (s *Machine) isListener(server netip.AddrPort) bool {
	return s.Config.IsListener(server, s.hasAddr)
}

func (s *Machine) hasAddr(addr netip.Addr) bool {
	return slices.ContainsFunc(s.Interfaces, func(i netlink.Interface) bool { return hasAddr(i, addr) })
}

func hasAddr(i netlink.Interface, addr netip.Addr) bool {
	return slices.ContainsFunc(i.Addrs, func(p netip.Prefix) bool { return p.Addr() == addr })
}
