package service

import (
	"dotlocal/internal/api"
	"dotlocal/internal/base/lists"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// linkSettingsStatus leaves out the links for which nobody has set anything.
func linkSettingsStatus(links []api.LinkDNS) api.LinkSettingsStatus {
	status := api.LinkSettingsStatus{Links: []api.LinkSetting{}}
	for _, l := range links {
		if l.SetBy == "" {
			continue
		}
		name, protocol := wire.Printable(l.Name), lookup.Plain
		if l.TLS != linkdns.No {
			protocol = lookup.TLS
		}
		status.Links = append(status.Links, api.LinkSetting{
			Name: name, Index: l.Index, DefaultRoute: l.DefaultRoute == linkdns.Yes, SetBy: wire.Printable(l.SetBy), Unused: l.Unused,
			Servers: lists.Map(l.Servers, func(s linkdns.Server) lookup.Server { return s.Over(protocol, name) }),
			Domains: lists.Map(l.Domains, func(d linkdns.Domain) api.LinkDomain { return api.LinkDomain(d) }),
			MDNS:    string(l.MDNS), LLMNR: string(l.LLMNR), TLS: string(l.TLS), DNSSEC: string(l.DNSSEC),
		})
	}
	return status
}
