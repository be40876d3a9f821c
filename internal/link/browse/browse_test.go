package browse

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"dotlocal/internal/api/quota"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/proxy/push"
)

var ipp = dnssd.Selector{Type: wire.MustName("_ipp._tcp"), Domain: wire.Local}

// world holds records, and serves them as a Source and as a lookup.Resolver.
type world struct {
	budget  *quota.Quota
	mu      sync.Mutex
	records []mdns.Found
	feeds   map[*Feed]wire.Question
	lookups int
	broken  bool
	news    []string
	held    []string
}

func answers(q wire.Question, r mdns.Found) bool { return r.Type == q.Type && r.Name.Equal(q.Name) }

func (w *world) watch(name wire.Name, t wire.Type, feed *Feed) (func(), error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.feeds == nil {
		w.feeds = map[*Feed]wire.Question{}
	}
	w.feeds[feed] = wire.NewQuestion(name, t)
	for _, r := range w.records {
		if answers(w.feeds[feed], r) {
			feed.Change(r, false)
		}
	}
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.feeds, feed)
	}, nil
}

func (w *world) change(link int, removed bool, records ...wire.Record) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, record := range records {
		r := mdns.Found{Record: record, Link: link}
		if removed {
			w.records = slices.DeleteFunc(w.records, func(o mdns.Found) bool { return o == r })
		} else {
			w.records = append(w.records, r)
		}
		for feed, q := range w.feeds {
			if answers(q, r) {
				feed.Change(r, removed)
			}
		}
	}
}

func (w *world) Cached(lookup.Request) (lookup.Answer, bool) { return lookup.Answer{}, false }

func (w *world) Resolve(_ context.Context, req lookup.Request) (a lookup.Answer) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if req.Question.Type == wire.TypePTR {
		w.lookups++
	}
	if w.broken {
		return lookup.Failure(wire.ServFail, wire.ErrorNetwork, "no route")
	}
	for _, r := range w.records {
		if answers(req.Question, r) {
			a.Answers = append(a.Answers, r.Record)
		}
	}
	return a
}

// browse runs a browser until the test ends or stop is called.
func (w *world) browse(t *testing.T, source Source, account quota.Account) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	b := Browser{Selector: ipp, Source: source, Account: account, LinkName: func(i int) string { return []string{"", "eth0", "eth1"}[i] }}
	var running sync.WaitGroup
	running.Go(func() {
		err := b.Run(ctx, func(u Update) error {
			w.mu.Lock()
			defer w.mu.Unlock()
			for _, e := range u.Events {
				w.news = append(w.news, fmt.Sprintf("%s %s %s %s:%d %s %s", e.Change, e.Instance.Instance, e.Link, e.Host, e.Port, e.Addresses, e.TXT))
			}
			for _, e := range u.Held {
				w.held = append(w.held, fmt.Sprintf("%s %s %s", e.Change, e.Instance.Instance, e.Host))
			}
			if u.Warning != "" {
				w.news = append(w.news, u.Warning)
			}
			return nil
		})
		if err != nil {
			t.Error(err)
		}
	})
	return func() {
		cancel()
		running.Wait()
	}
}

// after lets time pass, and returns what was reported meanwhile.
func (w *world) after(d time.Duration) (news []string) {
	time.Sleep(d)
	synctest.Wait()
	w.mu.Lock()
	defer w.mu.Unlock()
	news, w.news = w.news, nil
	return news
}

// printer returns a PTR, an SRV, a TXT and an address.
func printer(label, addr string, txt ...string) []wire.Record {
	kind, host := wire.MustName("_ipp._tcp.local"), wire.MustName("printer.local")
	name, _ := kind.Child(label)
	return []wire.Record{
		wire.NewPointer(kind, wire.TypePTR, 60, name), wire.NewSRV(name, 60, wire.SRV{Port: 631, Target: host}),
		wire.NewTXT(name, 60, txt...), wire.NewAddress(host, 60, netip.MustParseAddr(addr)),
	}
}

func inBubble(t *testing.T, test func(*testing.T, *world, quota.Account)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		w, budget := new(world), NewBudget()
		w.budget = budget
		test(t, w, budget.Account(1000))
		if len(w.feeds) > 0 || budget.Held() != (quota.Cost{}) {
			t.Errorf("%d feeds and %v are still held", len(w.feeds), budget.Held())
		}
	})
}

func TestInstanceIsReportedWholeAndThenAsItChanges(t *testing.T) {
	inBubble(t, func(t *testing.T, w *world, account quota.Account) {
		defer w.browse(t, w.watch, account)()
		records := printer("Laser", "192.0.2.7", "rp=q")
		for _, r := range records {
			dnstest.Lines(t, "events", w.after(200*time.Millisecond))
			w.change(1, false, r)
		}
		dnstest.Lines(t, "events", w.after(100*time.Millisecond), "added Laser eth0 printer.local:631 [192.0.2.7] [rp=q]")
		w.change(1, false, wire.NewTXT(records[2].Name, 60, "rp=new"))
		dnstest.Lines(t, "events", w.after(time.Second), "changed Laser eth0 printer.local:631 [192.0.2.7] [rp=new]")
		w.change(1, true, records...)
		dnstest.Lines(t, "events", w.after(time.Second), "removed Laser eth0 printer.local:631 [192.0.2.7] [rp=new]")
		if len(w.feeds) != 1 {
			t.Errorf("%d feeds are left for no instance", len(w.feeds))
		}
	})
}

