package resolve

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/host/hosts"
	"dotlocal/policy"
)

// world is a link and an upstream that know some records, and a fake clock.
type world struct {
	*testing.T
	*Resolver
	now            time.Time
	link, upstream []wire.Record
	upstreamDown   bool
	// failing are the questions, as "NAME TYPE", that upstream fails while it is up.
	failing []string
	asked   []string
}

const linkIndex = 7

// parseRecords reads records with semicolons between them.
func parseRecords(text string) []wire.Record {
	var lines []string
	for line := range strings.SplitSeq(text, ";") {
		if strings.TrimSpace(line) != "" {
			lines = append(lines, strings.TrimSpace(line))
		}
	}
	return dnstest.Records(lines...)
}

func newWorld(t *testing.T, c policy.Config, link, upstream string) *world {
	w := &world{T: t, now: time.Unix(1000, 0), link: parseRecords(link), upstream: parseRecords(upstream)}
	table, _ := hosts.Parse("hosts", "192.0.2.50 pinned.example\n192.0.2.51 localhost")
	c.InHosts, c.OwnNames = table.Has, []wire.Name{wire.MustName("box.local")}
	w.Resolver = New(Sources{
		Link: fakeLink{w}, Now: func() time.Time { return w.now },
		Gateways:    func() []lookup.HostAddr { return []lookup.HostAddr{{Addr: netip.MustParseAddr("192.0.2.254")}} },
		Unreachable: func(a lookup.Answer) bool { return a.Rcode == wire.ServFail && w.upstreamDown },
	}, &Snapshot{Policy: &c, Hosts: table, Default: fakeUpstream{w}, OwnAddrs: []lookup.HostAddr{
		{Addr: netip.MustParseAddr("192.0.2.1")}, {Addr: netip.MustParseAddr("fe80::1"), Link: linkIndex},
	}})
	return w
}

type fakeLink struct{ *world }

func (l fakeLink) Cached(mdns.Lookup) (mdns.Result, bool) { return mdns.Result{}, false }

func (l fakeLink) Lookup(_ context.Context, k mdns.Lookup) mdns.Result {
	l.asked = append(l.asked, "link:"+k.Name.Short())
	result := mdns.Result{Until: l.now.Add(96 * time.Second), Expires: l.now.Add(120 * time.Second)}
	if k.Name.First() == "busy" {
		result.Outcome = mdns.Busy
	}
	for _, r := range l.link {
		switch {
		case !r.Name.Equal(k.Name):
		case r.Type == k.Type || k.AnyFamily && r.Type.IsAddress():
			result.Outcome, result.Records = mdns.Answered, append(result.Records, mdns.Found{Record: r, Link: linkIndex})
		case r.Type == wire.TypeCNAME:
			result.Outcome, result.Records = mdns.Alias, []mdns.Found{{Record: r}}
		case result.Outcome == mdns.Miss:
			result.Outcome = mdns.NoData
		}
	}
	return result
}

func (l fakeLink) NameOf(addr netip.Addr) []mdns.Found {
	for _, r := range l.link {
		if a, _ := r.Addr(); a == addr {
			return []mdns.Found{{Record: wire.NewPointer(wire.ReverseName(addr), wire.TypePTR, r.TTL, r.Name)}}
		}
	}
	return nil
}

func (l fakeLink) Related([]mdns.Found) (found []mdns.Found) {
	for _, r := range l.link {
		if r.Type.IsAddress() {
			found = append(found, mdns.Found{Record: r})
		}
	}
	return found
}

type fakeUpstream struct{ *world }

func (u fakeUpstream) Cached(lookup.Request) (lookup.Answer, bool) { return lookup.Answer{}, false }

func (u fakeUpstream) Resolve(_ context.Context, req lookup.Request) lookup.Answer {
	u.asked = append(u.asked, "up:"+req.Question.Name.Short())
	answer := lookup.Answer{Rcode: wire.NXDomain}
	if u.upstreamDown || slices.Contains(u.failing, req.Question.Name.Short()+" "+req.Question.Type.String()) {
		return lookup.Answer{Rcode: wire.ServFail}
	}
	for _, r := range u.upstream {
		if r.Name.Equal(req.Question.Name) {
			answer.Rcode = wire.NoError
			if r.Type == req.Question.Type {
				answer.Answers = append(answer.Answers, r)
			}
		}
	}
	return answer
}

