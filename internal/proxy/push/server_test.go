package push

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"dotlocal/internal/dns/dso"
	"dotlocal/internal/dns/wire"
)

func TestSubscribePushUnsubscribe(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r rig) {
		r.zone.set(address("192.0.2.1"), address("192.0.2.2"), address("192.0.2.3"))
		p := r.dial()
		p.send(subscribe2).expect(accepted2, oneWay+"0041 0036"+nameA+"0001 0001 00000078 0004 c0000201"+
			"c010 0001 0001 00000078 0004 c0000202 c010 0001 0001 00000078 0004 c0000203")
		r.zone.set(address("192.0.2.1"), address("192.0.2.2"))
		p.expect(oneWay + "0041 0016" + nameA + "0001 0001 ffffffff 0004 c0000203")
		r.zone.set()
		p.expect(oneWay + "0041 0026" + nameA + "0001 0001 ffffffff 0004 c0000201 c010 0001 0001 ffffffff 0004 c0000202")

		p.send(oneWay+"0042 0002 0009", oneWay+"0042 0002 0002", oneWay+"0043 0010"+nameA+"0001 0001 c0000201").expect()
		if len(r.zone.disputed) != 1 || !r.zone.disputed[0].Same(address("192.0.2.1")) {
			t.Errorf("disputed: %v", r.zone.disputed)
		}
		r.zone.set(address("192.0.2.1"))
		p.expect()
	})
}

func TestChangeIsSentOnceForOverlappingSubscriptions(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r rig) {
		p := r.dial()
		p.send(subscribe2, "0003 3000"+counts+"0040 000c"+nameA+"00ff 00ff").expect(accepted2, "0003 b000"+counts)
		r.zone.set(address("192.0.2.1"), wire.NewTXT(aTest, 1))
		p.expect(oneWay + "0041 0023" + nameA + "0001 0001 00000078 0004 c0000201 c010 0010 0001 00000001 0001 00")
		r.zone.set()
		p.expect(oneWay + "0041 0023" + nameA + "0001 0001 ffffffff 0004 c0000201 c010 0010 0001 ffffffff 0001 00")
	})
}

func TestReconfirmMayBeCompressed(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r rig) {
		r.dial().send(keepalive1, oneWay+"0043 0016"+nameA+"0021 0001 0000 0000 0277 0168 c012").expect(keepaliveDone)
		want := wire.NewSRV(aTest, 0, wire.SRV{Port: 631, Target: wire.MustName("h.test")})
		if len(r.zone.disputed) != 1 || !r.zone.disputed[0].Same(want) {
			t.Errorf("disputed: %v", r.zone.disputed)
		}
	})
}

func TestErrorResponsesLeaveTheSessionOpen(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r rig) {
		p := r.dial()
		p.send("0005 3000" + counts + "f800 0000").expect("0005 b00b" + counts)
		p.send("0005 3000 0001 0000 0000 0000" + keepaliveTLV).expect("0005 b001" + counts)
		p.send("0005 3000" + counts + "0040 000d" + nameA + "0001 0001 00").expect("0005 b001" + counts)
		p.send("0005 3000" + counts + "0001 0000").expect("0005 b001" + counts)
		p.send("0005 3000" + counts + "0040 0007 0178 00 0001 0001").expect("0005 b009" + counts)
		p.send(keepalive1 + "f800 0001 00").expect(keepaliveDone)
		p.send(keepalive1 + "0003 0001 ff").expect(keepaliveDone + "0003 01b8" + strings.Repeat("00", 440))
	})
}

func TestFatalErrorsAbortTheSession(t *testing.T) {
	t.Parallel()
	for why, msg := range map[string]string{
		"a response":               accepted2,
		"a duplicate subscription": "0003 3000" + strings.Replace(subscribeA, "0161", "0141", 1),
		"UNSUBSCRIBE of a name":    oneWay + "0042 0008" + nameA,
		"SUBSCRIBE without an ID":  "0000 3000" + subscribeA,
		"Keepalive without an ID":  oneWay + keepaliveTLV,
		"UNSUBSCRIBE with an ID":   "0003 3000" + counts + "0042 0002 0002",
		"RECONFIRM of ANY":         oneWay + "0043 000c" + nameA + "00ff 0001",
		"a PUSH":                   oneWay + "0041 0012" + nameA + "0001 0001 fffffffe 0000",
		"a Retry Delay":            oneWay + fiveMinutes,
		"an unknown one-way type":  oneWay + "f800 0000",
		"edns-tcp-keepalive":       "0004 0000 0001 0000 0000 0001" + nameA + "0001 0001 00 0029 1000 00000000 0004 000b 0000",
		"less than a header":       "0004",
		"too long":                 keepalive1 + "0003 4000" + strings.Repeat("00", 0x4000),
	} {
		t.Run(why, func(t *testing.T) {
			t.Parallel()
			withServer(t, func(t *testing.T, r rig) {
				r.dial().send(subscribe2, msg).expect(accepted2, hungUp)
				if n := r.Stats().Dropped; n != 1 {
					t.Errorf("%d dropped", n)
				}
			})
		})
	}
	withServer(t, func(t *testing.T, r rig) { r.dial().send(oneWay + "0042 0002 0002").expect(hungUp) })
}

