// Package glibc tells what glibc makes of this machine's files: the servers that
// it asks, the names that it tries, and the NSS modules that it can load.
package glibc

import (
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"

	"dotlocal/internal/base/textfile"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/resolvfile"
)

// Limits of resolv.conf(5).
const maxServers, maxNdots = 3, 15

var fallbackServer = netip.MustParseAddrPort("127.0.0.1:53")

// Resolver is the configuration of glibc's DNS client. glibc is stricter than
// package resolvfile, so this can differ from what the daemon reads.
type Resolver struct {
	// Servers is never empty: with none listed, glibc asks 127.0.0.1.
	Servers []netip.AddrPort
	Listed  bool
	Search  []wire.Name
	// SearchOrigin says where Search came from.
	SearchOrigin string
	Ndots        int
	NoTLDQuery   bool
	// Misread is set when glibc skips servers or domains that the author meant.
	Misread bool
	// Generated is set when a comment says that another program wrote the file.
	Generated bool
}

// ReadResolver reads resolv.conf and the environment. A file that cannot be read
// counts as empty, as it does for glibc.
func ReadResolver() Resolver {
	hostname, _ := os.Hostname()
	data, _ := resolvfile.ReadBytes("", resolvfile.System)
	return ParseResolver(data, hostname, os.LookupEnv)
}

// ParseResolver is ReadResolver for the bytes of a file.
func ParseResolver(data []byte, hostname string, lookupEnv func(string) (string, bool)) Resolver {
	file := resolvfile.Parse(strictLines(string(data)))
	decoded, _ := textfile.Decode(data)
	meant := resolvfile.Parse(decoded)
	r := Resolver{
		Servers: file.Servers[:min(len(file.Servers), maxServers)], Listed: len(file.Servers) > 0, Ndots: 1,
		Misread:   !slices.Equal(file.Servers, meant.Servers) || !slices.Equal(file.Search, meant.Search),
		Generated: meant.Generated && !resolvfile.IsOurs(decoded),
	}
	if !r.Listed {
		r.Servers = []netip.AddrPort{fallbackServer}
	}
	search := file.Search
	r.SearchOrigin = resolvfile.System
	if list, ok := lookupEnv("LOCALDOMAIN"); ok {
		search, r.SearchOrigin = strings.Fields(list), "$LOCALDOMAIN"
	} else if _, domain, ok := strings.Cut(hostname, "."); ok && !file.HasSearch {
		search, r.SearchOrigin = []string{domain}, "the host name"
	}
	for _, word := range search {
		if domain, err := wire.ParseName(word); err == nil && !domain.IsRoot() {
			r.Search = append(r.Search, domain)
		}
	}
	extra, _ := lookupEnv("RES_OPTIONS")
	for _, option := range slices.Concat(file.Options, strings.Fields(extra)) {
		if value, ok := strings.CutPrefix(option, "ndots:"); ok {
			n, _ := strconv.Atoi(value)
			r.Ndots = min(max(n, 0), maxNdots)
		}
		r.NoTLDQuery = r.NoTLDQuery || option == "no-tld-query" || option == "no_tld_query"
	}
	return r
}

// strictLines keeps the lines that start with a keyword in lower case. To glibc a
// CR is part of the word before it, and spoils that word.
func strictLines(text string) string {
	var kept strings.Builder
	for line := range strings.Lines(text) {
		keyword := line[:max(0, strings.IndexAny(line, " \t"))]
		if slices.Contains([]string{"nameserver", "domain", "search", "options"}, keyword) {
			kept.WriteString(strings.ReplaceAll(line, "\r", "\x01"))
		}
	}
	return kept.String()
}

// Candidates returns the names that glibc tries for name, in order. absolute
// says that it was written with a final dot.
func (r Resolver) Candidates(name wire.Name, absolute bool) []wire.Name {
	if absolute {
		return []wire.Name{name}
	}
	var names []wire.Name
	for _, domain := range r.Search {
		if full, ok := name.Join(domain); ok {
			names = append(names, full)
		}
	}
	switch dots := name.Depth() - 1; {
	case dots >= r.Ndots:
		return slices.Insert(names, 0, name)
	case dots == 0 && r.NoTLDQuery && len(names) > 0:
		return names
	}
	return append(names, name)
}
