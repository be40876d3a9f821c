package resolve

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"testing"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/policy"
)

// validatingUpstream finds the failing questions bogus, those in unsigned
// insecure, and all others secure.
type validatingUpstream struct {
	fakeUpstream
	unsigned []string
}

func (u validatingUpstream) Resolve(ctx context.Context, req lookup.Request) lookup.Answer {
	a := u.fakeUpstream.Resolve(ctx, req)
	a.Source, a.Validation = lookup.FromUpstream, &lookup.Validation{Verdict: lookup.Secure}
	if a.Rcode == wire.ServFail {
		a.Validation.Verdict = lookup.Bogus
	} else if slices.Contains(u.unsigned, req.Question.Name.Short()+" "+req.Question.Type.String()) {
		a.Validation.Verdict = lookup.Insecure
	}
	a.Authentic = a.Validation.Is(lookup.Secure)
	return a
}

func (w *world) validate(unsigned ...string) *world {
	w.Snapshot().Default = validatingUpstream{fakeUpstream{w}, unsigned}
	return w
}

func TestNoOtherNameStandsInForABogusOne(t *testing.T) {
	w := newWorld(t, policy.Config{Search: search("a.example", "b.example")}, "",
		"db.a.example. 60 AAAA 2001:db8::1; db.b.example. 60 A 203.0.113.2; db. 60 A 203.0.113.3").validate()
	w.failing = []string{"db.a.example A"}
	w.want("db A", "SERVFAIL", "up:db.a.example")
	w.failing = []string{"db.a.example AAAA"}
	w.want("db A", "NOERROR [db. 0 CNAME db.a.example.]", "up:db.a.example up:db.a.example")

	w = newWorld(t, policy.Config{BareFirst: true, Search: search("b.example")}, "", "db.b.example. 60 A 203.0.113.2").validate()
	w.failing = []string{"db A"}
	w.want("db A", "SERVFAIL", "up:db")
}

func TestLinkDoesNotStandInForABogusAnswer(t *testing.T) {
	c := policy.Config{ReverseOnLink: true, Subnets: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}}
	w := newWorld(t, c, printer, "").validate()
	w.failing = []string{"9.2.0.192.in-addr.arpa PTR"}
	w.want("9.2.0.192.in-addr.arpa PTR", "SERVFAIL", "up:9.2.0.192.in-addr.arpa")
}

func TestHostNameResolvesWhenDNSHasABogusOne(t *testing.T) {
	w := newWorld(t, policy.Config{HostNames: search("mail"), Search: search("corp.example")}, "", "").validate()
	w.failing = []string{"mail.corp.example A"}
	w.want("mail A", "NOERROR [mail. 0 A 192.0.2.1]", "up:mail.corp.example")
}

func TestOnlyAWhollyValidatedAnswerIsAuthentic(t *testing.T) {
	w := newWorld(t, policy.Config{Search: search("example")}, "alias.local. 120 CNAME www.example.",
		"www.example. 60 A 203.0.113.1; half.example. 60 A 203.0.113.2; half.example. 60 AAAA 2001:db8::2").validate("half.example AAAA")
	for question, want := range map[string]bool{
		"www.example A": true, "absent.example A": true, "www A": false, "alias.local A": false, "pinned.example MX": false,
	} {
		dnstest.Equal(t, question, w.Resolve(t.Context(), request(question)).Authentic, want)
	}
	both, _, _ := w.Trace(t.Context(), wire.MustName("half.example"), 0)
	dnstest.Equal(t, "both families", both.Authentic || both.Validation.Is(lookup.Secure), false)

	for name, want := range map[string]bool{"www.example": true, "alias.local": false} {
		set, err := w.Query(t.Context(), QuerySources{}, lookup.Query{Name: wire.MustName(name), Type: wire.TypeA})
		if err != nil || set.Trusted != want {
			t.Errorf("%s: trusted %v (%v), want %v", name, set.Trusted, err, want)
		}
	}
}

func TestQueryTellsABogusAnswerFromAFailure(t *testing.T) {
	w := newWorld(t, policy.Config{}, "", "").validate()
	w.failing = []string{"www.example A"}
	_, err := w.Query(t.Context(), QuerySources{}, lookup.Query{Name: wire.MustName("www.example"), Type: wire.TypeA})
	if failure, ok := errors.AsType[*lookup.QueryError](err); !ok || failure.Fault != lookup.NotValid {
		t.Errorf("got %v", err)
	}
}
