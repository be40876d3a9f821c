package proxy

import (
	"net/url"
	"strings"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

// toLink returns the name on the link of a name in the zone (RFC 8766 section 5.5).
func (z *zone) toLink(name wire.Name) (wire.Name, bool) {
	if z.kind == reverse {
		return name, true
	}
	return name.Rebase(z.apex, wire.Local)
}

// fromLink renames what ends in local, and fails if that makes it too long. Only
// a query in the rich-text zone leads to names there, and never for a host.
func (z *zone) fromLink(name wire.Name, isHost bool) (wire.Name, bool) {
	switch {
	case !name.Under(wire.Local):
		return name, true
	case z.kind == richText && !isHost:
		return name.Rebase(wire.Local, z.Domain)
	}
	return name.Rebase(wire.Local, z.Hosts())
}

func isHost(name wire.Name) bool { return name.Below(wire.Local) && mdns.IsHostName(name) }

// translate returns a record from the link as the zone has it, under owner.
func (z *zone) translate(r wire.Record, owner wire.Name) (_ wire.Record, ok bool) {
	t := r.Type
	r.Name = owner
	switch uint16(t) {
	case dns.TypeTXT:
		return z.translateTXT(r), true
	case dns.TypeSVCB, dns.TypeHTTPS:
		r.Type = wire.TypeMX // they too start with two bytes and a name
	}
	r, ok = r.MapNames(func(n wire.Name) (wire.Name, bool) { return z.fromLink(n, t == wire.TypeSRV || isHost(n)) })
	r.Type = t
	return r, ok
}

// translateAll drops the records that have no place in the zone.
func (z *zone) translateAll(found []mdns.Found, owner wire.Name) []wire.Record {
	records := make([]wire.Record, 0, len(found))
	for _, f := range found {
		if r, ok := z.translate(f.Record, owner); ok {
			records = append(records, r)
		}
	}
	return records
}

// translateTXT points a printer's adminurl at its name in the host zone (RFC
// 8766 section 5.5.5). All other bytes stay.
func (z *zone) translateTXT(r wire.Record) wire.Record {
	const key = "adminurl="
	texts, _ := r.Strings()
	changed := false
	for i, s := range texts {
		if len(s) > len(key) && strings.EqualFold(s[:len(key)], key) {
			if next := s[:len(key)] + rehost(s[len(key):], z.Hosts()); next != s && len(next) <= wire.MaxString {
				texts[i], changed = next, true
			}
		}
	}
	if changed {
		r.Data = wire.NewTXT(r.Name, r.TTL, texts...).Data
	}
	return r
}

// rehost replaces the local at the end of a URL's host by domain. Package url
// would respell the rest, and refuses some of what printers send.
func rehost(rawURL string, domain wire.Name) string {
	const local = ".local"
	scheme, authority, ok := strings.Cut(rawURL, "://")
	if !ok || strings.ContainsAny(scheme, "/?#") {
		return rawURL
	}
	if end := strings.IndexAny(authority, "/?#"); end >= 0 {
		authority = authority[:end]
	}
	if port := strings.LastIndexByte(authority, ':'); port > strings.LastIndexByte(authority, '@') {
		authority = authority[:port]
	}
	authority = strings.TrimSuffix(authority, ".")
	if len(authority) <= len(local) || !strings.EqualFold(authority[len(authority)-len(local):], local) {
		return rawURL
	}
	var suffix strings.Builder
	for label := range domain.Labels() {
		suffix.WriteString("." + url.PathEscape(label))
	}
	end := len(scheme) + len("://") + len(authority)
	return rawURL[:end-len(local)] + suffix.String() + rawURL[end:]
}
