package finder

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"dotlocal/internal/api/quota"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/discovery"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/link/linktest"
	"dotlocal/internal/link/querier"
	"dotlocal/policy"
)

const (
	eth0, eth1 = 2, 3
	user       = 1000

	pointer = "_ipp._tcp.local. 4500 PTR a._ipp._tcp.local."
	srv     = "!a._ipp._tcp.local. 120 SRV 0 0 631 p.local."
	txt     = "!a._ipp._tcp.local. 4500 TXT rp=q"
	addr4   = "!p.local. 120 A 192.0.2.9"
)

// world is a Finder on two links in memory, with a DNS server and a loopback.
type world struct {
	*testing.T
	*Finder
	network linktest.Network
	policy  policy.Config
	local   []wire.Record
	stops   []func()

	mu   sync.Mutex
	zone []wire.Record
	// silent makes the server take a minute to fail.
	silent bool
	told   []string
}

func simulate(t *testing.T, scenario func(*world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := &world{T: t}
		host := w.network.NewHost(linktest.Interface(eth0, "192.0.2.1/24", "2001:db8::1/64"), linktest.Interface(eth1, "198.51.100.1/24"))
		links := querier.NewOn(host, mdns.Options{Timeout: time.Second, QueryRate: 20})
		defer links.Close()
		links.SetLinks(host.Interfaces)
		w.Finder = New(Sources{Links: links, Resolver: w, Policy: func() *policy.Config { return &w.policy }, Loopback: w.loopback})
		scenario(w)
		for _, stop := range w.stops {
			stop()
		}
		synctest.Wait()
		dnstest.Equal(t, "left over", []int{w.quota.Held().Bytes, len(w.feeds), len(w.pollers), len(w.roaming), links.Status().Watches}, make([]int, 5))
	})
}

func (w *world) loopback(name wire.Name, t wire.Type, report func(wire.Record, int, bool)) func() {
	for _, r := range w.local {
		if r.Name.Equal(name) && r.Type == t {
			report(r, loopback, false)
		}
	}
	return func() {}
}

func (w *world) Cached(lookup.Request) (lookup.Answer, bool) { return lookup.Answer{}, false }

func (w *world) Resolve(ctx context.Context, req lookup.Request) lookup.Answer {
	w.mu.Lock()
	zone, silent := w.zone, w.silent
	w.mu.Unlock()
	if silent {
		select {
		case <-time.After(time.Minute):
		case <-ctx.Done():
		}
		return lookup.Failure(wire.ServFail, wire.ErrorNoReachableAuthority, "")
	}
	answer := lookup.Answer{Rcode: wire.NXDomain}
	for _, r := range zone {
		if r.Name.Equal(req.Question.Name) {
			answer.Rcode, answer.Answers = wire.NoError, append(answer.Answers, r)
		}
	}
	return answer
}

func (w *world) serve(silent bool, lines ...string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.silent, w.zone = silent, dnstest.Records(lines...)
}

func (w *world) hear(link int, family inet.Families, lines ...string) {
	b := wire.NewMulticastBuilder(wire.Header{Flags: wire.QR | wire.AA}, mdns.MaxPacket)
	b.Add(wire.Answer, dnstest.Records(lines...)...)
	from := map[inet.Families]string{inet.IPv4: "192.0.2.9:5353", inet.IPv6: "[fe80::9]:5353"}[family]
	w.network.Deliver(mdns.Port, inet.Datagram{Link: link, Source: netip.MustParseAddrPort(from), Dest: mdns.Group(family).Addr(), Data: b.Finish()})
	synctest.Wait()
}

func (w *world) tell(text string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.told = append(w.told, text)
}

// countTold counts the reports after so much more time, and forgets them.
func (w *world) countTold(after time.Duration) int {
	time.Sleep(after)
	synctest.Wait()
	w.mu.Lock()
	defer w.mu.Unlock()
	count := len(w.told)
	w.told = nil
	return count
}

// want checks what has been reported after so much more time.
func (w *world) want(after time.Duration, lines ...string) {
	w.Helper()
	time.Sleep(after)
	synctest.Wait()
	w.mu.Lock()
	defer w.mu.Unlock()
	dnstest.Lines(w, "reports", w.told, lines...)
	w.told = nil
}

func describe(i discovery.Item) string {
	return fmt.Sprintf("%s@%d/%d%s", i.DataString(), i.Place.Link, []int{0, 4, 6}[i.Place.Only], map[bool]string{true: " cached"}[i.Cached])
}

func (w *world) browse(q discovery.Query) {
	w.stops = append(w.stops, dnstest.Must(w.Browse(user, q, func(e discovery.Event) {
		w.tell([]string{"+" + describe(e.Item), "-" + describe(e.Item), "cache read", "settled", fmt.Sprint(e.Err)}[e.Change])
	})))
}