func request(question string) lookup.Request {
	name, typeText, _ := strings.Cut(question, " ")
	typ, _ := wire.ParseType(typeText)
	return lookup.Request{Question: wire.NewQuestion(wire.MustName(name), typ)}
}

// want checks the reply to "NAME TYPE", and who was asked for what.
func (w *world) want(question, reply, asked string) {
	w.Helper()
	w.asked = nil
	a := w.Resolve(w.Context(), request(question))
	got := strings.TrimSuffix(fmt.Sprint(a.Rcode, slices.Concat(a.Answers, a.Additional)), " []")
	if gotAsked := strings.Join(w.asked, " "); got != reply || gotAsked != asked {
		w.Errorf("%s:\n got %s, asking %q\nwant %s, asking %q", question, got, gotAsked, reply, asked)
	}
}

func search(domains ...string) (list []wire.Name) {
	for _, d := range domains {
		list = append(list, wire.MustName(d))
	}
	return list
}

const printer = "Printer.local. 120 A 192.0.2.9; Printer.local. 120 AAAA fe80::9"

func TestLinkAnswersAreShapedForUnicast(t *testing.T) {
	w := newWorld(t, policy.Config{}, printer+"; printer.local. 9 NSEC printer.local. A; www.example.com. 9 A 192.0.2.66; a._ipp._tcp.local. 4 SRV 0 0 631 printer.local.",
		"printer.local. 60 A 203.0.113.9; absent.local. 60 A 203.0.113.9")
	w.want("PRINTER.local A", "NOERROR [PRINTER.local. 10 A 192.0.2.9]", "link:PRINTER.local")
	w.want("printer.local AAAA", "NOERROR", "link:printer.local")
	w.want("printer.local NSEC", "NOERROR", "link:printer.local")
	w.want("printer.local.arpa A", "NOERROR [printer.local.arpa. 10 A 192.0.2.9]", "link:printer.local")
	w.want("absent.local A", "NXDOMAIN", "link:absent.local")
	w.want("_absent._tcp.local PTR", "NOERROR", "link:_absent._tcp.local")
	w.want("a._ipp._tcp.local SRV", "NOERROR [a._ipp._tcp.local. 4 SRV 0 0 631 printer.local. Printer.local. 10 A 192.0.2.9]", "link:a._ipp._tcp.local")
	w.want("www.example.com A", "NXDOMAIN", "up:www.example.com")
	w.want("busy.local A", "SERVFAIL", "link:busy.local")
	w.want("local SOA", "NOERROR", "")
}

func TestOwnNames(t *testing.T) {
	w := newWorld(t, policy.Config{}, "", "")
	w.want("localhost A", "NOERROR [localhost. 0 A 127.0.0.1]", "")
	w.want("1.0.0.127.in-addr.arpa PTR", "NOERROR [1.0.0.127.in-addr.arpa. 0 PTR localhost.]", "")
	w.want("box.local ANY", "NOERROR [box.local. 0 A 192.0.2.1]", "")
	w.want("_gateway A", "NOERROR [_gateway. 0 A 192.0.2.254]", "")
	w.want("pinned.example AAAA", "NOERROR", "")
	w.want("pinned.example MX", "NOERROR", "up:pinned.example")
	w.want("50.2.0.192.in-addr.arpa PTR", "NOERROR [50.2.0.192.in-addr.arpa. 0 PTR pinned.example.]", "")
}

func TestAliasesAreFollowedThroughThePolicy(t *testing.T) {
	chain := ""
	for i := range 20 {
		chain += fmt.Sprintf(";c%d.local. 9 CNAME c%d.local.", i, i+1)
	}
	w := newWorld(t, policy.Config{}, printer+chain+`; git.box.local. 120 CNAME printer.local.; a.local. 9 CNAME b.local.; b.local. 9 CNAME A.local.;
		out.local. 9 CNAME www.example.com.; www.example.com. 9 A 192.0.2.66`, "www.example.com. 60 A 203.0.113.1")
	w.want("git.box.local A", "NOERROR [git.box.local. 10 CNAME printer.local. printer.local. 10 A 192.0.2.9]", "link:git.box.local link:printer.local")
	w.want("out.local A", "NOERROR [out.local. 9 CNAME www.example.com. www.example.com. 60 A 203.0.113.1]", "link:out.local up:www.example.com")
	w.want("a.local A", "SERVFAIL", "link:a.local link:b.local")
	if a := w.Resolve(t.Context(), request("c0.local A")); a.Rcode != wire.ServFail {
		t.Errorf("a chain of 20 gave %s", a.Rcode)
	}
}

