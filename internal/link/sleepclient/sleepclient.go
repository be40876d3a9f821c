// Package sleepclient hands this machine's records to a sleep proxy. It finds the proxies
// on a link (find.go), and tries them from the best on (exchange.go). What is handed over,
// and all that follows, is up to the responder.
package sleepclient

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/querier"
)

// timeLimit is the most by which a registration puts off a sleep, as in Apple's client.
const timeLimit = 10 * time.Second

// Responder has this machine's records.
type Responder interface {
	// HandOver begins a registration on a link.
	HandOver(link string, mac inet.MAC) (sleep.Owner, []wire.Record, error)
	// TakeBack ends one that has failed.
	TakeBack(link string)
}

// Client registers on one link.
type Client struct {
	Querier   *querier.Service
	Responder Responder
	Link      inet.Link
	// MAC is that of the link's interface, and Password what that wants after the magic
	// packet, if anything.
	MAC      inet.MAC
	Password string
	// IsOwn reports whether a proxy's host name and addresses are this machine's.
	IsOwn func(host wire.Name, addrs []netip.Addr) bool
}

// Result is the end of a registration.
type Result struct {
	// Proxy is the instance name of the one that has the records, or the root.
	Proxy   wire.Name
	Address netip.AddrPort
	Lease   time.Duration
	Records int
	// Failures say what went wrong before.
	Failures []error
}

// Register returns the zero Result within two seconds if the link has no proxy.
func (c *Client) Register(ctx context.Context) (result Result) {
	ctx, cancel := context.WithTimeoutCause(ctx, timeLimit, fmt.Errorf("not done within %s", timeLimit))
	defer cancel()
	proxies, err := c.find(ctx)
	if err != nil {
		return Result{Failures: []error{err}}
	}
	for _, p := range proxies {
		owner, records, err := c.Responder.HandOver(c.Link.Name, c.MAC)
		if err != nil {
			result.Failures = append(result.Failures, err)
			break
		}
		owner.Password = c.Password
		// Nothing wakes this machine to renew a lease, so it asks for the longest.
		address, lease, err := c.exchange(ctx, p, sleep.Registration{Owner: owner, Lease: sleep.MaxLease, Records: records})
		if err == nil {
			return Result{Proxy: p.name, Address: address, Lease: lease, Records: len(records), Failures: result.Failures}
		}
		// It may have taken a part, or all with its replies lost.
		c.Responder.TakeBack(c.Link.Name)
		result.Failures = append(result.Failures, fmt.Errorf(`"%s": %w`, wire.Printable(p.name.First()), err))
		if ctx.Err() != nil {
			break
		}
	}
	return result
}
