package resolve

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

// scripted is an upstream with a reply for each "NAME TYPE", and else NXDOMAIN.
type scripted struct {
	replies map[string]lookup.Answer
	// pair, if set, holds each question until the other family's has come.
	pair *sync.WaitGroup
}

func (s *scripted) Cached(req lookup.Request) (lookup.Answer, bool) {
	a := s.replies[req.Question.Name.Short()+" "+req.Question.Type.String()]
	return a, a.Cached
}

func (s *scripted) Resolve(_ context.Context, req lookup.Request) lookup.Answer {
	if s.pair != nil {
		s.pair.Done()
		s.pair.Wait()
	}
	if a, _ := s.Cached(req); a.Source != "" {
		return a
	}
	return lookup.Answer{Rcode: wire.NXDomain, Source: lookup.FromUpstream}
}

func reply(records string) lookup.Answer {
	return lookup.Answer{Answers: parseRecords(records), Source: lookup.FromUpstream}
}

// query returns the records for "NAME TYPE" with their links, or the error.
func (w *world) query(question string, limits lookup.Limits) (string, lookup.Provenance) {
	q := request(question).Question
	set, err := w.Query(w.Context(), QuerySources{
		NoServers: func(a lookup.Answer) bool { return a.Error.Text == "none" },
		Reconfirm: func(_ context.Context, name wire.Name, _ wire.Type) { w.asked = append(w.asked, "again:"+name.Short()) },
	}, lookup.Query{Name: q.Name, Type: q.Type, Limits: limits})
	if failure, ok := errors.AsType[*lookup.QueryError](err); ok {
		return strings.ReplaceAll(failure.Error(), "'", ""), set.Provenance
	}
	var found []string
	for _, r := range set.Records {
		found = append(found, fmt.Sprint(r.Name.Short(), " ", r.DataString(), "%", r.Link))
	}
	return strings.Join(found, "; "), set.Provenance
}

func (w *world) script(s *scripted) {
	snapshot := *w.Snapshot()
	snapshot.Default = s
	w.Publish(&snapshot)
}

func TestLimitsNarrowThePolicy(t *testing.T) {
	const noServers, noSource = " has no server or link to ask", " is not known to the sources allowed"
	w := newWorld(t, policy.Config{Search: search("home.example"), UnicastFallback: true}, printer+"; loop.local. 9 CNAME loop.local.",
		"nas.home.example. 60 A 192.0.2.81; pinned.example. 60 A 192.0.2.82; printer.local. 60 A 192.0.2.83")
	for _, c := range []struct {
		question    string
		limits      lookup.Limits
		want, asked string
	}{
		{"printer.local", lookup.Limits{}, "printer.local 192.0.2.9%7; printer.local fe80::9%7", "link:printer.local"},
		{"printer.local A", lookup.Limits{NoCache: true}, "printer.local 192.0.2.9%7", "again:printer.local link:printer.local"},
		{"printer.local A", lookup.Limits{NoMDNS: true}, "printer.local 192.0.2.83%0", "up:printer.local"},
		{"printer.local A", lookup.Limits{NoMDNS: true, NoDNS: true}, "printer.local" + noServers, ""},
		{"printer.local A", lookup.Limits{NoNetwork: true}, "printer.local" + noSource, ""},
		{"absent._ipp._tcp.local SRV", lookup.Limits{NoDNS: true}, "absent._ipp._tcp.local not found", "link:absent._ipp._tcp.local"},
		{"loop.local A", lookup.Limits{}, "loop.local has aliases that loop, or were not to be followed (CNAME loop or overlong chain on the link)", "link:loop.local"},
		{"nas A", lookup.Limits{NoAliases: true}, "nas.home.example 192.0.2.81%0", "up:nas.home.example"},
		{"nas A", lookup.Limits{NoSearch: true}, "nas not found", "up:nas"},
		{"nas A", lookup.Limits{NoDNS: true}, "nas" + noServers, ""},
		{"pinned.example A", lookup.Limits{NoCache: true, NoNetwork: true}, "pinned.example 192.0.2.50%0", ""},
		{"pinned.example A", lookup.Limits{NoOwn: true}, "pinned.example 192.0.2.82%0", "up:pinned.example"},
		{"pinned.example AAAA", lookup.Limits{}, "pinned.example has no record of that type", ""},
		{"localhost A", lookup.Limits{NoOwn: true}, "localhost" + noServers, ""},
		{"_gateway A", lookup.Limits{NoNetwork: true}, "_gateway 192.0.2.254%0", ""},
		{"www.example A", lookup.Limits{NoCache: true, NoNetwork: true}, "www.example" + noSource, ""},
	} {
		w.asked = nil
		if got, _ := w.query(c.question, c.limits); got != c.want || strings.Join(w.asked, " ") != c.asked {
			t.Errorf("%s, %+v:\n got %s, asking %q\nwant %s, asking %q", c.question, c.limits, got, w.asked, c.want, c.asked)
		}
	}
}

