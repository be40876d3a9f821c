package resolve

import (
	"testing"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

func TestHostNameComesFromDNSWhereItIsKnown(t *testing.T) {
	c := policy.Config{HostNames: search("mail", "mail.corp.example"), Search: search("corp.example")}
	w := newWorld(t, c, "", "mail.corp.example. 60 A 203.0.113.25")
	w.want("mail.corp.example A", "NOERROR [mail.corp.example. 60 A 203.0.113.25]", "up:mail.corp.example")
	w.want("mail A", "NOERROR [mail. 60 CNAME mail.corp.example. mail.corp.example. 60 A 203.0.113.25]", "up:mail.corp.example")

	// An interface's IPv4 address does not join the IPv6 address that DNS has.
	w.upstream = parseRecords("mail.corp.example. 60 AAAA 2001:db8::25")
	w.want("mail.corp.example A", "NOERROR", "up:mail.corp.example up:mail.corp.example")

	const own = "NOERROR [mail.corp.example. 0 A 192.0.2.1]"
	for _, known := range []string{"", "mail.corp.example. 60 MX 1 mx.example."} {
		w.upstream = parseRecords(known)
		w.want("mail.corp.example A", own, "up:mail.corp.example up:mail.corp.example")
	}
	w.upstreamDown = true
	w.want("mail.corp.example A", own, "up:mail.corp.example")
}

func TestBareLabelComesFirstUnderNdotsZero(t *testing.T) {
	c := policy.Config{BareFirst: true, HostNames: search("app"), Search: search("corp.example")}
	w := newWorld(t, c, "", "db. 60 A 203.0.113.1; db.corp.example. 60 A 203.0.113.2; app.corp.example. 60 A 203.0.113.3")
	w.want("db A", "NOERROR [db. 60 A 203.0.113.1]", "up:db")
	w.want("db AAAA", "NOERROR", "up:db up:db")
	w.want("app A", "NOERROR [app. 60 CNAME app.corp.example. app.corp.example. 60 A 203.0.113.3]", "up:app up:app.corp.example")
	w.failing = []string{"web.corp.example A"}
	w.want("web A", "SERVFAIL", "up:web up:web.corp.example")
}

// Some servers deny every name by an empty answer (RFC 9824).
func TestSearchGoesPastANameWithoutAddresses(t *testing.T) {
	w := newWorld(t, policy.Config{Search: search("corp.example")}, "", `nas.corp.example. 60 TXT ""; nas. 60 A 203.0.113.1; mx.corp.example. 60 TXT ""`)
	w.want("nas A", "NOERROR [nas. 60 A 203.0.113.1]", "up:nas.corp.example up:nas.corp.example up:nas")
	w.want("mx A", "NOERROR [mx. 0 CNAME mx.corp.example.]", "up:mx.corp.example up:mx.corp.example up:mx")
}

func TestLibcsWayThroughTheSearchListIsNotRepeated(t *testing.T) {
	w := newWorld(t, policy.Config{Search: search("corp.example")}, "", "nas. 60 A 203.0.113.1")
	w.want("nas.corp.example A", "NXDOMAIN", "up:nas.corp.example")
	w.want("nas A", "NOERROR [nas. 60 A 203.0.113.1]", "up:nas")
	w.now = w.now.Add(searchMemory)
	w.want("nas A", "NOERROR [nas. 60 A 203.0.113.1]", "up:nas.corp.example up:nas")

	w.want("new.corp.example A", "NXDOMAIN", "up:new.corp.example")
	w.upstream = parseRecords("new.corp.example. 60 A 203.0.113.2")
	w.want("new A", "NOERROR [new. 60 CNAME new.corp.example. new.corp.example. 60 A 203.0.113.2]", "up:new up:new.corp.example")
}

func TestFailureIsNeverReportedAsAbsence(t *testing.T) {
	allow, err := policy.ParseAllow("mdns.allow", ".local\n.lan")
	if err != nil {
		t.Fatal(err)
	}
	w := newWorld(t, policy.Config{UnicastFallback: true, Allow: allow}, "",
		"six.lan. 60 AAAA 2001:db8::1; four.lan. 60 A 203.0.113.1; both.lan. 60 AAAA 2001:db8::2; six.local. 60 AAAA 2001:db8::1")
	w.failing = []string{"six.lan AAAA", "four.lan AAAA", "both.lan A", "none.lan A", "none.lan AAAA", "six.local AAAA"}
	for name, want := range map[string]lookup.Status{
		"six.lan": lookup.TryAgain, "none.lan": lookup.TryAgain, "six.local": lookup.TryAgain,
		"four.lan": lookup.Found, "both.lan": lookup.Found, "absent.lan": lookup.NotFound,
	} {
		if got := w.Host(t.Context(), lookup.HostRequest{Name: wire.MustName(name)}).Status; got != want {
			t.Errorf("%s: status %d, want %d", name, got, want)
		}
	}
}
