package doctor

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/state"
	"dotlocal/internal/upstream"
)

const setClock = "Set the clock: turn NTP on, as with \"timedatectl set-ntp true\", or use \"date -s\"."

// anchorProbe is what became of the SOA record of a trust anchor's zone, from one server.
type anchorProbe struct {
	*server
	validation *lookup.Validation
	strips     bool
}

// checkDNSSEC validates for itself, since the daemon knows only what lookups have
// shown it. Its word is taken for what cannot be asked about a trust anchor.
func (e *exam) checkDNSSEC(ctx context.Context, plan *state.Plan, servers []*server, f *findings) {
	probes, found := e.probeAnchors(ctx, plan, servers)
	var daemons api.DNSSECStatus
	if e.Status != nil && e.ownConfig {
		daemons, _ = api.DNSSECSection.Get(e.Status)
	}
	if len(probes) == 0 {
		found.ClockBehind, found.AnchorExpired = time.Duration(daemons.ClockBehindSeconds)*time.Second, daemons.AnchorExpired
	}
	var sound []lookup.Server
	hasDefault := false
	for _, p := range probes {
		if p.validation.Is(lookup.Secure) {
			sound, hasDefault = append(sound, p.Server), hasDefault || p.domain.IsRoot()
		}
	}
	if len(sound) > 0 {
		f.add(OK, "dnssec", "DNSSEC validates through "+list(sound)+".")
	}
	judgeClock(found, f)
	for _, s := range servers {
		at := slices.IndexFunc(probes, func(p anchorProbe) bool { return p.server == s })
		isKnown := func(known api.StrippingServer) bool {
			return known.Server == s.Server && known.Link == wire.Printable(e.State.InterfaceName(s.link))
		}
		level := Problem
		if hasDefault {
			level = Warning
		}
		switch {
		case at >= 0 && probes[at].strips, at < 0 && slices.ContainsFunc(daemons.Stripping, isKnown):
			e.reportStripping(s, level, f)
		case at >= 0 && probes[at].validation.Is(lookup.Bogus) && !found.AnchorExpired:
			f.add(level, "dnssec_bogus", fmt.Sprintf("What %s says of the trust anchor's own zone fails validation (%s).", s.Server, probes[at].validation.Reason),
				"Mend the trust anchors, which may be out of date, or the server, which may be a captive portal.", e.withoutValidation(s))
		}
	}
}

func (e *exam) probeAnchors(ctx context.Context, plan *state.Plan, servers []*server) ([]anchorProbe, upstream.ValidationStatus) {
	var probes []anchorProbe
	var specs []upstream.Upstreams
	for _, s := range servers {
		zone, anchored := e.State.Anchors.Closest(s.domain)
		if link := e.State.LinkDNS[s.link]; anchored && zone.Equal(s.domain) && s.status.Replies > 0 && e.State.DNSSECMode(link) != linkdns.No {
			spec := s.spec
			spec.Validation, spec.Insecure = upstream.Validate, link.NegativeAnchors
			probes, specs = append(probes, anchorProbe{server: s}), append(specs, spec)
		}
	}
	forwarder := upstream.New(slog.New(slog.DiscardHandler))
	defer forwarder.Close()
	opts := forwarderOptions(e.State)
	opts.Trust = upstream.Trust{Anchors: e.State.Anchors, Insecure: e.State.InsecureDomains(plan)}
	opts.Route = func(wire.Name) []int { return nil } // each server is asked for its own keys
	var asking sync.WaitGroup
	for i, group := range forwarder.Configure(opts, specs...) {
		asking.Go(func() { probes[i].validation = ask(ctx, group, probes[i].domain, wire.TypeSOA).Validation })
	}
	asking.Wait()
	found := forwarder.ValidationStatus()
	for i, p := range probes {
		probes[i].strips = slices.Contains(found.Stripping, upstream.StrippingServer{Server: p.Server, Link: p.link})
	}
	return probes, found
}

func judgeClock(found upstream.ValidationStatus, f *findings) {
	now := time.Now().UTC()
	const layout = "2006-01-02 15:04 UTC"
	if found.ClockBehind > 0 {
		f.add(Warning, "clock_behind", fmt.Sprintf("The clock says %s, but DNSSEC signatures prove that it is %s or later. Until it is set, names resolve, but no answer is secure.",
			now.Format(layout), now.Add(found.ClockBehind).Format(layout)), setClock)
	}
	if found.AnchorExpired {
		f.add(Problem, "clock_ahead", fmt.Sprintf("The clock says %s, by which the trust anchor's DNSSEC signatures have expired, so validation fails. It is ahead, or a server repeats old data.", now.Format(layout)),
			setClock+" A time server must be given by its address, or be in dnssec.insecure.")
	}
}

func (e *exam) reportStripping(s *server, level Level, f *findings) {
	effect := "names that must be validated fail"
	switch {
	case e.State.DNSSECMode(e.State.LinkDNS[s.link]) == linkdns.AllowDowngrade:
		level, effect = Warning, "its answers are used without validation, as its link's allow-downgrade permits"
	case !s.domain.IsRoot():
		level, effect = Warning, "the names in "+s.domain.Short()+" that must be validated fail there"
	case level == Warning:
		effect = "its answers are refused, and another server's are used"
	}
	f.add(level, "dnssec_stripped", fmt.Sprintf("The server %s strips DNSSEC signatures, so %s.", s.Server, effect),
		"Mend the server, or use one that passes signatures on. Nothing on the way can strip those of a tls:// or https:// server.", e.withoutValidation(s))
}

// withoutValidation is the narrowest way to use s as it is.
func (e *exam) withoutValidation(s *server) string {
	const or = "Or, to take its answers unvalidated"
	switch {
	case s.link != 0:
		return fmt.Sprintf("%s: sudo resolvectl dnssec %d no", or, s.link)
	case !s.domain.IsRoot():
		return or + ", " + e.set("dnssec.insecure", with(e.State.Config.DNSSEC.Insecure, s.domain))
	}
	return or + ", " + e.set("dnssec.validate", "false")
}
