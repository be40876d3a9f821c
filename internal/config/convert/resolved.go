package convert

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"dotlocal/internal/config"
)

const ignoredToo = ", so systemd-resolved ignores it too"

// Resolved converts resolved.conf and its drop-ins. The result also turns the bus on.
func Resolved(m Machine) (Result, error) {
	d, err := newDropIn(m, ResolvedDropIn, "--replace-resolved")
	if err != nil {
		return Result{}, err
	}
	settings, err := readResolved(m, d)
	if err != nil {
		return Result{}, err
	}
	r := resolved{d, map[string]mode{}, map[string][]Setting{}}
	for _, s := range settings {
		r.assign(s)
	}
	maps.DeleteFunc(r.modes, func(_ string, m mode) bool { return m.isDistributionsDefault() })
	d.require("bus.resolved", Setting{})
	r.servers()
	r.domains()
	r.listeners()
	r.multicastDNS(m.Avahi)
	r.singleLabels()
	r.cache()
	r.withoutEqual()
	if err := cmp.Or(r.dnssec(m), r.otherFiles(m)); err != nil {
		return Result{}, err
	}
	return d.finish(), nil
}

// resolved holds the settings that are in force once all files are read.
type resolved struct {
	*dropIn
	modes map[string]mode
	// lists has a Setting for each item.
	lists map[string][]Setting
}

// mode is a setting that takes one word. is holds its usual spelling, or "" if unset.
type mode struct {
	Setting
	is string
}

// isDistributionsDefault knows the drop-ins with which Debian leaves multicast DNS to
// Avahi, and Ubuntu changes the cache. Every such machine has them.
func (m mode) isDistributionsDefault() bool {
	const dir = "/usr/lib/systemd/resolved.conf.d/"
	return m.File == dir+"00-disable-mdns.conf" && m.Key == "MulticastDNS" || m.File == dir+"cache-no-negative.conf" && m.Key == "Cache"
}

func (r resolved) assign(s Setting) {
	switch s.Key {
	case "DNS", "FallbackDNS", "RefuseRecordTypes":
		r.assignList(s, "")
	case "Domains":
		r.assignList(s, `"'`)
	case "DNSStubListenerExtra":
		r.extend(s, []string{s.Value})
	case "LLMNR", "MulticastDNS":
		r.assignMode(s, "resolve")
	case "DNSSEC":
		r.assignMode(s, "allow-downgrade")
	case "DNSOverTLS":
		r.assignMode(s, "opportunistic")
	case "Cache":
		r.assignMode(s, "no-negative")
	case "DNSStubListener":
		r.assignMode(s, "udp", "tcp")
	case "CacheFromLocalhost", "ReadEtcHosts", "ResolveUnicastSingleLabel":
		r.assignMode(s)
	case "StaleRetentionSec":
		r.modes[s.Key] = mode{s, s.Value}
	default:
		r.drop(s, "dotlocal knows no such key of systemd-resolved's; letter case counts")
	}
}

func (r resolved) assignList(s Setting, quotes string) {
	items, ok := words(s.Value, quotes)
	if !ok {
		r.drop(s, "a quote is left open, so systemd-resolved too ignores what follows it")
	}
	r.extend(s, items)
}

// extend adds to a list, which an empty value clears.
func (r resolved) extend(s Setting, items []string) {
	if s.Value == "" {
		delete(r.lists, s.Key)
		return
	}
	for _, item := range items {
		r.lists[s.Key] = append(r.lists[s.Key], s.withValue(item))
	}
}

func (r resolved) assignMode(s Setting, others ...string) {
	if is := parseMode(s.Value, others); is != "" {
		r.modes[s.Key] = mode{s, is}
		return
	}
	r.drop(s, "the value is not one of %s"+ignoredToo, strings.Join(append([]string{"yes", "no"}, others...), ", "))
}

// ServersStandAlone reports whether the admin has chosen servers, and not said how
// they share names with the links'. They need "~." to stay the only ones asked when
// bus.resolved comes on; those of DHCP might otherwise get in the clear what goes to
// them over TLS.
func ServersStandAlone(admin *config.Config) bool {
	return len(admin.Upstream.Servers) > 0 && !admin.Sets("upstream.domains") && !admin.Bus.Resolved
}

