package main

import (
	"fmt"

	"dotlocal/internal/api"
)

func layOutDNSSEC(p *page, s *api.StatusReply) {
	d, on := api.DNSSECSection.Get(s)
	if !on {
		return
	}
	p.heading("DNSSEC")
	v := d.Verdicts
	p.field("verdicts", "%d secure, %d insecure, %d bogus, %d indeterminate", v.Secure, v.Insecure, v.Bogus, v.Indeterminate)
	if d.ClockBehindSeconds > 0 {
		p.row(yellow, "clock", fmt.Sprintf("behind by %s or more; no answer is secure until it is set", describeUptime(d.ClockBehindSeconds)))
	}
	if d.AnchorExpired {
		p.row(red, "clock", "the trust anchor's signatures have expired: the clock is ahead, or a server repeats old data")
	}
	for _, server := range d.Stripping {
		name := server.Server.String()
		if server.Link != "" {
			name += " on " + server.Link
		}
		if server.Downgraded {
			p.row(yellow, "server", name+" strips signatures; its answers are used without validation")
		} else {
			p.row(red, "server", name+" strips signatures; its answers are refused")
		}
	}
}
