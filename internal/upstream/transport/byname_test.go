package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/lists"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dnstest"
)

// unreachable is a server given by name that takes no connection. Its log is guarded
// by the owner's lock.
type unreachable struct {
	*owner
	via   Transport
	start time.Time
	addrs []string
	log   []string
}

func newUnreachable(refuseAfter time.Duration, addrs ...string) *unreachable {
	u := &unreachable{owner: newOwner(), start: time.Now(), addrs: addrs}
	u.Dial = func(_ context.Context, to Destination) (net.Conn, error) {
		u.note(to.Addr.String())
		time.Sleep(refuseAfter)
		return nil, unix.ECONNREFUSED
	}
	server := dnstest.Must(lookup.ParseServer("https://dns.example"))
	u.via = NewHTTPS(&u.Env, Destination{Addr: server.Addr}, server, nil, u)
	return u
}

func (u *unreachable) note(what string) {
	u.locked(func() { u.log = append(u.log, fmt.Sprint(time.Since(u.start), " ", what)) })
}

func (*unreachable) OnConnect(netip.AddrPort) {}

func (u *unreachable) Locate() ([]netip.Addr, error) {
	u.note("lookup")
	if len(u.addrs) == 0 {
		return nil, errors.New("no such name")
	}
	return lists.Map(u.addrs, netip.MustParseAddr), nil
}

func TestAddressesAreTriedInTurnAndKeptWhenALookupFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		u := newUnreachable(time.Second, "192.0.2.1", "2001:db8::1")
		u.ask(u.via, 1, "a")
		u.ask(u.via, 2, "b")
		dnstest.Lines(t, "events", u.next(2), "a: connection refused", "b: connection refused")
		u.addrs = nil
		for range 2 {
			u.ask(u.via, 1, "c")
			dnstest.Lines(t, "events", u.next(1), "c: connection refused")
		}
		dnstest.Lines(t, "log", u.log, "0s lookup", "0s 192.0.2.1:443", "250ms [2001:db8::1]:443",
			"1.25s 192.0.2.1:443", "1.5s [2001:db8::1]:443", "2.5s lookup", "2.5s 192.0.2.1:443", "2.75s [2001:db8::1]:443")
	})
}

func TestANameThatIsNotFoundIsLookedUpOnceASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		u := newUnreachable(0)
		for range 25 {
			u.ask(u.via, 1, "a")
			dnstest.Lines(t, "events", u.next(1), "a: no such name")
			time.Sleep(100 * time.Millisecond)
		}
		dnstest.Lines(t, "log", u.log, "0s lookup", "1s lookup", "2s lookup")
	})
}
