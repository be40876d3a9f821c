package main

import (
	"fmt"
	"slices"
	"strings"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/wire"
)

func init() {
	registerSection(api.ResponderSection, layOutResponder)
	registerSection(api.LLMNRSection, func(p *page, s api.LLMNRStatus) {
		p.heading("LLMNR responder")
		layOutName(p, api.PublishedName{Kind: api.KindHost, Name: s.Name, Wanted: s.Name, State: s.State})
	})
}

func layOutResponder(p *page, s api.ResponderStatus) {
	p.heading("Responder")
	for _, n := range slices.Concat([]api.PublishedName{s.Host}, s.Hosts, s.Services) {
		layOutName(p, n)
	}
	if len(s.BadFiles) > 0 {
		p.row(yellow, "bad files", fmt.Sprintf("%d; see the warnings", len(s.BadFiles)))
	}
	if s.Other != "" {
		p.row(yellow, "another mDNS program", s.Other)
	}
}

func layOutName(p *page, n api.PublishedName) {
	look := plain
	if n.Name != n.Wanted || n.State == api.StateTaken {
		look = yellow
	}
	p.row(look, strings.ReplaceAll(string(n.Kind), "_", " "), n.Name.Short(), describeName(n))
}

func describeName(n api.PublishedName) string {
	text := string(n.State)
	switch n.State {
	case api.StateNoLink:
		text = "waiting for a link"
	case api.StateTaken:
		text = "taken by another machine"
	case api.StateYielded:
		text = "left to the other responder on this machine"
	}
	if n.Kind == api.KindService {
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
