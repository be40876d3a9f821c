package config

import "dotlocal/internal/wire"

// Proxy configures the Discovery Proxy of one link.
type Proxy struct {
	Interface  string       `toml:"interface"`
	Listen     []DNSAddress `toml:"listen"`
	Domain     wire.Name    `toml:"domain"`
	HostDomain wire.Name    `toml:"host_domain"`
	Reverse    []Subnet     `toml:"reverse"`
	Nameserver wire.Name    `toml:"nameserver"`
	Allow      []Subnet     `toml:"allow"`
}

func (c *Config) checkProxies() error {
	for i, p := range c.Proxies {
		if p.Interface == "" {
			return c.Errorf(Key("proxy", i, "interface"), "is missing")
		}
	}
	return nil
}