func (r resolved) domains() {
	var domains []config.Domain
	var from Setting
	for _, s := range r.lists["Domains"] {
		text := s.Value
		if slices.Contains([]string{"~", "*", "~*", "."}, text) {
			text = "~."
		}
		var domain config.Domain
		if err := domain.UnmarshalText([]byte(text)); err != nil {
			r.drop(s, "it is not one domain name; blanks go between those")
			continue
		}
		if at := slices.IndexFunc(domains, func(earlier config.Domain) bool { return earlier.Name.Equal(domain.Name) }); at >= 0 {
			domains[at].RouteOnly = domain.RouteOnly
			continue
		}
		if len(domains) == config.MaxDomains {
			r.drop(s, "only the %d domains before this one are used", config.MaxDomains)
			break
		}
		domains, from = append(domains, domain), s
	}
	if ServersStandAlone(r.admin) && !slices.ContainsFunc(domains, func(d config.Domain) bool { return d.Name.IsRoot() }) {
		domains = append(domains, config.Domain{RouteOnly: true}) // "~."
	}
	if len(domains) > 0 {
		r.set("upstream.domains", texts(domains), from)
	}
}

func (r resolved) multicastDNS(avahi AvahiState) {
	m := r.modes["MulticastDNS"]
	switch {
	case m.is == "" || avahi == AvahiReplaced && m.is == "yes":
	case avahi == AvahiReplaced:
		r.drop(m.Setting, "dotlocal takes Avahi's place too, and follows its settings for multicast DNS")
	case avahi == AvahiStays && m.is == "no":
		r.drop(m.Setting, "Avahi does multicast DNS here, so .local names go on resolving; mdns.enabled = false stops that")
	case avahi == AvahiStays && m.is == "yes":
		r.drop(m.Setting, "Avahi answers for this machine, so dotlocal only asks; responder.enabled = true would answer too")
	case m.is == "no":
		r.set("mdns.enabled", false, m.Setting)
	default:
		r.set("mdns.enabled", true, m.Setting)
		r.set("responder.enabled", m.is == "yes", m.Setting)
	}
}

func (r resolved) singleLabels() {
	llmnr, unicast := r.modes["LLMNR"], r.modes["ResolveUnicastSingleLabel"]
	asks := llmnr.is == "yes" || llmnr.is == "resolve"
	if llmnr.is != "" {
		r.set("responder.llmnr", llmnr.is == "yes", llmnr.Setting)
	}
	switch {
	case unicast.is == "yes":
		r.set("policy.single_label", "upstream", unicast.Setting)
		if asks {
			r.drop(llmnr.Setting, "a single label goes either upstream or to LLMNR, and ResolveUnicastSingleLabel chooses upstream")
		}
	case asks:
		r.set("policy.single_label", "llmnr", llmnr.Setting)
	case unicast.is == "no":
		r.set("policy.single_label", "none", unicast.Setting)
	}
}

func (r resolved) cache() {
	switch m := r.modes["Cache"]; m.is {
	case "no":
		r.set("upstream.cache_mb", 0, m.Setting)
	case "no-negative":
		r.drop(m.Setting, "denials are cached for as long as their zone allows, up to an hour")
	}
	if m := r.modes["StaleRetentionSec"]; m.is != "" {
		r.set("upstream.serve_stale", strings.ContainsAny(m.is, "123456789") || m.is == "infinity", m.Setting)
	}
}

// withoutEqual names the settings for which dotlocal has nothing.
func (r resolved) withoutEqual() {
	if m := r.modes["ReadEtcHosts"]; m.is == "no" {
		r.drop(m.Setting, "dotlocal always answers from /etc/hosts")
	}
	for _, s := range byLine(r.lists["FallbackDNS"]) {
		r.drop(s, "with no server known, dotlocal asks none; upstream.servers would use these always")
	}
	for _, s := range byLine(r.lists["RefuseRecordTypes"]) {
		r.drop(s, "dotlocal passes on every type of record")
	}
}

// byLine joins again the items that came from one line.
func byLine(items []Setting) []Setting {
	var lines []Setting
	for len(items) > 0 {
		first := items[0]
		var values []string
		for ; len(items) > 0 && items[0].File == first.File && items[0].Line == first.Line; items = items[1:] {
			values = append(values, items[0].Value)
		}
		lines = append(lines, first.withValue(strings.Join(values, " ")))
	}
	return lines
}

// otherFiles names what systemd-resolved reads besides resolved.conf.
func (r resolved) otherFiles(m Machine) error {
	for _, kind := range []struct{ dir, suffix, why string }{
		{"dnssd", ".dnssd", "this service is not published; describe it in /etc/dotlocal/services"},
		{"dns-delegate.d", ".dns-delegate", "this delegation is not followed; write it as a [[route]]"},
	} {
		paths, err := m.systemdFiles(kind.dir, kind.suffix)
		if err != nil {
			return err
		}
		for _, path := range paths {
			r.drop(Setting{File: path}, "%s", kind.why)
		}
	}
	return nil
}

func texts[T interface{ String() string }](items []T) []string {
	list := make([]string, len(items))
	for i, item := range items {
		list[i] = item.String()
	}
	return list
}
