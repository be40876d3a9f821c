package browse

import (
	"context"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"dotlocal/internal/api/quota"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/proxy/push"
)

// pushed is a push.Source with fixed answers.
type pushed func(wire.Question) ([]wire.Record, wire.Rcode)

func (pushed) Allows(netip.Addr) bool                           { return true }
func (pushed) Reconfirm(netip.Addr, wire.Record)                {}
func (pushed) Reply(context.Context, netip.Addr, []byte) []byte { return nil }

func (p pushed) Subscribe(_ netip.Addr, q wire.Question, _ func()) (push.Feed, wire.Rcode) {
	records, rcode := p(q)
	return fixedFeed(records), rcode
}

type fixedFeed []wire.Record

func (f fixedFeed) Records() []wire.Record { return f }
func (fixedFeed) Close()                   {}

func (p pushed) dial(ctx context.Context) (*push.Client, error) {
	near, far := net.Pipe()
	new(push.Server).ServeConn(far, netip.IPv6Loopback(), p)
	return push.NewClient(ctx, near)
}

func laserRecords(q wire.Question) (records []wire.Record) {
	for _, r := range printer("Laser", "192.0.2.7") {
		if r.Type == q.Type {
			records = append(records, r)
		}
	}
	return records
}

func TestRefusedSubscriptionIsPolledAndTriedAgainAfterTheDelay(t *testing.T) {
	inBubble(t, func(t *testing.T, w *world, account quota.Account) {
		w.change(0, false, printer("Laser", "192.0.2.7")...)
		var tries atomic.Int32
		u := NewUnicast(w)
		defer u.Close()
		u.UsePush(pushed(func(q wire.Question) ([]wire.Record, wire.Rcode) {
			if q.Type == wire.TypeA && tries.Add(1) == 1 {
				return nil, wire.NotAuth
			}
			return laserRecords(q), wire.NoError
		}).dial)
		defer w.browse(t, u.Watch, account)()
		w.after(5*time.Minute - time.Second)
		dnstest.Equal(t, "subscriptions within the delay", tries.Load(), 1)
		dnstest.Lines(t, "events", w.after(time.Hour))
		dnstest.Equal(t, "subscriptions", tries.Load(), 2)
	})
}

func TestPushedAliasIsLeftToTheResolver(t *testing.T) {
	inBubble(t, func(t *testing.T, w *world, account quota.Account) {
		u := NewUnicast(w)
		defer u.Close()
		u.UsePush(pushed(func(q wire.Question) ([]wire.Record, wire.Rcode) {
			if q.Type.IsAddress() {
				return []wire.Record{wire.NewPointer(q.Name, wire.TypeCNAME, 60, wire.MustName("real.test"))}, wire.NoError
			}
			return laserRecords(q), wire.NoError
		}).dial)
		w.change(0, false, printer("Laser", "192.0.2.7")...)
		defer w.browse(t, u.Watch, account)()
		dnstest.Lines(t, "events", w.after(time.Hour), "added Laser  printer.local:631 [192.0.2.7] []")
	})
}
