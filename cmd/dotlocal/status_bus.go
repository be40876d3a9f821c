package main

import (
	"fmt"
	"strings"

	"dotlocal/internal/api"
)

func init() {
	registerSection(api.AvahiBusSection, func(p *page, s api.BusStatus) {
		p.heading("Avahi's interface")
		layOutBus(p, s)
		p.field("objects", "%d", s.Objects)
	})
	registerSection(api.ResolvedBusSection, func(p *page, s api.BusStatus) {
		p.heading("systemd-resolved's interface")
		layOutBus(p, s)
	})
	registerSection(api.LinkSettingsSection, layOutLinkSettings)
}

func layOutBus(p *page, s api.BusStatus) {
	if s.State == api.BusOwned {
		p.field("bus", "serving %s", s.Name)
	} else {
		p.row(yellow, "bus", fmt.Sprintf("NOT serving %s: %s", s.Name, s.Obstacle()))
	}
	p.field("clients", "%d", s.Clients)
	if s.Refused > 0 {
		p.row(yellow, "refused", fmt.Sprintf("%d, for flooding or not reading", s.Refused))
	}
}

func layOutLinkSettings(p *page, s api.LinkSettingsStatus) {
	for _, l := range s.Links {
		p.heading("Link %s, set by %s", l.Name, l.SetBy)
		if l.Unused == "" {
			p.field("servers", "%s", joined(l.Servers))
		} else {
			p.row(yellow, "servers", fmt.Sprintf("%s (not asked: %s)", joined(l.Servers), l.Unused))
		}
		p.field("domains", "%s", firstFew(l.Domains))
		route := "no default route"
		if l.DefaultRoute {
			route = "default route"
		}
		p.field("modes", "%s", strings.Join([]string{route, "mDNS " + l.MDNS, "LLMNR " + l.LLMNR, "TLS " + l.TLS, "DNSSEC " + l.DNSSEC}, ", "))
	}
}
