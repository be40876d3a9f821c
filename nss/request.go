package nss

import (
	"context"
	"net/netip"
	"slices"
	"time"
	"unicode"
	"unicode/utf8"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

const (
	// maxRequest holds the longest name with every byte escaped.
	maxRequest = 1100
	// lookupTimeout lies between the largest mdns.timeout, 10 s, and the 12 s
	// after which a module gives up.
	lookupTimeout = 11 * time.Second
)

// Answer returns the reply to one request of the socket protocol. It is how
// libnss_mdns.so.2 looks up a name when no daemon runs.
func Answer(ctx context.Context, resolver Resolver, message []byte) []byte {
	req, complete := parseNative(message)
	switch {
	case !complete:
		return []byte(badRequestFrame)
	case req.fixedReply != "":
		return []byte(req.fixedReply)
	}
	return req.appendReply(nil, req.resolve(ctx, resolver))
}

// A request is a parsed message of either protocol.
type request struct {
	// fixedReply, if set, is the whole reply: there is nothing to look up.
	fixedReply string

	name    wire.Name
	addr    netip.Addr // valid in a reverse lookup
	family  lookup.Family
	minimal bool
	noScope bool
	// avahi asks for the reply as a line of Avahi's protocol.
	avahi bool
}

func (r request) reverse() bool { return r.addr.IsValid() }

func (r request) host() lookup.HostRequest {
	return lookup.HostRequest{Name: r.name, Family: r.family, Minimal: r.minimal, NoScope: r.noScope}
}

func (r request) resolve(ctx context.Context, resolver Resolver) lookup.Host {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	if r.reverse() {
		return resolver.Address(ctx, lookup.AddressRequest{Addr: r.addr, Minimal: r.minimal})
	}
	return resolver.Host(ctx, r.host())
}

func (r request) appendReply(b []byte, host lookup.Host) []byte {
	host = r.sanitize(host)
	if r.avahi {
		return appendAvahiReply(b, r, host)
	}
	return appendNativeReply(b, host)
}

// sanitize keeps of a result what may be handed to a program: a harmless
// name or none, and each address once, with a link only where that is a scope.
func (r request) sanitize(host lookup.Host) lookup.Host {
	if host.Status != lookup.Found {
		return host
	}
	if !isHostName(host.Name) {
		if r.reverse() {
			return lookup.Host{Status: lookup.NotFound}
		}
		host.Name = wire.Name{}
	}
	if r.reverse() {
		host.Addrs = nil
		return host
	}
	// Scoped addresses go last: nscd drops their scope, and many callers use
	// only the first address.
	addrs := make([]lookup.HostAddr, 0, min(len(host.Addrs), maxAddresses))
	for _, scoped := range [...]bool{false, true} {
		for _, a := range host.Addrs {
			if !scoped {
				a.Link = 0
			}
			if lookup.NeedsScope(a.Addr) == scoped && r.family.Takes(a.Addr) && len(addrs) < maxAddresses && !slices.Contains(addrs, a) {
				addrs = append(addrs, a)
			}
		}
	}
	if len(addrs) == 0 {
		return lookup.Host{Status: lookup.NoData}
	}
	host.Addrs = addrs
	return host
}

// isHostName admits what glibc admits from DNS, and printable UTF-8 besides.
// Anyone on the link can choose a name, and programs put it in logs and shell
// commands unquoted.
func isHostName(name wire.Name) bool {
	if name.IsRoot() || name.First()[0] == '-' {
		return false
	}
	for label := range name.Labels() {
		for _, c := range label {
			switch {
			case c == '-', c == '_':
			case c < utf8.RuneSelf && !unicode.IsLetter(c) && !unicode.IsDigit(c):
				return false
			case c == utf8.RuneError, !unicode.IsPrint(c):
				return false
			}
		}
	}
	return true
}

// appendHostName writes a name that passed isHostName, without the final dot.
func appendHostName(b []byte, name wire.Name) []byte {
	start := len(b)
	for label := range name.Labels() {
		if len(b) > start {
			b = append(b, '.')
		}
		b = append(b, label...)
	}
	return b
}
