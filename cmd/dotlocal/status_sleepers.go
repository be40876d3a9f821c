package main

import (
	"fmt"
	"time"

	"dotlocal/internal/api"
)

// maxPortsShown keeps a sleeper with hundreds of services to one line.
const maxPortsShown = 12

func init() { registerSection(api.SleepProxySection, layOutSleepers) }

func layOutSleepers(p *page, s api.SleepProxyStatus) {
	for _, l := range s.Links {
		p.heading("Sleep proxy on %s", l.Link)
		layOutName(p, l.Service)
		p.field("sleepers", "%d", len(l.Sleepers))
		p.endTable()
		for _, sleeper := range l.Sleepers {
			layOutSleeper(p, sleeper)
		}
	}
}

func layOutSleeper(p *page, s api.Sleeper) {
	ports := joined(s.Ports[:min(len(s.Ports), maxPortsShown)])
	if len(s.Ports) > maxPortsShown {
		ports += fmt.Sprintf(" and %d more", len(s.Ports)-maxPortsShown)
	}
	lease := max(0, time.Until(s.Expires)).Round(time.Second)
	p.row(plain, s.Name.Short(), fmt.Sprintf("%s, %s; %s, %s; lease ends in %s", s.State, s.MAC, counted(s.Records, "record"), counted(s.Wakeups, "wake-up"), lease))
	p.row(plain, "", "addresses: "+joined(s.Addresses))
	p.row(plain, "", "wakes for: "+ports)
}
