package netlink

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

// background runs f in h's namespace until the test ends.
func background(t *testing.T, h *lab.Host, f func(context.Context) error) {
	var running sync.WaitGroup
	running.Go(func() {
		if err := h.Do(func() error { return f(t.Context()) }); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(running.Wait)
}

// watched is a host whose Watcher has subscribed, and has not yet read an event.
type watched struct {
	*lab.Host

	t       *testing.T
	watcher *Watcher
	latest  atomic.Pointer[[]Interface]
}

func newWatched(t *testing.T) *watched {
	w := &watched{t: t, Host: lab.NewHost(t, "pi", lab.NewLink(t, lab.DualStack), lab.NewLink(t, lab.SecondNet))}
	w.watcher = on(t, w.Host, NewWatcher)
	w.latest.Store(new(on(t, w.Host, w.watcher.List)))
	return w
}

func (w *watched) run() {
	background(w.t, w.Host, func(ctx context.Context) error {
		w.watcher.Run(ctx, *w.latest.Load(), func(list []Interface) {
			if last := w.latest.Swap(&list); fmt.Sprint(*last) == fmt.Sprint(list) {
				w.t.Errorf("reported twice: %+v", list)
			}
		})
		return nil
	})
}

func (w *watched) link(name string) Interface { return named(*w.latest.Load(), name) }

func (w *watched) await(what, name string, done func(Interface) bool) {
	w.t.Helper()
	lab.Eventually(w.t, what, func() bool { return done(w.link(name)) })
}

func TestWatcherReportsEachKindOfChange(t *testing.T) {
	t.Parallel()
	w := newWatched(t)
	w.run()
	has := func(prefix string) func(Interface) bool {
		return func(i Interface) bool { return slices.Contains(i.Addrs, netip.MustParsePrefix(prefix)) }
	}
	for _, step := range []struct {
		command, name string
		done          func(Interface) bool
	}{
		{"addr add 203.0.113.1/24 dev eth0", "eth0", has("203.0.113.1/24")},
		{"addr add 2001:db8:9::1/64 dev eth0 nodad", "eth0", has("2001:db8:9::1/64")},
		{"addr change 2001:db8:9::1/64 dev eth0 preferred_lft 0", "eth0", func(i Interface) bool { return len(i.Deprecated) == 1 }},
		{"link set eth0 mtu 1400", "eth0", func(i Interface) bool { return i.MTU == 1400 }},
		{"link set eth0 down", "eth0", func(i Interface) bool { return !i.Up }},
		{"link set eth0 name lan0", "lan0", func(i Interface) bool { return i.Index == w.NICs[0].Index }},
		{"link delete lan0", "lan0", func(i Interface) bool { return i.Index == 0 }},
	} {
		ip(w.Host, step.command)
		w.await(step.command, step.name, step.done)
	}
}

// The changes are over before the watcher looks, so no listing shows them.
func TestEpochTellsOfABreakHoweverBrief(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		change func(*watched)
		breaks bool
	}{
		"cable": {func(w *watched) { w.NICs[0].Unplug(); w.NICs[0].Plug() }, true},
		"new lease": {func(w *watched) {
			ip(w.Host, "addr del 192.0.2.1/24 dev eth0", "addr add 192.0.2.1/24 dev eth0")
		}, true},
		"privacy address": {func(w *watched) {
			ip(w.Host, "addr add 2001:db8:1::99/64 dev eth0 nodad", "addr del 2001:db8:1::99/64 dev eth0")
		}, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWatched(t)
			eth0, eth1 := w.link("eth0").Epoch, w.link("eth1").Epoch
			c.change(w)
			// Events come in order, so this break shows that the others have been read.
			ip(w.Host, "addr del 127.0.0.1/8 dev lo")
			lo := w.link("lo").Epoch
			w.run()
			w.await("the events to be read", "lo", func(i Interface) bool { return i.Epoch != lo })
			dnstest.Equal(t, "eth0 has a new epoch", w.link("eth0").Epoch != eth0, c.breaks)
			dnstest.Equal(t, "eth1's epoch", w.link("eth1").Epoch, eth1)
		})
	}
}

func TestLostEventsCountAsABreakOfEveryLink(t *testing.T) {
	t.Parallel()
	w := newWatched(t)
	before := w.link("eth1").Epoch
	if err := w.watcher.events.SetReadBuffer(1); err != nil {
		t.Fatal(err)
	}
	w.WriteFile("/run/batch", strings.Repeat("link set eth0 mtu 1400\nlink set eth0 mtu 1500\n", 50))
	ip(w.Host, "-batch /run/batch")
	w.run()
	w.await("a new epoch", "eth1", func(i Interface) bool { return i.Epoch != before })
	ip(w.Host, "link set eth0 mtu 1300")
	w.await("the next change", "eth0", func(i Interface) bool { return i.MTU == 1300 })
}