func (w *world) resolve(kind discovery.Kind, name string) {
	w.stops = append(w.stops, dnstest.Must(w.Finder.Resolve(user, discovery.Target{Kind: kind, Name: wire.MustName(name)}, func(r discovery.Result) {
		var parts []string
		for _, part := range r.Parts() {
			parts = append(parts, describe(part))
		}
		if r.Err != nil {
			parts = append(parts, r.Err.Error())
		}
		w.tell(strings.Join(parts, ", "))
	})))
}

func pointers(name string) discovery.Query {
	return discovery.Query{Name: wire.MustName(name), Type: wire.TypePTR}
}

func TestBrowsersShareAFeedAndALateOneSettlesAtOnce(t *testing.T) {
	simulate(t, func(w *world) {
		w.local = dnstest.Records("_ipp._tcp.local. 4500 PTR mine._ipp._tcp.local.")
		w.hear(eth0, inet.IPv4, pointer)
		w.browse(pointers("_ipp._tcp.local"))
		w.want(0, "+a._ipp._tcp.local.@2/4 cached", "+mine._ipp._tcp.local.@1/4 cached", "cache read")
		w.hear(eth0, inet.IPv6, pointer)
		w.want(time.Second, "+a._ipp._tcp.local.@2/6", "settled")
		w.hear(eth0, inet.IPv4, "_ipp._tcp.local. 0 PTR a._ipp._tcp.local.")
		w.want(time.Second, "-a._ipp._tcp.local.@2/4", "-a._ipp._tcp.local.@2/6")
		w.browse(pointers("_IPP._tcp.local"))
		w.want(0, "+mine._ipp._tcp.local.@1/4 cached", "cache read", "settled")
		dnstest.Equal(t, "feeds", len(w.feeds), 1)
	})
}

func TestAliasesAreFollowedWhileTheyLastAndALoopEnds(t *testing.T) {
	simulate(t, func(w *world) {
		w.hear(eth0, inet.IPv4, "www.local. 9 CNAME web.local.", "web.local. 120 CNAME p.local.", addr4, "x.local. 9 CNAME y.local.", "y.local. 9 CNAME x.local.")
		w.browse(discovery.Query{Name: wire.MustName("www.local"), Type: wire.TypeA})
		w.resolve(discovery.Host, "x.local")
		w.want(time.Second, "+192.0.2.9@2/4 cached", "cache read", "settled")
		w.want(9*time.Second, discovery.ErrTimeout.Error(), "-192.0.2.9@2/4")
	})
}

func TestAServiceIsReportedWholeAndAgainOnlyWhenItChanges(t *testing.T) {
	simulate(t, func(w *world) {
		w.resolve(discovery.Service, "a._ipp._tcp.local")
		w.hear(eth0, inet.IPv4, srv, addr4)
		w.hear(eth1, inet.IPv4, txt) // another link's does not complete it
		w.want(5*time.Second, discovery.ErrTimeout.Error())
		w.hear(eth0, inet.IPv4, txt)
		w.want(0, `0 0 631 p.local.@2/4, "rp=q"@2/4, 192.0.2.9@2/4 cached`)
		w.hear(eth0, inet.IPv6, srv, txt, "!p.local. 120 AAAA 2001:db8::9")
		w.hear(eth1, inet.IPv4, srv, addr4)
		w.want(2 * time.Second)
		w.hear(eth0, inet.IPv4, "!a._ipp._tcp.local. 4500 TXT rp=new")
		w.want(2*time.Second, `0 0 631 p.local.@2/4, "rp=new"@2/4, 192.0.2.9@2/4 cached`)
	})
}

func TestAnAddressThatNeedsNoScopeAndARealLinkComeFirst(t *testing.T) {
	simulate(t, func(w *world) {
		w.hear(eth0, inet.IPv6, "!p.local. 120 AAAA 2001:db8::9", "!p.local. 120 AAAA fe80::9")
		w.resolve(discovery.Host, "p.local")
		w.want(0, "2001:db8::9@2/6 cached")
		w.local = dnstest.Records("pc.local. 120 A 127.0.0.1", "usb.local. 120 A 127.0.0.1")
		w.resolve(discovery.Host, "pc.local")
		w.resolve(discovery.Host, "usb.local")
		w.hear(eth0, inet.IPv4, "!pc.local. 120 A 192.0.2.1")
		w.want(secondChoiceDelay, "192.0.2.1@2/4", "127.0.0.1@1/4 cached")
	})
}

func TestAUnicastDomainIsPolledAndOutlivesItsServers(t *testing.T) {
	simulate(t, func(w *world) {
		w.browse(pointers("_ipp._tcp.example"))
		w.want(0, "cache read", "no records: NXDOMAIN")
		w.serve(false, "_ipp._tcp.example. 10 PTR a._ipp._tcp.example.")
		w.want(5*time.Second, "+a._ipp._tcp.example.@0/0")
		w.serve(true)
		w.want(2 * time.Minute)
		w.serve(false, "_ipp._tcp.example. 10 PTR b._ipp._tcp.example.")
		w.want(2*time.Minute, "+b._ipp._tcp.example.@0/0", "-a._ipp._tcp.example.@0/0")
	})
}

