package push

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

const (
	// connectTimeout covers TCP, TLS and the first exchange with one address.
	connectTimeout = 5 * time.Second
	// maxAttempts bounds the servers of a zone, and the addresses of a server, that are tried.
	maxAttempts = 4
)

// ErrNotOffered means that a zone names no Push server.
var ErrNotOffered = errors.New("the domain does not offer DNS Push")

// Dial opens a session with a Push server of the zone that holds name. The
// server's certificate must bear its name, and come from an authority in roots
// or, if that is nil, one that the system trusts. ctx bounds only the dialling.
func Dial(ctx context.Context, resolver lookup.Resolver, name wire.Name, roots *x509.CertPool) (*Client, error) {
	servers := discover(ctx, resolver, name)
	if len(servers) == 0 {
		return nil, ErrNotOffered
	}
	var err error
	for _, s := range servers {
		config := &tls.Config{ServerName: s.Target.Short(), RootCAs: roots}
		failure := errors.New("it has no address")
		for _, addr := range addressesOf(ctx, resolver, s.Target) {
			var c *Client
			c, failure = connect(ctx, netip.AddrPortFrom(addr, s.Port), config)
			if failure == nil {
				return c, nil
			}
		}
		err = cmp.Or(err, fmt.Errorf("DNS Push server %s: %w", s.Target.Short(), failure))
	}
	return nil, err
}

func connect(ctx context.Context, addr netip.AddrPort, config *tls.Config) (*Client, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	stream, err := (&tls.Dialer{Config: config}).DialContext(ctx, "tcp", addr.String())
	if err != nil {
		return nil, err
	}
	return NewClient(ctx, stream)
}

func ask(ctx context.Context, resolver lookup.Resolver, name wire.Name, t wire.Type) lookup.Answer {
	return resolver.Resolve(ctx, lookup.Request{Question: wire.NewQuestion(name, t)})
}

// discover returns the servers to try, in order (RFC 8765 section 6.1).
func discover(ctx context.Context, resolver lookup.Resolver, name wire.Name) []wire.SRV {
	zone, found := zoneOf(ctx, resolver, name)
	service, fits := Service.Join(zone)
	if !found || !fits {
		return nil
	}
	var servers []wire.SRV
	// The least of exponential draws falls on each in proportion to its weight (RFC 2782).
	draws := map[wire.SRV]float64{}
	for _, r := range ask(ctx, resolver, service, wire.TypeSRV).Answers {
		if s, ok := r.SRV(); ok && !s.Target.IsRoot() {
			servers, draws[s] = append(servers, s), rand.ExpFloat64()/(float64(s.Weight)+0.01)
		}
	}
	slices.SortFunc(servers, func(a, b wire.SRV) int {
		return cmp.Or(cmp.Compare(a.Priority, b.Priority), cmp.Compare(draws[a], draws[b]))
	})
	return servers[:min(len(servers), maxAttempts)]
}

func zoneOf(ctx context.Context, resolver lookup.Resolver, name wire.Name) (wire.Name, bool) {
	for ; name.Depth() >= 2 && ctx.Err() == nil; name = name.Parent() {
		answer := ask(ctx, resolver, name, wire.TypeSOA)
		for _, r := range slices.Concat(answer.Answers, answer.Authority) {
			if r.Type == wire.TypeSOA && name.Under(r.Name) {
				return r.Name, true
			}
		}
	}
	return name, false
}

// addressesOf gives each family half of the attempts.
func addressesOf(ctx context.Context, resolver lookup.Resolver, host wire.Name) []netip.Addr {
	var addrs []netip.Addr
	for _, t := range []wire.Type{wire.TypeA, wire.TypeAAAA} {
		limit := len(addrs) + maxAttempts/2
		for _, r := range ask(ctx, resolver, host, t).Answers {
			if addr, ok := r.Addr(); ok && len(addrs) < limit {
				addrs = append(addrs, addr)
			}
		}
	}
	return addrs
}
