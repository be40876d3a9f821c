package llmnr

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

// asker is a query for "pi" on a fake clock.
type asker struct {
	testing.TB
	query
	at      time.Duration
	next    time.Time
	packets []sent
	// ended describes each outcome, with the time at which it came.
	ended [2]string
}

func newAsker(t testing.TB, links ...inet.Link) *asker {
	a := &asker{TB: t, query: query{name: pi, links: links, ids: [2]uint16{7, 7}}}
	a.collect()
	return a
}

func (a *asker) collect() {
	var packets []inet.Outgoing
	packets, a.next = a.advance(start.Add(a.at))
	for _, p := range packets {
		a.packets = append(a.packets, unpack(a, p, a.at))
	}
	for i, o := range a.outcomes {
		if o == nil || a.ended[i] != "" {
			continue
		}
		words := []string{map[bool]string{true: "found", false: "miss"}[o.exists]}
		for _, r := range o.records {
			words = append(words, r.DataString())
		}
		a.ended[i] = fmt.Sprintf("%s at %s for %s", strings.Join(words, " "), a.at, o.life)
	}
}

func (a *asker) until(at time.Duration) {
	for !a.next.IsZero() && !a.next.After(start.Add(at)) {
		a.at = a.next.Sub(start)
		a.collect()
	}
	a.at = at
}

func (a *asker) deliver(ifIndex int, from netip.AddrPort, data []byte) {
	if p, ok := parseDatagram(inet.Datagram{Link: ifIndex, Source: from, Data: data}); ok && !a.next.IsZero() {
		a.receive(start.Add(a.at), p)
		a.collect()
	}
}

// A response is a neighbour's, at a time. An SOA among its records is the authority.
type response struct {
	at          time.Duration
	from, flags string
	t           uint16
	records     []string
}

func v4(at time.Duration, from, flags string, addrs ...string) response {
	r := response{at, from, flags, dns.TypeA, nil}
	for _, a := range addrs {
		r.records = append(r.records, "pi. 30 A "+a)
	}
	return r
}

func v6(at time.Duration, from string, records ...string) response {
	return response{at, from, "", dns.TypeAAAA, records}
}

func (a *asker) play(responses ...response) {
	for _, r := range responses {
		a.until(r.at)
		m := replyTo(question("pi.", r.t), r.flags, r.records...)
		if len(m.Answer) > 0 && m.Answer[0].Header().Rrtype == dns.TypeSOA {
			m.Answer, m.Ns = nil, m.Answer
		}
		ifIndex := 1
		if strings.HasPrefix(r.from, "198.") {
			ifIndex = 2
		}
		a.deliver(ifIndex, netip.AddrPortFrom(addr(r.from), port), lab.Pack(m))
	}
	a.until(time.Minute)
}

const (
	missed = "miss at 750ms for 5s"
	soa    = "pi. 20 SOA pi. . 0 0 0 0 10"
)

var eth1 = newLink(2, "198.51.100.5/24")

func TestMissIsAskedThreeTimesOnEachLink(t *testing.T) {
	t.Parallel()
	a := newAsker(t, eth0, eth1)
	a.play()
	times := map[string][]time.Duration{}
	for _, p := range a.packets {
		key := fmt.Sprint(p.Link, " ", p.From, " ", p.To, " ", dns.Type(p.Question[0].Qtype), describe(p.Msg))
		times[key] = append(times[key], p.at)
	}
	want := map[string][]time.Duration{}
	for _, path := range []string{"1 192.0.2.5 224.0.0.252:5355", "1 fe80::5 [ff02::1:3]:5355", "2 198.51.100.5 224.0.0.252:5355"} {
		for _, t := range []string{" A", " AAAA"} {
			want[path+t] = []time.Duration{0, 250 * ms, 500 * ms}
		}
	}
	dnstest.Equal(t, "queries", times, want)
	dnstest.Equal(t, "outcomes", a.ended, [2]string{missed, missed})
}

