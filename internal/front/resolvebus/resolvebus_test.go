package resolvebus

import (
	"strings"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/front/varlink"
)

// tests/resolved compares the front with the real resolved. These are the cases that it cannot.

func TestNamesAreSpeltInASCII(t *testing.T) {
	for text, want := range map[string]string{
		"": ".", ".": ".", "WWW.example.": "WWW.example", `a\.b\\.local`: `a\.b\\.local`,
		"Büro 1.local": `B\195\188ro\0321.local`, `\000\027[.local`: `\000\027\091.local`,
	} {
		name, err := parseName("name", text)
		if got := nameText(name); err != nil || got != want {
			t.Errorf("%q: got %q, %v", text, got, err)
		}
		if again, _ := parseName("name", want); again != name {
			t.Errorf("%q reads back as %v", want, again)
		}
	}
	if got := octalEscaped("a=\"\x1b\xff\\"); got != `a=\042\033\377\134` {
		t.Errorf("got %s", got)
	}
}

func TestServiceNamesAreSplit(t *testing.T) {
	for name, want := range map[string]string{
		`Big\.One._ipp._tcp.local`: "Big.One|_ipp._tcp|local",
		"_x._ipp._tcp.local":       "_x|_ipp._tcp|local",
		"_sip._udp.example.org":    "|_sip._udp|example.org",
		"_sip._udp":                "|_sip._udp|.",
		"www.example":              "||www.example",
		"_._tcp.example":           "||_._tcp.example",
	} {
		instance, serviceType, domain := splitService(wire.MustName(name))
		if got := strings.Join([]string{instance, serviceType, domain}, "|"); got != want {
			t.Errorf("%s: got %s", name, got)
		}
	}
}

func TestPackedRecordsAreReadByAnotherParser(t *testing.T) {
	for _, r := range dnstest.Records("a.example. 60 MX 10 a.example.", `a.example. 4000000 TXT "x" ""`, "a.example. 0 AAAA 2001:db8::1") {
		packed := packRecord(r)
		got, end, err := dns.UnpackRR(packed, 0)
		want, _ := dns.NewRR(r.String())
		if err != nil || end != len(packed) || got.String() != want.String() {
			t.Errorf("%v: got %v, %v", r, got, err)
		}
	}
}

func TestRepliesSayWhereTheyCameFrom(t *testing.T) {
	for _, c := range []struct {
		asked flags
		from  lookup.Provenance
		want  flags
	}{
		{0, lookup.Provenance{Source: lookup.FromUpstream, Private: true}, 1<<0 | 1<<18 | 1<<23},
		{0, lookup.Provenance{Source: lookup.FromLink, Cached: true}, 1<<3 | 1<<4 | 1<<20},
		{1<<0 | 1<<1, lookup.Provenance{Source: lookup.FromLLMNR}, 1<<1 | 1<<23},
		{1 << 3, lookup.Provenance{Source: lookup.FromLocal, Cached: true, Trusted: true, Private: true}, 1<<3 | 1<<9 | 1<<18 | 1<<19},
	} {
		if got := c.asked.reply(c.from); got != c.want {
			t.Errorf("%+v: got %#x", c, got)
		}
	}
}

// After any other error nss-resolve tells the program that the name does not exist.
func TestPassingFaultsMakeNSSTryAgain(t *testing.T) {
	const tryAgain = "NoNameServers QueryTimedOut MaxAttemptsReached NetworkDown"
	for _, fault := range []lookup.Fault{lookup.NoServers, lookup.NoReply, lookup.Busy} {
		name := forVarlink(&lookup.QueryError{Fault: fault}).Error()
		if !strings.Contains(tryAgain, strings.TrimPrefix(name, lookupInterface+".")) {
			t.Errorf("fault %d is %s", fault, name)
		}
	}
}

func TestEveryVarlinkMethodAndErrorIsDescribed(t *testing.T) {
	f := New(nil, "")
	for _, iface := range []varlink.Interface{f.lookupInterface(), f.monitorInterface()} {
		for name, method := range iface.Methods {
			if strings.Contains(iface.Description, "method "+name+"(") != (method != nil) {
				t.Errorf("the description of %s is wrong about %s", iface.Name, name)
			}
		}
	}
	for fault := lookup.BadRcode; fault <= lookup.NoService; fault++ {
		name := strings.TrimPrefix(forVarlink(&lookup.QueryError{Fault: fault}).Error(), lookupInterface+".")
		if !strings.Contains(lookupDescription, "error "+name+" (") {
			t.Errorf("%s is not described", name)
		}
	}
}
