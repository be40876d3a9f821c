package link_test

import (
	"errors"
	"fmt"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/link"
	"dotlocal/internal/link/linktest"
)

// rig is a protocol that only keeps a log, on a host with two links.
type rig struct {
	t       *testing.T
	network linktest.Network
	host    *linktest.Host
	links   []inet.Link
	loop    *link.Loop
	sockets *link.Sockets

	start, due time.Time
	log        []string
}

func simulate(t *testing.T, scenario func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, start: time.Now()}
		r.host = r.network.NewHost(linktest.Interface(1, "192.0.2.1/24", "2001:db8::1/64"), linktest.Interface(2, "198.51.100.1/24"))
		r.links = link.FromInterfaces(r.host.Interfaces, nil)
		r.loop = link.NewLoop(r.host, link.Protocol{Name: "test", Advance: r.advance, Resume: func(time.Time) { r.log = append(r.log, "resume") }})
		r.sockets = link.NewSockets(r.loop, mdns.Group, r.receive)
		defer r.stop()
		scenario(r)
	})
}

func (r *rig) stop() { r.loop.Stop(func(time.Time) { r.sockets.Close() }) }

func (r *rig) advance(now time.Time) time.Time {
	if !r.due.IsZero() && !now.Before(r.due) {
		r.due, r.log = time.Time{}, append(r.log, "due at "+now.Sub(r.start).String())
	}
	return r.due
}

func (r *rig) receive(d inet.Datagram) {
	r.loop.Do(func(time.Time) {
		if len(d.Data) == 0 {
			panic("empty")
		}
		r.log = append(r.log, fmt.Sprintf("%s on %d, ephemeral %t", d.Data, d.Link, d.Ephemeral))
	})
}

func (r *rig) setDue(after time.Duration) { r.loop.Do(func(now time.Time) { r.due = now.Add(after) }) }

func (r *rig) join(links ...inet.Link) (closeOld func()) {
	r.loop.Do(func(time.Time) {
		closeOld = r.sockets.Join(links, func(index int, family inet.Families, err error) {
			r.log = append(r.log, fmt.Sprint(index, family, err))
		})
	})
	return closeOld
}

func (r *rig) deliver(index int, to, text string) {
	dest := netip.MustParseAddrPort(to)
	r.network.Deliver(dest.Port(), inet.Datagram{Link: index, Dest: dest.Addr(), Data: []byte(text)})
	synctest.Wait()
}

// expect checks what was logged since the last call, when an hour has passed.
func (r *rig) expect(want ...string) {
	r.t.Helper()
	time.Sleep(time.Hour)
	var got []string
	r.loop.Locked(func() { got, r.log = r.log, nil })
	dnstest.Lines(r.t, "log", got, want...)
}

func (r *rig) expectSockets(want ...string) {
	r.t.Helper()
	dnstest.Lines(r.t, "sockets", r.host.Sockets(), want...)
}

func TestTheLoopWakesAtTheLatestDeadlineGiven(t *testing.T) {
	simulate(t, func(r *rig) {
		r.setDue(time.Minute)
		r.setDue(time.Second)
		r.expect("due at 1s")
		r.setDue(time.Second)
		r.setDue(time.Minute)
		r.expect("due at 1h1m0s")
	})
}

func TestAnIdleLoopNeverWakes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var due time.Time
		advances := 0
		loop := link.NewLoop(new(linktest.Network).NewHost(), link.Protocol{Advance: func(time.Time) time.Time {
			advances++
			return due
		}})
		loop.Do(func(now time.Time) { due = now.Add(time.Second) })
		loop.Do(func(time.Time) { due = time.Time{} })
		time.Sleep(24 * time.Hour)
		loop.Locked(func() { dnstest.Equal(t, "advances", advances, 2) })
	})
}

func TestStopAwaitsTasksAndEndsEvents(t *testing.T) {
	simulate(t, func(r *rig) {
		r.setDue(time.Minute)
		r.loop.Go(func() { time.Sleep(time.Second) })
		r.stop()
		dnstest.Equal(r.t, "waited", time.Since(r.start), time.Second)
		r.loop.Do(func(time.Time) { r.t.Error("an event ran after Stop") })
		r.expect()
	})
}