func TestQuerierTakesOnlyWhatAnswersItsQuestion(t *testing.T) {
	t.Parallel()
	const good, empty = "found 192.0.2.1 at 0s for 30s", "found at 0s for 0s"
	for why, tc := range map[string]struct {
		spoil func(*dns.Msg)
		from  string
		want  string
	}{
		"good":           {want: good},
		"Z":              {spoil: func(m *dns.Msg) { m.Zero, m.RecursionAvailable = true, true }, want: good},
		"EDNS":           {spoil: func(m *dns.Msg) { m.SetEdns0(1232, false) }, want: good},
		"tentative":      {spoil: func(m *dns.Msg) { m.RecursionDesired = true }, want: missed},
		"another ID":     {spoil: func(m *dns.Msg) { m.Id++ }, want: missed},
		"rcode":          {spoil: func(m *dns.Msg) { m.Rcode = dns.RcodeServerFailure }, want: missed},
		"extended rcode": {spoil: func(m *dns.Msg) { m.SetEdns0(1232, false).Rcode = dns.RcodeBadVers }, want: missed},
		"no question":    {spoil: func(m *dns.Msg) { m.Question = nil }, want: missed},
		"two questions":  {spoil: func(m *dns.Msg) { m.Question = append(m.Question, m.Question...) }, want: missed},
		"off the link":   {from: "203.0.113.1:5355", want: missed},
		"another port":   {from: "192.0.2.1:53", want: missed},
		"another name":   {spoil: func(m *dns.Msg) { m.Answer[0].Header().Name = "www.example.com." }, want: empty},
		"other sections": {spoil: func(m *dns.Msg) { m.Answer, m.Ns, m.Extra = nil, m.Answer, m.Answer }, want: empty},
		"loopback":       {spoil: func(m *dns.Msg) { m.Answer = dnstest.RRs("pi. 30 A 127.0.0.1") }, want: "found at 0s for 30s"},
	} {
		a, m := newAsker(t, eth0), replyTo(question("pi.", dns.TypeA), "", "pi. 86400 A 192.0.2.1")
		if tc.spoil != nil {
			tc.spoil(m)
		}
		if tc.from == "" {
			tc.from = "192.0.2.1:5355"
		}
		a.deliver(1, netip.MustParseAddrPort(tc.from), lab.Pack(m))
		a.play()
		dnstest.Equal(t, why, a.ended[0], tc.want)
	}
}

func TestWhichRepliesMakeTheAnswer(t *testing.T) {
	t.Parallel()
	const silent = "found at 120ms for 5s"
	for why, tc := range map[string]struct {
		responses []response
		want      [2]string
	}{
		"the first unique one, in its order": {
			[]response{v4(0, "192.0.2.1", "", "192.0.2.9", "192.0.2.1"), v4(ms, "192.0.2.2", "", "192.0.2.2"), v6(2*ms, "192.0.2.2", "pi. 30 AAAA 2001:db8::2")},
			[2]string{"found 192.0.2.9 192.0.2.1 at 0s for 30s", silent},
		},
		"all with C, each address once": {
			[]response{v4(0, "192.0.2.1", "C", "192.0.2.1"), v4(ms, "fe80::1", "C", "192.0.2.1"), v4(190*ms, "192.0.2.2", "C", "192.0.2.2")},
			[2]string{"found 192.0.2.1 192.0.2.2 at 200ms for 30s", "found at 200ms for 5s"},
		},
		"only those with C": {
			[]response{v4(0, "192.0.2.1", "C", "192.0.2.1"), v4(ms, "192.0.2.2", "", "192.0.2.2")},
			[2]string{"found 192.0.2.1 at 200ms for 30s", "found at 200ms for 5s"},
		},
		"those of one link": {
			[]response{v4(0, "192.0.2.1", "", "192.0.2.1"), v6(ms, "198.51.100.1", "pi. 30 AAAA 2001:db8:2::1")},
			[2]string{"found 192.0.2.1 at 0s for 30s", silent},
		},
		"each type over its own family": {
			[]response{v6(0, "192.0.2.1", soa), v4(ms, "fe80::1", ""), v4(2*ms, "192.0.2.1", "", "192.0.2.1"), v6(3*ms, "fe80::1", "pi. 7 AAAA fe80::1", "pi. 9 AAAA 2001:db8::1")},
			[2]string{"found 192.0.2.1 at 2ms for 30s", "found 2001:db8::1 at 3ms for 7s"},
		},
		"an empty one is kept by its SOA, or not at all": {
			[]response{v4(0, "192.0.2.1", ""), v6(ms, "fe80::1", soa)},
			[2]string{"found at 0s for 0s", "found at 1ms for 10s"},
		},
		"an empty one over the other family, in the end": {
			[]response{v4(0, "192.0.2.1", "", "192.0.2.1"), v6(ms, "192.0.2.1", soa)},
			[2]string{"found 192.0.2.1 at 0s for 30s", "found at 120ms for 10s"},
		},
		"one to the last query": {
			[]response{v4(700*ms, "192.0.2.1", "", "192.0.2.1")},
			[2]string{"found 192.0.2.1 at 700ms for 30s", "found at 820ms for 5s"},
		},
	} {
		a := newAsker(t, eth0, eth1)
		a.play(tc.responses...)
		dnstest.Equal(t, why, a.ended, tc.want)
	}
}

