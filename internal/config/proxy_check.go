package config

import (
	"cmp"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/host/portowner"
)

const (
	// maxProxies is more VLANs than one machine is given.
	maxProxies = 256
	// maxProxyList bounds each list of an entry. RFC 8766 section 5.2.1 finds room
	// for 243 browsing domains in a reply.
	maxProxyList = 240
	// maxReverseZones counts over all entries; a /25 takes 128.
	maxReverseZones = 8192
	// maxZoneLen leaves a name room for the labels of a service.
	maxZoneLen = 160
)

func (c *Config) checkProxies() error {
	if len(c.Proxies) > maxProxies {
		return c.Errorf(element("proxy", maxProxies), "more than %d proxies", maxProxies)
	}
	for i := range c.Proxies {
		e := proxyEntry{&c.Proxies[i], c, i}
		if err := cmp.Or(e.checkLink(), e.checkLists(), e.checkNames(), e.checkTLS(), e.checkSigningKey()); err != nil {
			return err
		}
	}
	return cmp.Or(c.checkProxyZones(), c.checkProxyListeners())
}

// proxyEntry is a [[proxy]] that is being checked.
type proxyEntry struct {
	*Proxy
	config *Config
	index  int
}

func (e proxyEntry) errorf(key, format string, args ...any) error {
	return e.config.Errorf(Key("proxy", e.index, key), format, args...)
}

func (e proxyEntry) checkLink() error {
	const maxNameLen = 15 // IFNAMSIZ
	// Only the name is known before the interface appears.
	refusal := e.config.MDNS.Filter().Refusal(netlink.Interface{
		Name: e.Interface, Loopback: e.Interface == "lo", Up: true, Multicast: true, Addrs: make([]netip.Prefix, 1),
	})
	switch {
	case e.Interface == "":
		return e.errorf("interface", "is missing")
	case len(e.Interface) > maxNameLen || strings.ContainsAny(e.Interface, "*?/ \t") || wire.Printable(e.Interface) != e.Interface:
		return e.errorf("interface", `%q is not the name of one interface, such as "eth0"`, e.Interface)
	case !e.config.MDNS.Enabled:
		return e.errorf("interface", "a proxy needs multicast DNS, but mdns.enabled is false")
	case refusal != "":
		return e.errorf("interface", "multicast DNS does not run on %s: %s", e.Interface, refusal)
	case len(e.Listen) == 0:
		return e.errorf("listen", `is missing; give an address that the clients can reach, such as ["192.0.2.1:53"]`)
	}
	return nil
}

func (e proxyEntry) checkLists() error {
	for key, length := range map[string]int{
		"listen": len(e.Listen), "reverse": len(e.Reverse), "fellows": len(e.Fellows), "allow": len(e.Allow),
		"realm": len(e.Realm), "browse_domains": len(e.BrowseDomains), "auto_browse_domains": len(e.AutoBrowseDomains),
	} {
		if length > maxProxyList {
			return e.errorf(key, "has more than %d entries", maxProxyList)
		}
	}
	for key, domains := range map[string][]wire.Name{"browse_domains": e.BrowseDomains, "auto_browse_domains": e.AutoBrowseDomains} {
		for i, d := range domains {
			if d.IsRoot() || slices.ContainsFunc(domains[:i], d.Equal) {
				return e.errorf(element(key, i), "%s is the root, or is listed twice", d.Short())
			}
		}
	}
	for i, s := range e.Reverse {
		if s.Bits() < 8 || s.Addr().Is4In6() {
			return e.errorf(element("reverse", i), "%s is not the subnet of a link", s)
		}
	}
	return nil
}

func (e proxyEntry) checkNames() error {
	switch {
	case e.Domain.IsRoot():
		return e.errorf("domain", "is missing")
	case e.Nameserver.IsRoot():
		return e.errorf("nameserver", "is missing; give this machine's name in the parent zone")
	case !e.HostDomain.IsRoot() && !isLDH(e.HostDomain):
		return e.errorf("host_domain", "%s may hold only letters, digits and hyphens; rich text belongs in domain", e.HostDomain.Short())
	}
	return cmp.Or(e.checkZone("domain", e.Domain), e.checkZone("host_domain", e.Hosts()))
}

func (e proxyEntry) checkZone(key string, zone wire.Name) error {
	for _, reserved := range []wire.Name{wire.Local, wire.InAddrArpa, wire.IP6Arpa} {
		if zone.Under(reserved) {
			return e.errorf(key, "cannot be under %s; use a domain that unicast DNS can delegate", reserved.Short())
		}
	}
	switch {
	case slices.ContainsFunc(slices.Collect(zone.Labels()), looksOtherwise):
		return e.errorf(key, "%s has a no-break space, a control character, or a space at the edge of a label", zone.Short())
	case zone.IsService():
		return e.errorf(key, "cannot have a _tcp or _udp label")
	case zone.Len() > maxZoneLen:
		return e.errorf(key, "is longer than %d bytes, which leaves no room for service names", maxZoneLen)
	}
	return nil
}

// looksOtherwise reports whether someone who reads label would type another one.
func looksOtherwise(label string) bool {
	return strings.TrimSpace(label) != label || strings.ContainsFunc(label, func(r rune) bool { return r == '\u00a0' || unicode.IsControl(r) })
}