func TestSearchList(t *testing.T) {
	w := newWorld(t, policy.Config{Search: search("corp.example", "local")}, printer, "wiki.corp.example. 60 A 203.0.113.1; nas. 60 A 203.0.113.2")
	w.want("wiki A", "NOERROR [wiki. 60 CNAME wiki.corp.example. wiki.corp.example. 60 A 203.0.113.1]", "up:wiki.corp.example")
	w.want("wiki AAAA", "NOERROR [wiki. 0 CNAME wiki.corp.example.]", "up:wiki.corp.example up:wiki.corp.example")
	w.want("printer A", "NOERROR [printer. 10 CNAME printer.local. printer.local. 10 A 192.0.2.9]", "up:printer.corp.example link:printer.local")
	w.want("nas A", "NOERROR [nas. 60 A 203.0.113.2]", "up:nas.corp.example link:nas.local up:nas")
	w.want("absent A", "NXDOMAIN", "up:absent.corp.example link:absent.local up:absent")
	w.want("www.example.com.local A", "NXDOMAIN", "")
	w.upstreamDown = true
	w.want("printer A", "NOERROR [printer. 10 CNAME printer.local. printer.local. 10 A 192.0.2.9]", "up:printer.corp.example link:printer.local")
	w.want("absent A", "SERVFAIL", "up:absent.corp.example link:absent.local up:absent")

	w = newWorld(t, policy.Config{SingleLabel: policy.SingleLabelNone}, "", "nas. 60 A 203.0.113.2")
	w.want("nas A", "NXDOMAIN", "")
}

func TestLibcRetryDoesNotLeak(t *testing.T) {
	w := newWorld(t, policy.Config{Search: search("example.com")}, printer+"; scoped.local. 9 AAAA fe80::5", "")
	for _, question := range []string{"absent.local A", "printer.local MX", "busy.local A"} {
		w.Resolve(t.Context(), request(question))
		w.want(strings.Replace(question, " ", ".example.com ", 1), "NXDOMAIN", "")
	}
	w.Trace(t.Context(), wire.MustName("scoped.local"), 0)
	w.want("scoped.local.example.com A", "NXDOMAIN", "")
	w.want("other.local.example.com A", "NXDOMAIN", "up:other.local.example.com")
	w.now = w.now.Add(mdns.MissMemory)
	w.want("absent.local.example.com A", "NXDOMAIN", "up:absent.local.example.com")
	w.Resolve(t.Context(), request("absent.local A"))
	w.ForgetFailures()
	w.want("absent.local.example.com A", "NXDOMAIN", "up:absent.local.example.com")
}

func TestFallbacks(t *testing.T) {
	c := policy.Config{UnicastFallback: true, GlobalFallback: true, Subnets: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}}
	w := newWorld(t, c, printer+"; nas.example. 9 A 192.0.2.8", "tv.local. 60 A 203.0.113.1; printer.local. 60 A 203.0.113.2; 8.2.0.192.in-addr.arpa. 60 PTR nas.lan.")
	w.want("printer.local A", "NOERROR [printer.local. 10 A 192.0.2.9]", "link:printer.local")
	w.want("printer.local MX", "NOERROR", "link:printer.local")
	w.want("tv.local A", "NOERROR [tv.local. 60 A 203.0.113.1]", "link:tv.local up:tv.local")
	w.want("busy.local A", "SERVFAIL", "link:busy.local")
	w.want("nas.example A", "NXDOMAIN", "up:nas.example")
	w.want("8.2.0.192.in-addr.arpa PTR", "NOERROR [8.2.0.192.in-addr.arpa. 60 PTR nas.lan.]", "up:8.2.0.192.in-addr.arpa")
	w.want("9.2.0.192.in-addr.arpa PTR", "NOERROR [9.2.0.192.in-addr.arpa. 10 PTR Printer.local.]", "up:9.2.0.192.in-addr.arpa")
	w.want("7.2.0.192.in-addr.arpa PTR", "NXDOMAIN", "up:7.2.0.192.in-addr.arpa")
	w.upstreamDown = true
	w.want("tv.local A", "NXDOMAIN", "link:tv.local up:tv.local")
	w.want("nas.example A", "NOERROR [nas.example. 9 A 192.0.2.8]", "up:nas.example link:nas.example")
	w.want("www.example A", "SERVFAIL", "up:www.example link:www.example")
}