func TestQueriesFollowAliasesAndNameFailures(t *testing.T) {
	w := newWorld(t, policy.Config{}, printer, "")
	local := func(code wire.ErrorCode, text string) lookup.Answer { return lookup.Failure(wire.ServFail, code, text) }
	w.script(&scripted{replies: map[string]lookup.Answer{
		"whole.example A": reply("stray.example. 9 A 192.0.2.66; end.example. 9 A 192.0.2.1; whole.example. 9 CNAME END.example."),
		"part.example A":  reply("part.example. 9 CNAME printer.local."),
		"ping.example A":  reply("ping.example. 9 CNAME pong.example."),
		"pong.example A":  reply("pong.example. 9 CNAME ping.example."),
		"lost.example A":  reply("lost.example. 9 CNAME absent.example."),
		"fails.example A": {Rcode: wire.Refused, Source: lookup.FromUpstream},
		"dead.example A":  local(wire.ErrorNoReachableAuthority, ""),
		"none.example A":  local(wire.ErrorNoReachableAuthority, "none"),
		"junk.example A":  local(wire.ErrorInvalidData, ""),
		"busy.example A":  local(wire.ErrorOther, ""),
	}})
	for name, want := range map[string]string{
		"whole": "end.example 192.0.2.1%0", "part": "printer.local 192.0.2.9%7", "ping": "ping.example has aliases that loop",
		"lost": "absent.example not found", "fails": "fails.example was answered with REFUSED", "dead": "dead.example got no reply",
		"none": "none.example has no server", "junk": "junk.example got a malformed reply", "busy": "busy.example cannot be looked up now",
	} {
		if got, _ := w.query(name+".example A", lookup.Limits{}); !strings.HasPrefix(got, want) {
			t.Errorf("%s: got %s, want %s", name, got, want)
		}
	}
}

func TestQueriesAskForBothFamiliesAtOnce(t *testing.T) {
	ipv4, ipv6 := reply("a.example. 9 A 192.0.2.1"), reply("a.example. 9 AAAA 2001:db8::1")
	ipv4.Link, ipv4.Encrypted, ipv4.Authentic, ipv6.Link = 2, true, true, 3
	failed, denied := lookup.Answer{Rcode: wire.ServFail, Source: lookup.FromUpstream}, lookup.Answer{}
	for want, replies := range map[string][2]lookup.Answer{
		"a.example 192.0.2.1%2; a.example 2001:db8::1%3": {ipv4, ipv6},
		"a.example 192.0.2.1%2 in private":               {ipv4, failed},
		"a.example 2001:db8::1%3":                        {denied, ipv6},
		"a.example not found":                            {denied, failed},
		"a.example was answered with SERVFAIL":           {reply(""), failed},
	} {
		w, pair := newWorld(t, policy.Config{}, "", ""), new(sync.WaitGroup)
		pair.Add(2)
		w.script(&scripted{map[string]lookup.Answer{"a.example A": replies[0], "a.example AAAA": replies[1]}, pair})
		late := time.AfterFunc(time.Minute, func() { panic("one family waited for the other") })
		got, from := w.query("a.example", lookup.Limits{})
		late.Stop()
		if from.Private {
			got += " in private"
		}
		if got != want || from.Trusted {
			t.Errorf("got %s, %+v; want %s", got, from, want)
		}
	}
}

func TestACachedFamilyIsGivenWithoutTheNetwork(t *testing.T) {
	w, cached := newWorld(t, policy.Config{}, "", ""), reply("a.example. 9 A 192.0.2.1")
	cached.Cached = true
	w.script(&scripted{replies: map[string]lookup.Answer{"a.example A": cached}})
	if got, from := w.query("a.example", lookup.Limits{NoNetwork: true}); got != "a.example 192.0.2.1%0" || !from.Cached {
		t.Errorf("got %s, %+v", got, from)
	}
}