func TestInstanceWithoutDetailsIsReportedAfterASecond(t *testing.T) {
	inBubble(t, func(t *testing.T, w *world, account quota.Account) {
		w.change(1, false, printer("Ghost", "192.0.2.7")[0])
		defer w.browse(t, w.watch, account)()
		dnstest.Lines(t, "events", w.after(900*time.Millisecond))
		dnstest.Lines(t, "events", w.after(200*time.Millisecond), "added Ghost eth0 :0 [] []")
	})
}

func TestClientKnowsWhatIsHeldBack(t *testing.T) {
	inBubble(t, func(t *testing.T, w *world, account quota.Account) {
		laser, ghost := printer("Laser", "192.0.2.7"), printer("Ghost", "192.0.2.7")
		w.change(1, false, laser[0])
		defer w.browse(t, w.watch, account)()
		for _, step := range []func(){
			func() { w.change(1, false, ghost[0]) }, func() { w.change(1, false, laser[1]) }, func() { w.change(1, true, ghost[0]) },
		} {
			dnstest.Lines(t, "events", w.after(100*time.Millisecond))
			step()
		}
		dnstest.Lines(t, "events", w.after(time.Minute), "added Laser eth0 printer.local:631 [] []")
		dnstest.Lines(t, "events", w.held, "added Laser ", "added Ghost ", "changed Laser printer.local", "removed Ghost ", "removed Laser printer.local")
	})
}

func TestLinksStayApartAndTextStaysPrintable(t *testing.T) {
	inBubble(t, func(t *testing.T, w *world, account quota.Account) {
		w.change(1, false, printer("\x1b[2J", "192.0.2.7", "a=\xff\n", "A=again", "=x", "flag")...)
		w.change(2, false, printer("\x1b[2J", "fe80::7")...)
		w.change(1, false, wire.NewPointer(wire.MustName("_ipp._tcp.local"), wire.TypePTR, 60, wire.MustName("x._ipp._tcp.example.com")))
		defer w.browse(t, w.watch, account)()
		dnstest.Lines(t, "events", w.after(time.Minute),
			`added \027[2J eth0 printer.local:631 [192.0.2.7] [a=\255\010 flag]`, `added \027[2J eth1 printer.local:631 [fe80::7%eth1] []`)
	})
}

func TestOneUserCannotTakeAllAndIsToldSo(t *testing.T) {
	inBubble(t, func(t *testing.T, w *world, account quota.Account) {
		for i := range maxPerUser.Count/2 + 10 {
			w.change(1, false, printer(fmt.Sprint(i), "192.0.2.7")[:3]...)
		}
		defer w.browse(t, w.watch, account)()
		if news := w.after(time.Minute); !slices.Contains(news, ErrLimit.Error()) || len(w.feeds) != maxPerUser.Count {
			t.Errorf("%d feeds, and no warning among %d reports", len(w.feeds), len(news))
		}
		other, root, rest := w.budget.Account(1001), w.budget.Account(0), quota.Cost{Count: maxUnprivileged.Count - maxPerUser.Count}
		if !other.Take(rest) || other.Take(quota.Cost{Count: 1}) || !root.Take(maxPerUser) || root.Take(quota.Cost{Bytes: 1}) {
			t.Error("the others' shares are wrong")
		}
		other.Return(rest)
		root.Return(maxPerUser)
	})
}

func TestUnicastDomainIsPolledByTTLAndAFailureLosesNothing(t *testing.T) {
	inBubble(t, func(t *testing.T, w *world, account quota.Account) {
		records := printer("Laser", "192.0.2.7")
		w.change(0, false, records...)
		u := NewUnicast(w)
		defer u.Close()
		u.UsePush(func(context.Context) (*push.Client, error) { return nil, push.ErrNotOffered })
		defer w.browse(t, u.Watch, account)()
		const laser = " Laser  printer.local:631 [192.0.2.7] []"
		dnstest.Lines(t, "events", w.after(61*time.Second), "added"+laser)
		w.mu.Lock()
		w.broken = true
		if w.lookups != 1 {
			t.Errorf("%d lookups within the TTL", w.lookups)
		}
		w.mu.Unlock()
		dnstest.Lines(t, "events", w.after(time.Minute), "cannot look up _ipp._tcp.local: no route")
		w.mu.Lock()
		w.broken, w.records = false, nil
		w.mu.Unlock()
		news := w.after(time.Minute)
		if len(news) != 1 || !strings.HasPrefix(news[0], "removed Laser") {
			t.Errorf("reported %q", news)
		}
	})
}

func TestOfferedServersComeByPriorityAndNeverOnLoopback(t *testing.T) {
	inBubble(t, func(t *testing.T, w *world, account quota.Account) {
		for i, addr := range []string{"127.0.0.1", "192.0.2.1", "224.0.0.1", "fe80::1"} {
			host := wire.MustName(fmt.Sprintf("ns%d.local", i))
			w.change(1, false, wire.NewSRV(serversName, 60, wire.SRV{Priority: uint16(9 - i), Port: 53, Target: host}),
				wire.NewAddress(host, 60, netip.MustParseAddr(addr)))
		}
		v := NewView(w.watch, account)
		defer v.Close()
		var servers []netip.AddrPort
		v.Read(func() { servers = v.Servers(func(int) string { return "eth0" }) })
		dnstest.Lines(t, "events", []string{fmt.Sprint(servers)}, "[[fe80::1%eth0]:53 192.0.2.1:53]")
	})
}

func TestRefusedWatchIsAWarningAndCostsNothing(t *testing.T) {
	inBubble(t, func(t *testing.T, w *world, account quota.Account) {
		defer w.browse(t, func(wire.Name, wire.Type, *Feed) (func(), error) {
			return nil, mdns.ErrTooManyWatches
		}, account)()
		dnstest.Lines(t, "events", w.after(time.Minute), ErrLimit.Error())
	})
}
