package config

import (
	"cmp"
	"errors"
	"net/netip"
	"path"
	"slices"
	"strings"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

const (
	// The NSS modules wait a little longer than maxTimeout for the daemon.
	minTimeout, maxTimeout = 100 * time.Millisecond, 10 * time.Second
	// A query takes a packet in each family.
	minQueryRate, maxQueryRate = 2, 1000
	maxCacheMB                 = 1024
	maxRoutes                  = 1024
)

// The longest that stub.listen, a list of servers and upstream.domains may be.
const (
	MaxListeners = 64
	MaxServers   = 16
	MaxDomains   = 256
)

// checked refuses a configuration that cannot work.
func (c *Config) checked() (*Config, error) {
	err := errors.Join(c.checkStub(), c.checkUpstream(), c.checkDNSSEC(), c.checkMDNS(), c.checkRoutes(), c.checkMetrics(), c.checkResponder(), c.checkProxies())
	if err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Config) checkStub() error {
	if len(c.Stub.Listen) > MaxListeners {
		return c.Errorf("stub.listen", "has more than %d addresses", MaxListeners)
	}
	for i, a := range c.Stub.Listen {
		if slices.Contains(c.Stub.Listen[:i], a) {
			return c.Errorf(element("stub.listen", i), "%s is listed twice", a)
		}
	}
	return nil
}

func (c *Config) checkUpstream() error {
	if c.Upstream.CacheMB < 0 || c.Upstream.CacheMB > maxCacheMB {
		return c.Errorf("upstream.cache_mb", "must be from 0 to %d", maxCacheMB)
	}
	if len(c.Upstream.Domains) > MaxDomains {
		return c.Errorf("upstream.domains", "has more than %d domains", MaxDomains)
	}
	for i, d := range c.Upstream.Domains {
		if slices.ContainsFunc(c.Upstream.Domains[:i], func(o Domain) bool { return o.Name.Equal(d.Name) }) {
			return c.Errorf(element("upstream.domains", i), "%s is listed twice", d.Name.Short())
		}
	}
	return c.checkServers("upstream.servers", c.Upstream.Servers)
}

func (c *Config) checkServers(key string, servers []lookup.Server) error {
	if len(servers) > MaxServers {
		return c.Errorf(key, "has more than %d servers", MaxServers)
	}
	return nil
}

// IsListener reports whether a query to server would reach the stub. isLocal
// tells this machine's addresses, which a wildcard listener covers.
func (c *Config) IsListener(server netip.AddrPort, isLocal func(netip.Addr) bool) bool {
	addr := server.Addr().Unmap().WithZone("")
	return slices.ContainsFunc(c.Stub.Listen, func(l DNSAddress) bool {
		wildcard := l.Addr().IsUnspecified() && l.Addr().Is4() == addr.Is4()
		return l.Port() == server.Port() && (l.Addr().WithZone("") == addr || wildcard && (addr.IsLoopback() || isLocal(addr)))
	})
}

func (c *Config) checkMDNS() error {
	m := c.MDNS
	if m.Timeout.Duration < minTimeout || m.Timeout.Duration > maxTimeout {
		return c.Errorf("mdns.timeout", "must be from %s to %s", minTimeout, maxTimeout)
	}
	if m.QueryRate < minQueryRate || m.QueryRate > maxQueryRate {
		return c.Errorf("mdns.query_rate", "must be from %d to %d", minQueryRate, maxQueryRate)
	}
	if !m.IPv4 && !m.IPv6 {
		return c.Errorf("mdns.ipv6", "cannot be false while ipv4 is; to send nothing, write enabled = false")
	}
	return errors.Join(c.checkGlobs("mdns.interfaces", m.Interfaces), c.checkGlobs("mdns.exclude_interfaces", m.ExcludeInterfaces))
}

func (c *Config) checkGlobs(key string, globs []string) error {
	for i, glob := range globs {
		if _, err := path.Match(glob, ""); err != nil || glob == "" || strings.ContainsAny(glob, ", \t") {
			return c.Errorf(element(key, i), `%q is not one name or a pattern such as "eth*"`, glob)
		}
	}
	return nil
}

func (c *Config) checkMetrics() error {
	if listen := c.Metrics.Listen; listen.IsValid() && listen.Port() == 0 {
		return c.Errorf("metrics.listen", "port 0 cannot be used")
	}
	return nil
}

func (c *Config) checkRoutes() error {
	if len(c.Routes) > maxRoutes {
		return c.Errorf(element("route", maxRoutes), "more than %d routes", maxRoutes)
	}
	for i, r := range c.Routes {
		c.Routes[i].Via = cmp.Or(r.Via, ViaUpstream)
		domain, servers := Key("route", i, "domain"), Key("route", i, "servers")
		earlier := slices.IndexFunc(c.Routes[:i], func(o Route) bool { return o.Domain.Equal(r.Domain) })
		switch {
		case c.Origin(domain).File == "":
			return c.Errorf(domain, "is missing")
		case r.Domain.IsRoot():
			return c.Errorf(domain, "the root cannot be routed; upstream.servers takes all other names")
		case r.Domain.First()[0] == '*' || r.Domain.First()[0] == '~':
			return c.Errorf(domain, "write the domain plainly; a route covers all names below it")
		case strings.ContainsAny(r.Domain.String(), ",;"):
			return c.Errorf(domain, "takes one domain; write a [[route]] for each")
		case earlier >= 0:
			return c.Errorf(domain, "%s is already routed at %s", r.Domain.Short(), c.Origin(Key("route", earlier, "domain")))
		case r.Via == ViaMulticast && len(r.Servers) > 0:
			return c.Errorf(servers, `cannot be used with via = "multicast"`)
		}
		if err := c.checkServers(servers, r.Servers); err != nil {
			return err
		}
	}
	return nil
}

// Warnings names the settings that can never take effect. They do no harm, so
// the configuration is valid with them.
func (c *Config) Warnings() error {
	errs := c.hiddenByInstaller()
	for i, r := range c.Routes {
		if r.Domain.Under(wire.MustName("localhost")) || r.Domain.Equal(wire.MustName("_gateway")) {
			errs = append(errs, c.Errorf(Key("route", i, "domain"), "the route is ignored, as this machine always answers for %s itself", r.Domain.Short()))
		}
	}
	return errors.Join(errs...)
}