func TestResumePrecedesTheFirstEventAfterASuspend(t *testing.T) {
	simulate(t, func(r *rig) {
		event := func() { r.loop.Do(func(time.Time) { r.log = append(r.log, "event") }) }
		event()
		r.host.Suspend(time.Second)
		event()
		r.expect("event", "event")
		event()
		r.host.Suspend(time.Minute)
		event()
		event()
		r.expect("event", "resume", "event", "event")
	})
}

func TestAPanicCostsOneDatagram(t *testing.T) {
	simulate(t, func(r *rig) {
		before := guard.Panics()
		r.join(r.links...)()
		r.deliver(1, "224.0.0.251:5353", "")
		r.deliver(1, "224.0.0.251:5353", "next")
		r.expect("next on 1, ephemeral false")
		dnstest.Equal(r.t, "panics", guard.Panics()-before, 1)
	})
}

func TestMembershipsFollowTheLinks(t *testing.T) {
	const v4on1, v4on2, v6on1 = "224.0.0.251:5353 on 1", "224.0.0.251:5353 on 2", "[ff02::fb]:5353 on 1"
	simulate(t, func(r *rig) {
		r.expectSockets()
		r.join(r.links...)()
		r.expectSockets(v4on1, v4on2, v6on1)

		r.links[0].Families, r.links[1].Epoch = inet.IPv4, 1
		closeOld := r.join(r.links...)
		r.expectSockets(v4on1, v4on2, v4on2, v6on1) // the new epoch has joined before the old one leaves
		closeOld()
		r.expectSockets(v4on1, v4on2)
		r.deliver(2, "224.0.0.251:5353", "once")
		r.expect("once on 2, ephemeral false")

		r.stop()
		r.expectSockets()
	})
}

func TestAFailedJoinSparesTheRestAndIsTriedAgain(t *testing.T) {
	simulate(t, func(r *rig) {
		r.host.SetFault(func(_ linktest.Op, index int, family inet.Families) error {
			if index == 1 && family == inet.IPv4 {
				return errors.New("refused")
			}
			return nil
		})
		r.join(r.links...)()
		r.expectSockets("224.0.0.251:5353 on 2", "[ff02::fb]:5353 on 1")
		if err := r.sockets.Send(inet.Outgoing{Link: 1, To: mdns.Group(inet.IPv4)}); err != nil {
			r.t.Errorf("sending without a socket: %v", err)
		}
		r.host.SetFault(nil)
		r.join(r.links...)()
		r.deliver(1, "224.0.0.251:5353", "mended")
		r.expect("1 1 refused", "mended on 1, ephemeral false")
	})
}

func TestRepliesComeBackToTheEphemeralPort(t *testing.T) {
	simulate(t, func(r *rig) {
		var from netip.AddrPort
		r.network.Tap = func(d inet.Datagram) { from = d.Source }
		query := inet.Outgoing{Link: 2, To: mdns.Group(inet.IPv4), Ephemeral: true}
		if err := errors.Join(r.sockets.OpenEphemeral(inet.IPv4), r.sockets.OpenEphemeral(inet.IPv4), r.sockets.Send(query)); err != nil {
			r.t.Fatal(err)
		}
		r.expectSockets("0.0.0.0:0")
		r.deliver(2, from.String(), "reply")
		r.sockets.CloseEphemeral()
		r.deliver(2, from.String(), "late")
		r.expect("reply on 2, ephemeral true")
	})
}

func TestUnicastNeedsOnlyTheFamiliesThatTheKernelHas(t *testing.T) {
	for fault, want := range map[error]error{unix.EAFNOSUPPORT: nil, unix.EADDRINUSE: unix.EADDRINUSE} {
		simulate(t, func(r *rig) {
			r.host.SetFault(func(_ linktest.Op, _ int, family inet.Families) error {
				if family == inet.IPv6 {
					return fault
				}
				return nil
			})
			if err := r.sockets.OpenUnicast(); !errors.Is(err, want) {
				r.t.Errorf("with %v: got %v, want %v", fault, err, want)
			}
			r.deliver(1, "192.0.2.1:5353", "direct")
			r.expect("direct on 1, ephemeral false")
			r.sockets.CloseUnicast()
			r.expectSockets()
		})
	}
}