func TestWhichRepliesAreAConflict(t *testing.T) {
	t.Parallel()
	one := func(flags string) response { return v4(0, "192.0.2.1", flags, "192.0.2.1") }
	two := func(from, flags string) response { return v4(190*ms, from, flags, "192.0.2.2") }
	const both = " A C additional[pi. 30 A 192.0.2.1] additional[pi. 30 A 192.0.2.2]"
	overIPv4 := []string{"224.0.0.252:5355" + both}
	for why, tc := range map[string]struct {
		responses []response
		want      []string
	}{
		"neither has C":             {[]response{one(""), two("192.0.2.2", "")}, overIPv4},
		"the first has C":           {[]response{one("C"), two("192.0.2.2", "")}, overIPv4},
		"the second has C":          {[]response{one(""), two("192.0.2.2", "C")}, overIPv4},
		"three, told once":          {[]response{one(""), two("192.0.2.2", ""), two("192.0.2.3", "")}, overIPv4},
		"both are empty":            {[]response{v4(0, "fe80::1", ""), v4(0, "fe80::2", "")}, []string{"[ff02::1:3]:5355 A C"}},
		"two hosts, a family each":  {[]response{one(""), two("fe80::2", "")}, []string{overIPv4[0], "[ff02::1:3]:5355" + both}},
		"both have C":               {[]response{one("C"), two("192.0.2.2", "C")}, nil},
		"a duplicate":               {[]response{one(""), one("")}, nil},
		"a tentative one":           {[]response{one(""), two("192.0.2.2", "T")}, nil},
		"another link":              {[]response{one(""), two("198.51.100.2", "")}, nil},
		"one host in both families": {[]response{one(""), v4(0, "fe80::1", "", "192.0.2.1")}, nil},
		"or empty in the other":     {[]response{one(""), v4(0, "fe80::1", "")}, nil},
	} {
		a := newAsker(t, eth0, eth1)
		a.packets = nil
		a.play(tc.responses...)
		var got []string
		for _, p := range a.packets {
			got = append(got, fmt.Sprint(p.To, " ", dns.Type(p.Question[0].Qtype), " ", describe(p.Msg)))
		}
		dnstest.Equal(t, why, got, tc.want)
	}
}

func TestCrowdOfLargeRepliesIsBounded(t *testing.T) {
	t.Parallel()
	a := newAsker(t, eth0)
	a.packets = nil
	var crowd []response
	for host := range 100 {
		r := response{from: fmt.Sprintf("fe80::1:%d", host), t: dns.TypeAAAA, flags: map[bool]string{true: "C"}[host != 1]}
		for i := range 40 {
			r.records = append(r.records, fmt.Sprintf("pi. 30 AAAA 2001:db8::%d:%d", host, i))
		}
		crowd = append(crowd, r)
	}
	a.play(crowd...)
	dnstest.Equal(t, "addresses, replies kept, notices", []int{len(a.outcomes[1].records), len(a.replies[1]), len(a.packets)}, []int{maxAddrs, maxKept, 1})
	dnstest.Equal(t, "records in the notice", len(a.packets[0].Extra), 2*maxDisputed)
}

func TestQuerierIsBounded(t *testing.T) {
	t.Parallel()
	key := keyOf(wire.NewQuestion(pi, wire.TypeA), 0)
	q := Querier{links: []inet.Link{eth0}, queries: maxQueries}
	if a := q.Resolve(t.Context(), lookup.Request{Question: key.Question}); a.Rcode != wire.ServFail {
		t.Errorf("past the bound: %s", a.Rcode)
	}
	q.cache = map[cacheKey]*entry{key: newEntry()}
	for i := range 2 * maxCached {
		q.makeRoomLocked()
		e := newEntry()
		e.complete(clock.Now(), &outcome{exists: true, life: time.Hour})
		q.cache[keyOf(wire.NewQuestion(wire.MustName(fmt.Sprint(i)), wire.TypeA), 0)] = e
	}
	if len(q.cache) > maxCached || q.cache[key] == nil {
		t.Errorf("%d entries; the one being sought is kept: %v", len(q.cache), q.cache[key] != nil)
	}
}
