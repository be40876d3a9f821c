package push

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

func expectNoPanic(t *testing.T) {
	synctest.Wait()
	if guard.Panics() > 0 {
		t.Error("a panic was recovered")
	}
}

func (r rig) client() *Client {
	c, err := NewClient(r.t.Context(), r.pipe(someAddr))
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(c.Close)
	return c
}

// news is the log of a subscription.
type news []string

func (n *news) subscriber() Subscriber {
	return Subscriber{
		Changed: func(r wire.Record, removed bool) {
			*n = append(*n, map[bool]string{false: "+", true: "-"}[removed]+r.DataString())
		},
		Refused: func(err *RetryError) { *n = append(*n, fmt.Sprint(err.Rcode, " ", err.Delay)) },
	}
}

func (n *news) expect(t *testing.T, want ...string) {
	t.Helper()
	synctest.Wait()
	slices.Sort(*n)
	if !slices.Equal(*n, want) {
		t.Errorf("told %q, want %q", *n, want)
	}
	*n = nil
}

// withClient scripts the server of a client that has subscribed to a.test A.
func withClient(t *testing.T, scenario func(t *testing.T, c *Client, server *peer, told *news)) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		server, told := newPeer(t, far), new(news)
		go server.send(keepaliveDone)
		c, err := NewClient(t.Context(), near)
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
		c.Subscribe(aTest, wire.TypeA, told.subscriber())
		server.expect(keepalive1, subscribe2)
		server.send(accepted2)
		scenario(t, c, server, told)
	})
}

func pushOf(changes ...string) string {
	data := strings.Join(changes, "")
	return oneWay + fmt.Sprintf("0041 %04x", len(unhex(data))) + data
}

const (
	addOne = nameA + "0001 0001 00000078 0004 c0000201"
	addTwo = nameA + "0001 0001 00000000 0004 c0000202"
)

func TestClientAppliesEveryKindOfChange(t *testing.T) {
	t.Parallel()
	withClient(t, func(t *testing.T, _ *Client, server *peer, told *news) {
		for _, removal := range []string{"0001 0001 fffffffe 0000", "00ff 0001 fffffffe 0000", "0000 00ff fffffffe 0000"} {
			server.send(pushOf(addOne, addTwo, addOne))
			told.expect(t, "+192.0.2.1", "+192.0.2.2")
			server.send(pushOf(nameA, removal))
			told.expect(t, "-192.0.2.1", "-192.0.2.2")
		}
		// Another name, another type and a reserved TTL are passed over.
		server.send(pushOf("0162 00 0001 0001 00000078 0004 c0000203", nameA, "0010 0001 00000078 0001 00", nameA, "0001 0001 80000000 0004 c0000204", addOne))
		server.send(pushOf(nameA, "0010 0001 fffffffe 0000"))
		told.expect(t, "+192.0.2.1")
		server.send(pushOf(nameA, "0001 0001 ffffffff 0004 c0000201"))
		told.expect(t, "-192.0.2.1")

		server.send(pushOf(nameA, "0005 0001 00000078 0003 016200"), pushOf(nameA, "0005 0001 ffffffff 0003 016200"))
		told.expect(t, "+b.", "-b.")

		server.send("0007 3000 0001 0000 0000 0000 f800 0000").expect("0007 b001" + counts)
		server.send("0007 3000" + counts + "f800 0000").expect("0007 b00b" + counts)
		server.send("0002 b009" + counts).expect()
		told.expect(t, "NOTAUTH 5m0s")
		server.expectEndAfter(15 * time.Second) // idle
	})
}

func TestClientAbortsOnFatalErrors(t *testing.T) {
	t.Parallel()
	for why, msg := range map[string]string{
		"an empty PUSH":             pushOf(),
		"adding type ANY":           pushOf(nameA, "00ff 0001 00000078 0000"),
		"removing all, with data":   pushOf(nameA, "0001 0001 fffffffe 0004 c0000201"),
		"a PUSH with an ID":         "0009" + pushOf(addOne)[4:],
		"too long a PUSH":           pushOf(strings.Repeat(addOne, 750)),
		"a SUBSCRIBE":               "0009 3000" + subscribeA,
		"a stray response":          "0009 b000" + counts,
		"a keepalive interval of 9": oneWay + "0001 0008 00003a98 00002328",
	} {
		t.Run(why, func(t *testing.T) {
			t.Parallel()
			withClient(t, func(t *testing.T, c *Client, server *peer, told *news) {
				server.send(msg).expect(hungUp)
				told.expect(t)
				if delay, _ := StayAway(c.Err()); delay != time.Hour {
					t.Errorf("it stays away for %s after %v", delay, c.Err())
				}
			})
		})
	}
}

func TestClientWantsOneKeepaliveInTheResponse(t *testing.T) {
	t.Parallel()
	for _, tlvs := range []string{"", keepaliveTLV + keepaliveTLV, "f800 0000" + keepaliveTLV} {
		synctest.Test(t, func(t *testing.T) {
			near, far := net.Pipe()
			go newPeer(t, far).send("0001 b000" + counts + tlvs)
			_, err := NewClient(t.Context(), near)
			if delay, _ := StayAway(err); delay != time.Hour {
				t.Errorf("%q: %v", tlvs, err)
			}
		})
	}
}