func TestMulticastOffSendsNothing(t *testing.T) {
	w := newWorld(t, policy.Config{NoMulticast: true}, printer, "")
	w.want("printer.local A", "NXDOMAIN", "")
	w.want("_ipp._tcp.local PTR", "NOERROR", "")
}

func TestHostLookups(t *testing.T) {
	c := policy.Config{Search: search("corp.local"), UnicastFallback: true, Subnets: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}}
	w := newWorld(t, c, printer+"; plug.local. 3 A 169.254.0.8; a.b.local. 9 CNAME plug.local.", "tv.local. 60 A 203.0.113.1; tv.local. 60 AAAA 2001:db8::1")
	statuses := []string{"declined", "found", "not found", "no data", "try again"}
	show := func(h lookup.Host) string {
		return strings.TrimSuffix(fmt.Sprintln(statuses[h.Status], h.Name, h.Addrs, h.TTL), " . [] 0\n")
	}
	for req, want := range map[lookup.HostRequest]string{
		{Name: wire.MustName("printer.local")}:                      "found printer.local. [{192.0.2.9 7} {fe80::9 7}] 10\n",
		{Name: wire.MustName("printer.local"), Family: lookup.IPv6}: "found printer.local. [{fe80::9 7}] 10\n",
		{Name: wire.MustName("box.local")}:                          "found box.local. [{192.0.2.1 0}] 0\n",
		{Name: wire.MustName("a.b.local")}:                          "found plug.local. [{169.254.0.8 7}] 3\n",
		{Name: wire.MustName("tv.local"), Minimal: true}:            "found tv.local. [{203.0.113.1 0} {2001:db8::1 0}] 60\n",
		{Name: wire.MustName("a.b.local"), Minimal: true}:           "declined",
		{Name: wire.MustName("corp.local")}:                         "declined",
		{Name: wire.MustName("plug.local"), Family: lookup.IPv6}:    "no data",
		{Name: wire.MustName("absent.local")}:                       "not found",
		{Name: wire.MustName("busy.local")}:                         "try again",
	} {
		if got := show(w.Host(t.Context(), req)); got != want {
			t.Errorf("%+v: %q, want %q", req, got, want)
		}
	}
	for addr, want := range map[string]string{
		"169.254.0.8": "found plug.local. [] 3\n", "169.254.0.9": "not found", "192.0.2.9": "found Printer.local. [] 10\n", "192.0.2.7": "declined", "203.0.113.5": "declined",
	} {
		if got := show(w.Address(t.Context(), lookup.AddressRequest{Addr: netip.MustParseAddr(addr)})); got != want {
			t.Errorf("%s: %q, want %q", addr, got, want)
		}
	}
}

func TestCachedNeverWaits(t *testing.T) {
	w := newWorld(t, policy.Config{Search: search("local")}, printer, "")
	for question, want := range map[string]bool{"printer.local A": false, "printer A": false, "example.com A": false, "localhost A": true, "_gateway A": false} {
		if _, ok := w.Cached(request(question)); ok != want || len(w.asked) > 0 {
			t.Errorf("%s: answered %t, asking %q", question, ok, w.asked)
		}
	}
}

func TestLeasesEndWithTheSnapshotAndUnderObservation(t *testing.T) {
	w := newWorld(t, policy.Config{}, "", "")
	valid := func(a lookup.Answer) bool { return a.Lease.Valid(w.now) }
	before, _ := w.Cached(request("localhost A"))
	w.Publish(w.Snapshot())
	after, _ := w.Cached(request("localhost A"))
	if valid(before) || !valid(after) {
		t.Errorf("valid from before the snapshot: %t, after: %t", valid(before), valid(after))
	}
	var seen []string
	stop := w.Observe(func(e Event) { seen = append(seen, e.Request.Question.String()) })
	observed, _ := w.Cached(request("localhost AAAA"))
	stop()
	w.Cached(request("localhost MX"))
	if valid(after) || valid(observed) || !slices.Equal(seen, []string{"localhost. AAAA"}) {
		t.Errorf("valid: %t, %t; seen %q", valid(after), valid(observed), seen)
	}
}
