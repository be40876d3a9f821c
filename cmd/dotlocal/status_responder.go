package main

import (
	"fmt"
	"slices"
	"strings"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
	"dotlocal/internal/link"
	"dotlocal/internal/link/responder"
)

func init() {
	registerSection(control.ResponderSection, layOutResponder)
	registerSection(control.LLMNRSection, func(p *page, s control.LLMNRStatus) {
		p.heading("LLMNR responder")
		layOutName(p, responder.Name{Kind: responder.KindHost, Name: s.Name, Wanted: s.Name, State: s.State})
	})
}

func layOutResponder(p *page, s control.ResponderStatus) {
	p.heading("Responder")
	for _, n := range slices.Concat([]responder.Name{s.Host}, s.Hosts, s.Services) {
		layOutName(p, n)
	}
	if len(s.BadFiles) > 0 {
		p.row(yellow, "bad files", fmt.Sprintf("%d; see the warnings", len(s.BadFiles)))
	}
	if s.Other != "" {
		p.row(yellow, "another mDNS program", s.Other)
	}
}

func layOutName(p *page, n responder.Name) {
	look := plain
	if n.Name != n.Wanted || n.State == link.StateTaken {
		look = yellow
	}
	p.row(look, strings.ReplaceAll(string(n.Kind), "_", " "), n.Name.Short(), describeName(n))
}

func describeName(n responder.Name) string {
	text := string(n.State)
	switch n.State {
	case link.StateNoLink:
		text = "waiting for a link"
	case link.StateTaken:
		text = "taken by another machine"
	case link.StateYielded:
		text = "left to the other responder on this machine"
	}
	if n.Kind == responder.KindService {
		text += fmt.Sprintf(", port %d", n.Port)
	}
	if n.Protocol != "" {
		text += ", " + n.Protocol + " only"
	}
	if n.Yielded != 0 {
		text += fmt.Sprintf("; %s left to the other responder on this machine", n.Yielded)
	}
	if n.Name != n.Wanted {
		text += fmt.Sprintf(`; renamed, as "%s" was taken`, wire.Printable(n.Wanted.First()))
	}
	return text
}
