package llmnr

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/link"
	"dotlocal/internal/link/linktest"
)

// simHost is a host whose TCP connections all go to serve, and to which none come.
type simHost struct {
	*linktest.Host
	serve func(net.Conn)
}

type idleListener struct {
	net.Listener
	closedC chan struct{}
	close   func()
}

func (l idleListener) Accept() (net.Conn, error) {
	<-l.closedC
	return nil, net.ErrClosed
}

func (l idleListener) Close() error {
	l.close()
	return nil
}

func (simHost) listenTCP(context.Context, inet.Families) (net.Listener, error) {
	closedC := make(chan struct{})
	return idleListener{closedC: closedC, close: sync.OnceFunc(func() { close(closedC) })}, nil
}

func (h simHost) dialTCP(context.Context, netip.AddrPort, netip.AddrPort) (net.Conn, error) {
	near, far := net.Pipe()
	go h.serve(far)
	return near, nil
}

func startQuerier(t *testing.T, network *linktest.Network, serve func(net.Conn)) (*Querier, simHost) {
	host := simHost{network.NewHost(linktest.Interface(1, "192.0.2.1/24")), serve}
	q := &Querier{simulated: host}
	q.SetLinks(host.Interfaces)
	t.Cleanup(q.Close)
	return q, host
}

func startResponder(t *testing.T, network *linktest.Network, addr string) (*Responder, simHost) {
	host := simHost{Host: network.NewHost(linktest.Interface(1, addr))}
	r := newResponder(host)
	t.Cleanup(r.Close)
	if err := r.Configure(wire.MustName("pi"), host.Interfaces, host.Interfaces); err != nil {
		t.Fatal(err)
	}
	time.Sleep(10 * time.Second)
	return r, host
}

// resolve returns the response code and the addresses, and how long they took.
func resolve(t *testing.T, q *Querier) string {
	began := time.Now()
	a := q.Resolve(t.Context(), lookup.Request{Question: wire.NewQuestion(wire.MustName("pi"), wire.TypeA)})
	text := a.Rcode.String()
	for _, r := range a.Answers {
		text += " " + r.DataString()
	}
	return text + " after " + time.Since(began).String()
}

func TestTheQuerierFindsTheResponderThatCameFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var network linktest.Network
		first, host := startResponder(t, &network, "192.0.2.2/24")
		second, _ := startResponder(t, &network, "192.0.2.3/24")
		_, state := second.Status()
		dnstest.Equal(t, "the second", state, link.StateTaken)
		q, _ := startQuerier(t, &network, nil)
		dnstest.Contains(t, resolve(t, q), "NOERROR 192.0.2.2 after")
		dnstest.Lines(t, "sockets", host.Sockets(), "0.0.0.0:0", "224.0.0.252:5355 on 1")
		first.Close()
		dnstest.Lines(t, "sockets after Close", host.Sockets())
	})
}

func TestTheQuerierHasSocketsOnlyWhileItAsks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, host := startQuerier(t, new(linktest.Network), nil)
		dnstest.Lines(t, "before", host.Sockets())
		time.AfterFunc(time.Millisecond, func() { dnstest.Lines(t, "meanwhile", host.Sockets(), "0.0.0.0:0", "[::]:0") })
		dnstest.Equal(t, "a miss", resolve(t, q), "NXDOMAIN after 750ms")
		synctest.Wait()
		dnstest.Lines(t, "afterwards", host.Sockets())
		dnstest.Equal(t, "the same again", resolve(t, q), "NXDOMAIN after 0s")
	})
}

func TestALookupFailsWithoutASocketOrALink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, host := startQuerier(t, new(linktest.Network), nil)
		host.SetFault(func(linktest.Op, int, inet.Families) error { return unix.EMFILE })
		dnstest.Equal(t, "no socket", resolve(t, q), "SERVFAIL after 0s")
		host.SetFault(nil)
		time.AfterFunc(100*time.Millisecond, func() { q.SetLinks(nil) })
		dnstest.Equal(t, "the link goes", resolve(t, q), "SERVFAIL after 100ms")
	})
}

func TestAQueryStandsStillDuringARetryOverTCP(t *testing.T) {
	reply := func(query wire.Message, flags wire.Flags, address string) []byte {
		query.Flags, query.Answers = wire.QR|flags, dnstest.Records("pi. 30 A "+address)
		return query.Pack(nil, smallestLimit)
	}
	for delay, want := range map[time.Duration]string{
		time.Second:    "NOERROR 192.0.2.8 after 1s", // beyond the time of a miss
		2 * tcpTimeout: "NOERROR 192.0.2.7 after 2s",
	} {
		synctest.Test(t, func(t *testing.T) {
			var network linktest.Network
			network.Tap = func(d inet.Datagram) {
				if query, _ := parse(d.Data); query.Questions[0].Type == wire.TypeA {
					from := netip.MustParseAddrPort("192.0.2.2:5355")
					network.Deliver(d.Source.Port(), inet.Datagram{Link: 1, Source: from, Dest: d.Source.Addr(), Data: reply(query, wire.TC, "192.0.2.7")})
				}
			}
			q, _ := startQuerier(t, &network, func(conn net.Conn) {
				query, _ := readTCP(conn)
				time.Sleep(delay)
				_ = writeTCP(conn, reply(query, 0, "192.0.2.8"))
			})
			dnstest.Equal(t, "answer", resolve(t, q), want)
			time.Sleep(delay)
		})
	}
}