func TestClientAsksNothingNewUntilARefusalHasRunOut(t *testing.T) {
	t.Parallel()
	withClient(t, func(t *testing.T, c *Client, server *peer, told *news) {
		const subscribeTXT = " 3000" + counts + "0040 000c" + nameA + "0010 0001"
		c.Subscribe(aTest, wire.TypeTXT, told.subscriber())
		server.expect("0003" + subscribeTXT)
		server.send("0003 b002" + counts)
		time.Sleep(20 * time.Second)
		c.Subscribe(aTest, wire.TypeSRV, told.subscriber())
		server.send(pushOf(addOne)).expect()
		told.expect(t, "+192.0.2.1", "SERVFAIL 1m0s", "SERVFAIL 40s")
		time.Sleep(40 * time.Second)
		c.Subscribe(aTest, wire.TypeTXT, told.subscriber())
		server.expect("0004" + subscribeTXT)

		server.send("0004 b002"+counts, "0002 b005"+counts+fiveMinutes).expectEndAfter(15 * time.Second)
		if delay, _ := StayAway(c.Err()); delay != 5*time.Minute-15*time.Second {
			t.Errorf("it stays away for %s after %v", delay, c.Err())
		}
	})
}

func TestClientKeepsAliveAndNoticesADeadServer(t *testing.T) {
	t.Parallel()
	withClient(t, func(t *testing.T, c *Client, server *peer, _ *news) {
		server.send(oneWay + "0001 0008 00003a98 0000ea60")
		time.Sleep(time.Minute - time.Millisecond)
		server.expect()
		time.Sleep(time.Millisecond)
		server.expect("0003" + keepalive1[4:])
		server.expectEndAfter(responseTimeout)
		if !errors.Is(c.Err(), errNoResponse) {
			t.Error(c.Err())
		}
	})
}

func TestClientBoundsWhatItHolds(t *testing.T) {
	t.Parallel()
	withClient(t, func(t *testing.T, c *Client, server *peer, _ *news) {
		for i := range maxHeldBytes / heldOverhead / 500 {
			var changes []string
			for j := range 500 {
				changes = append(changes, nameA, fmt.Sprintf("0001 0001 00000078 0004 %04x%04x", i, j))
			}
			server.send(pushOf(changes...))
		}
		if !errors.Is(c.Err(), errTooManyRecords) {
			t.Error(c.Err())
		}
	})
}

func TestEqualSubscriptionsAreShared(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r rig) {
		var first, second news
		r.zone.set(address("192.0.2.1"))
		c := r.client()
		cancelFirst := c.Subscribe(aTest, wire.TypeA, first.subscriber())
		first.expect(t, "+192.0.2.1")
		cancelSecond := c.Subscribe(wire.MustName("A.test"), wire.TypeA, second.subscriber())
		second.expect(t, "+192.0.2.1")
		cancelFirst()
		time.Sleep(24 * time.Hour)
		r.zone.set()
		first.expect(t)
		second.expect(t, "-192.0.2.1")
		cancelSecond()
		synctest.Wait()
		if r.Stats() != (Stats{Sessions: 1}) {
			t.Errorf("%+v", r.Stats())
		}
	})
}

func TestLargeSetsAreSplit(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r rig) {
		var records []wire.Record
		var want, told news
		for i := range 1000 {
			target := wire.MustName(fmt.Sprintf("%060d.a.test", i))
			records = append(records, wire.NewPointer(aTest, wire.TypePTR, 1, target), wire.NewSRV(aTest, 1, wire.SRV{Port: 1, Target: target}))
			want = append(want, "+"+target.String(), "+0 0 1 "+target.String())
		}
		r.zone.set(records...)
		r.client().Subscribe(aTest, wire.TypeANY, told.subscriber())
		slices.Sort(want)
		told.expect(t, want...)
	})
}

type answers map[string]lookup.Answer

func (answers) Cached(lookup.Request) (lookup.Answer, bool) { return lookup.Answer{}, false }
func (a answers) Resolve(_ context.Context, r lookup.Request) lookup.Answer {
	return a[r.Question.String()]
}

func TestDiscoveryWalksUpToTheZone(t *testing.T) {
	t.Parallel()
	service := wire.MustName("_dns-push-tls._tcp.a.test")
	backup, primary := wire.SRV{Priority: 2, Weight: 100, Target: aTest}, wire.SRV{Priority: 1, Target: aTest}
	dns := answers{
		"_tcp.x.a.test. SOA":      {Authority: []wire.Record{wire.NewSOA(aTest, 1, wire.SOA{})}},
		service.String() + " SRV": {Answers: []wire.Record{wire.NewSRV(service, 1, backup), wire.NewSRV(service, 1, wire.SRV{}), wire.NewSRV(service, 1, primary)}},
	}
	if got := discover(t.Context(), dns, wire.MustName("_ipp._tcp.x.a.test")); !slices.Equal(got, []wire.SRV{primary, backup}) {
		t.Errorf("servers: %v", got)
	}
	if _, err := Dial(t.Context(), dns, wire.MustName("b.test"), nil); !errors.Is(err, ErrNotOffered) {
		t.Errorf("another zone: %v", err)
	}
}

func FuzzClientSession(f *testing.F) {
	f.Add(unhex(pushOf(addOne, "c010 000c 0001 00000001 0002 c010")), unhex(pushOf(nameA, "00ff 0001 fffffffe 0000")))
	f.Add(unhex("0002 b009"+counts+fiveMinutes), unhex(oneWay+fiveMinutes))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		withClient(t, func(t *testing.T, _ *Client, server *peer, _ *news) {
			_, _ = server.Write(append(frame(first), frame(second)...))
			expectNoPanic(t)
		})
	})
}