func TestSessionTimers(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r rig) {
		r.dial().expectEndAfter(30 * time.Second)

		idle := r.dial()
		time.Sleep(20 * time.Second)
		idle.send(keepalive1).expect(keepaliveDone)
		idle.expectEndAfter(10 * time.Second)

		p := r.dial()
		p.send("0001 3000" + counts + "0001 0008 ffffffff 00000001").expect("0001 b000" + counts + "0001 0008 00003a98 00002710")
		p.send("0001 3000"+counts+"0001 0008 00000000 ffffffff", subscribe2).expect(keepaliveDone, accepted2)
		time.Sleep(24 * time.Hour)
		p.send(oneWay + "0042 0002 0002").expectEndAfter(30 * time.Second)
	})
}

func TestOrdinaryQueriesDoNotHoldUpTheSession(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r rig) {
		const query = "0009 0000 0001 0000 0000 0000" + nameA + "0001 0001"
		p := r.dial()
		for range maxSessionQueries {
			p.send(query)
		}
		p.send(subscribe2, query).expect(accepted2, query)
		time.Sleep(6 * time.Second)
		synctest.Wait()
		if len(p.heard) != maxSessionQueries {
			t.Errorf("%d replies", len(p.heard))
		}
	})
}

func TestSubscriberThatNeverReadsIsDropped(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r rig) {
		deaf, reader := r.pipe(someAddr), r.dial()
		_, _ = deaf.Write(frame(unhex(subscribe2)))
		_, _ = io.ReadFull(deaf, frame(unhex(accepted2)))
		reader.send(subscribe2).expect(accepted2)
		for i := range 100 {
			r.zone.set(address(fmt.Sprint("192.0.2.", i)))
		}
		time.Sleep(dso.WriteTimeout)
		synctest.Wait()
		if got := r.Stats(); got != (Stats{Sessions: 1, Subscriptions: 1, Dropped: 1}) || len(reader.heard) != 100 {
			t.Errorf("%+v, and the other subscriber had %d messages", got, len(reader.heard))
		}
	})
}

func TestSessionsAreBounded(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r rig) {
		newPeer(t, r.pipe(netip.Addr{})).expect(hungUp) // not allowed
		idle := r.dial()
		for i := range maxSessions {
			client := netip.AddrFrom4([4]byte{192, 0, 2, byte(1 + i/maxClientSessions)})
			newPeer(t, r.pipe(client)).send(subscribe2).expect(accepted2)
			if i == maxClientSessions {
				idle.expect(hungUp)
				r.dial().expect(hungUp)
			}
		}
		newPeer(t, r.pipe(netip.MustParseAddr("192.0.2.99"))).expect(hungUp)
		if got := r.Stats(); got.Sessions != maxSessions || got.Refused != 2 {
			t.Errorf("%+v", got)
		}
	})
}

func TestSubscriptionsAreBounded(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r rig) {
		for session := range maxSubscriptions/maxSessionSubscriptions + 1 {
			c, refused := r.client(), 0
			for i := range maxSessionSubscriptions + 1 {
				c.Subscribe(wire.MustName(fmt.Sprint(i, ".test")), wire.TypeA, Subscriber{Refused: func(err *RetryError) {
					if *err == (RetryError{wire.ServFail, time.Minute}) {
						refused++
					}
				}})
			}
			synctest.Wait()
			want := 1
			if session*maxSessionSubscriptions == maxSubscriptions {
				want += maxSessionSubscriptions
			}
			if refused != want {
				t.Errorf("session %d: %d refused, want %d", session, refused, want)
			}
		}
	})
}

func TestShutdownTellsClientsWhenToReturn(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r rig) {
		c, stubborn, mute := r.client(), r.dial(), r.dial()
		stubborn.send(keepalive1).expect(keepaliveDone)
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
		defer cancel()
		go r.Shutdown(ctx)
		if told, ok := errors.AsType[*RetryError](c.Err()); !ok || told.Rcode != wire.NoError || told.Delay < time.Second || told.Delay > 3*time.Second {
			t.Errorf("the client was told: %v", c.Err())
		}
		mute.expect(hungUp)
		<-stubborn.heard
		stubborn.send(subscribe2).expectEndAfter(5 * time.Second)
	})
}

func FuzzServerSession(f *testing.F) {
	f.Add(unhex(subscribe2), unhex(oneWay+"0042 0002 0002"))
	f.Add(unhex(keepalive1+"0003 0000"), unhex(oneWay+"0043 0010"+nameA+"0001 0001 c0000201"))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		withServer(t, func(t *testing.T, r rig) {
			r.zone.set(address("192.0.2.1"))
			p := r.dial()
			_, _ = p.Write(append(frame(first), frame(second)...))
			expectNoPanic(t)
		})
	})
}
