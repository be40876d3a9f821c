package proxy

import (
	"fmt"
	"slices"
	"strings"

	"dotlocal/internal/config"
	"dotlocal/internal/dns/wire"
)

// Purpose is what a record of a delegation is for.
type Purpose string

// The purposes.
const (
	// Delegate is an NS record, for the zone above its owner.
	Delegate Purpose = "delegation"
	// Secure is a DS record, for the zone above its owner.
	Secure Purpose = "signing"
	// Locate is an address of the proxy, for the zone of its name.
	Locate Purpose = "address"
	// Recommend leads clients of the parent domain to the link (RFC 8766 section 5.2.1).
	Recommend Purpose = "enumeration"
)

// Entry is a record that belongs in another server's zone, as a zone file spells it.
type Entry struct {
	Interface string    `json:"interface"`
	Purpose   Purpose   `json:"purpose"`
	Name      string    `json:"name"`
	Type      wire.Type `json:"type"`
	Data      string    `json:"data"`
}

func (e Entry) String() string { return fmt.Sprintf("%s\tIN\t%s\t%s", e.Name, e.Type, e.Data) }

// Delegation returns the records that lead the rest of the DNS to the proxies of c.
// It reads their signing keys.
func Delegation(c *config.Config) ([]Entry, error) {
	entries := []Entry{}
	seen := map[Entry]bool{}
	for i, p := range c.Proxies {
		keys, err := c.ReadSigningKeys(i)
		if err != nil {
			return nil, err
		}
		add := func(purpose Purpose, name wire.Name, t wire.Type, data string) {
			if e := (Entry{Purpose: purpose, Name: zoneFile(name), Type: t, Data: data}); !seen[e] {
				seen[e], e.Interface = true, p.Interface
				entries = append(entries, e)
			}
		}
		for _, zone := range p.Zones() {
			for _, server := range p.Nameservers() {
				add(Delegate, zone, wire.TypeNS, zoneFile(server))
			}
		}
		for _, zone := range p.Zones() {
			for _, key := range keys {
				add(Secure, zone, wire.TypeDS, key.DS(zone).DataString())
			}
		}
		for _, l := range p.Listen {
			if l.Addr().IsGlobalUnicast() {
				add(Locate, p.Nameserver, wire.AddressType(l.Addr()), l.Addr().WithZone("").String())
			}
		}
		// Which one domain is the default ("db") is for the parent's admin to say.
		own := config.Proxy{Domain: p.Domain}
		for _, r := range slices.DeleteFunc(own.Enumeration(p.Domain.Parent(), 0), func(r wire.Record) bool { return r.Name.First() == "db" }) {
			add(Recommend, r.Name, r.Type, zoneFile(p.Domain))
		}
	}
	return entries, nil
}

// zoneFile writes a space as every name server reads it, and keeps a dollar sign
// from starting a directive.
func zoneFile(name wire.Name) string {
	return strings.NewReplacer(`\\`, `\\`, `\ `, `\032`, `\$`, `\036`, `$`, `\036`).Replace(name.ZoneFile())
}