func isLDH(name wire.Name) bool {
	for label := range name.Fold().Labels() {
		if strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789-") != "" {
			return false
		}
	}
	return true
}

func (e proxyEntry) checkTLS() error {
	const maxPort = 0xffff
	portSet := e.config.Origin(Key("proxy", e.index, "push_port")).File != ""
	switch {
	case portSet && (e.PushPort < 1 || e.PushPort > maxPort):
		return e.errorf("push_port", "must be from 1 to %d", maxPort)
	case e.TLSCert == "" && e.TLSKey == "" && !portSet:
	case e.TLSCert == "":
		return e.errorf("tls_cert", "is missing; DNS Push needs both tls_cert and tls_key")
	case e.TLSKey == "":
		return e.errorf("tls_key", "is missing; DNS Push needs both tls_cert and tls_key")
	case !filepath.IsAbs(e.TLSCert):
		return e.errorf("tls_cert", "must be an absolute path")
	case !filepath.IsAbs(e.TLSKey):
		return e.errorf("tls_key", "must be an absolute path")
	}
	return nil
}

// zoneClaims maps each folded zone to the key that asks for it.
type zoneClaims map[wire.Name]string

// holder returns the zone that holds name.
func (z zoneClaims) holder(name wire.Name) (wire.Name, bool) {
	for ; !name.IsRoot(); name = name.Parent() {
		if z[name.Fold()] != "" {
			return name, true
		}
	}
	return name, false
}

func (c *Config) checkProxyZones() error {
	type claim struct {
		zone wire.Name
		key  string
	}
	var list []claim
	for i, p := range c.Proxies {
		list = append(list, claim{p.Domain, Key("proxy", i, "domain")})
		if !p.Hosts().Equal(p.Domain) {
			list = append(list, claim{p.HostDomain, Key("proxy", i, "host_domain")})
		}
		for j, s := range p.Reverse {
			key := element(Key("proxy", i, "reverse"), j)
			for _, zone := range ReverseZones(s.Prefix) {
				list = append(list, claim{zone, key})
			}
			if len(list) > maxReverseZones+2*(i+1) {
				return c.Errorf(key, "makes more than %d reverse zones", maxReverseZones)
			}
		}
	}
	// Outer zones first, so that each need only look upwards.
	slices.SortStableFunc(list, func(a, b claim) int { return cmp.Compare(a.zone.Len(), b.zone.Len()) })
	claims := zoneClaims{}
	for _, cl := range list {
		if outer, ok := claims.holder(cl.zone); ok {
			return c.Errorf(cl.key, "the zone %s overlaps %s, set at %s", cl.zone.Short(), outer.Short(), nearest(c.origins, claims[outer.Fold()]))
		}
		claims[cl.zone.Fold()] = cl.key
	}
	for i, p := range c.Proxies {
		err := c.checkNameserver(Key("proxy", i, "nameserver"), p.Nameserver, claims)
		for j, fellow := range p.Fellows {
			err = cmp.Or(err, c.checkNameserver(element(Key("proxy", i, "fellows"), j), fellow, claims))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *Config) checkNameserver(key string, name wire.Name, claims zoneClaims) error {
	_, addrErr := netip.ParseAddr(name.Short())
	zone, inside := claims.holder(name)
	switch {
	case inside: // RFC 8766 section 6.2
		return c.Errorf(key, "%s is inside the proxied zone %s, whose names belong to the link's devices; use a name outside it", name.Short(), zone.Short())
	case name.Under(wire.Local):
		return c.Errorf(key, "%s cannot be resolved from other networks", name.Short())
	case addrErr == nil || name.IsRoot() || !isLDH(name):
		return c.Errorf(key, "%s is not a host name such as proxy.example.com", name.Short())
	}
	return nil
}

// checkProxyListeners lets proxies share an address, but only as it is written.
func (c *Config) checkProxyListeners() error {
	const forStub, forProxy, forPush = "the stub", "a proxy", "DNS Push"
	type use struct {
		addr netip.AddrPort
		by   string
	}
	var uses []use
	for _, a := range c.Stub.Listen {
		uses = append(uses, use{a.AddrPort, forStub})
	}
	counts := map[string]int{}
	add := func(key string, u use) error {
		if slices.Contains(uses, u) {
			return nil
		}
		// Our sockets each serve one family, [::] too.
		collides := func(o use) bool {
			return o.addr.Addr().Is4() == u.addr.Addr().Is4() && portowner.Overlap(o.addr, u.addr)
		}
		if i := slices.IndexFunc(uses, collides); i >= 0 {
			return c.Errorf(key, "%s collides with %s, where %s listens; give each its own address or port", u.addr, uses[i].addr, uses[i].by)
		}
		counts[u.by]++
		if counts[u.by] > MaxListeners {
			return c.Errorf(key, "the proxies have more than %d addresses; let them share", MaxListeners)
		}
		if u.addr.Addr().IsMulticast() {
			return c.Errorf(key, "%s is not a unicast address", u.addr.Addr())
		}
		uses = append(uses, u)
		return nil
	}
	var err error
	for i, p := range c.Proxies {
		for j, a := range p.Listen {
			err = cmp.Or(err, add(element(Key("proxy", i, "listen"), j), use{a.AddrPort, forProxy}))
		}
		for _, a := range p.PushListen() {
			err = cmp.Or(err, add(Key("proxy", i, "push_port"), use{a, forPush}))
		}
	}
	return err
}