func TestANeighboursAddressIsAskedOnTheLinkWhenDNSFailsOrIsSlow(t *testing.T) {
	for silent, wait := range map[bool]time.Duration{false: 0, true: secondChoiceDelay} {
		simulate(t, func(w *world) {
			w.policy.Subnets = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
			w.serve(silent)
			w.hear(eth0, inet.IPv4, "!9.2.0.192.in-addr.arpa. 120 PTR p.local.")
			w.resolve(discovery.Reverse, "9.2.0.192.in-addr.arpa")
			w.want(wait, "p.local.@2/4 cached")
		})
	}
}

func TestBrowseDomainsComeAndGoWithTheNetwork(t *testing.T) {
	simulate(t, func(w *world) {
		w.serve(false, "lb._dns-sd._udp.corp.example. 60 PTR one.example.", "_ipp._tcp.one.example. 60 PTR a._ipp._tcp.one.example.",
			"_ipp._tcp.two.example. 60 PTR b._ipp._tcp.two.example.")
		q := pointers("_ipp._tcp.local")
		q.BrowseDomains = true
		w.browse(q)
		w.hear(eth0, inet.IPv4, "lb._dns-sd._udp.local. 4500 PTR two.example.", "lb._dns-sd._udp.local. 4500 PTR empty.example.")
		w.want(time.Second, "cache read", "+b._ipp._tcp.two.example.@0/0", "settled")
		w.do(func() { w.policy.Search = []wire.Name{wire.MustName("corp.example")} })
		w.PolicyChanged()
		w.want(0, "+a._ipp._tcp.one.example.@0/0")
		w.hear(eth0, inet.IPv4, "lb._dns-sd._udp.local. 0 PTR two.example.")
		w.want(time.Second, "-b._ipp._tcp.two.example.@0/0")
	})
}

func TestADeadServerDoesNotHoldUpTheLinksList(t *testing.T) {
	simulate(t, func(w *world) {
		w.serve(true)
		w.policy.Search = []wire.Name{wire.MustName("corp.example")}
		q := pointers("_ipp._tcp.local")
		q.BrowseDomains = true
		w.browse(q)
		w.want(domainsWait, "cache read", "settled")
	})
}

func TestAResolverWaitsForItsQuestionsTurn(t *testing.T) {
	simulate(t, func(w *world) {
		const count = 3000 // ten seconds' worth of queries
		for i := range count {
			w.resolve(discovery.Host, fmt.Sprintf("device-with-a-long-name-%d.local", i))
		}
		failed := w.countTold(resolveTimeout + time.Second/2)
		if failed == 0 || failed > count/2 {
			t.Errorf("%d of %d have timed out", failed, count)
		}
		dnstest.Equal(t, "timed out in the end", failed+w.countTold(maxResolveTime), count)
	})
}

func TestInACrowdAnAnsweredResolverHoldsNothingAtFirstAndStillFollows(t *testing.T) {
	simulate(t, func(w *world) {
		for i := range crowd + 10 {
			w.hear(eth0, inet.IPv4, fmt.Sprintf("!h%d.local. 120 A 192.0.2.9", i))
			w.resolve(discovery.Host, fmt.Sprintf("h%d.local", i))
		}
		dnstest.Equal(t, "answers and feeds", []int{w.countTold(2 * time.Second), len(w.feeds)}, []int{crowd + 10, crowd})
		w.hear(eth0, inet.IPv4, fmt.Sprintf("!h%d.local. 120 A 192.0.2.10", crowd+1))
		w.want(restTime, "192.0.2.10@2/4 cached")
	})
}

func TestAUserWhoIsOverQuotaIsToldAndOthersAreServed(t *testing.T) {
	simulate(t, func(w *world) {
		w.quota = quota.New(quota.Limits{PerUser: quota.Cost{Bytes: jobCost + feedCost + 2*itemCost}, Total: quota.Cost{Bytes: 1 << 20}})
		w.browse(pointers("_ipp._tcp.local"))
		w.hear(eth0, inet.IPv4, pointer, "_ipp._tcp.local. 4500 PTR b._ipp._tcp.local.")
		w.want(time.Second, "cache read", "+a._ipp._tcp.local.@2/4", discovery.ErrLimit.Error())
		if _, err := w.Browse(user, pointers("_x._tcp.local"), nil); !errors.Is(err, discovery.ErrLimit) {
			t.Errorf("a second browser: %v", err)
		}
		var events []discovery.Change
		w.hear(eth0, inet.IPv4, "_ipp._tcp.local. 0 PTR b._ipp._tcp.local.")
		w.want(time.Second)
		dnstest.Must(w.Browse(user+1, pointers("_ipp._tcp.local"), func(e discovery.Event) { events = append(events, e.Change) }))()
		dnstest.Equal(t, "another user is refused", slices.Contains(events, discovery.Failed), false)
	})
}
