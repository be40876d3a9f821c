package operate

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/api"
	"dotlocal/internal/diag/explain"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/dnssec/zones"
	"dotlocal/tests/lab"
)

const (
	anchorPath = "/etc/dotlocal/root.key"
	validating = "[dnssec]\nvalidate = true\ntrust_anchors = [\"" + anchorPath + "\"]\n"
	day        = 24 * time.Hour
)

// serveSigned makes the router pass questions on to a signed tree, which the laptop
// trusts. strip has it leave out what DNSSEC adds.
func (h *home) serveSigned(strip bool, list ...zones.Zone) {
	server := lab.NewHost(h.t, "signed", h.lan)
	tree := zones.Sign(h.t, server, list...)
	tree.StartNSD(server)
	h.WriteFile(anchorPath, tree.Anchor)
	h.upstream.Handle(func(w dns.ResponseWriter, query *dns.Msg) {
		if opt := query.IsEdns0(); opt != nil && strip {
			opt.SetDo(false)
		}
		if reply, err := server.Exchange("tcp", fmt.Sprint("127.0.0.1:", zones.NSDPort), query); err == nil {
			reply.RecursionAvailable = true
			_ = w.WriteMsg(reply.Msg)
		}
	})
}

func signedRoot(root zones.Zone) func(*home) {
	root.Name = "."
	return func(h *home) { h.serveSigned(false, root) }
}

func stripping(h *home) { h.serveSigned(true) }

// The clock cannot be changed for one host, so the signatures' dates are.
var dnssecCases = []doctorCase{
	{name: "validating", config: validating, before: signedRoot(zones.Zone{}), says: "DNSSEC validates through 192.0.2.2"},
	{
		name: "stripped signatures", config: validating, before: stripping, mend: signedRoot(zones.Zone{}),
		want: []string{"problem dnssec_stripped"}, says: "192.0.2.2 strips",
	},
	{name: "stripped signatures that nobody wants", before: stripping},
	{
		name: "a clock that was never set", config: validating, before: signedRoot(zones.Zone{From: 400 * day, Until: 430 * day}), mend: signedRoot(zones.Zone{}),
		want: []string{"warning clock_behind"}, says: "no answer is secure",
	},
	{
		name: "a clock that is ahead", config: validating, before: signedRoot(zones.Zone{From: -60 * day, Until: -30 * day}), mend: signedRoot(zones.Zone{}),
		want: []string{"problem clock_ahead"},
	},
	{
		name: "a spoilt root", config: validating, before: signedRoot(zones.Zone{Damage: zones.Spoil(".", dns.TypeDNSKEY)}), mend: signedRoot(zones.Zone{}),
		want: []string{"problem dnssec_bogus"},
	},
}

func TestVerdictsAreShownAndCounted(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	const www = "www A 192.0.2.80"
	h.serveSigned(false, zones.Zone{Name: "good.", Records: www}, zones.Zone{Name: "plain.", Records: www, Unsigned: true},
		zones.Zone{Name: "bad.", Records: www, Damage: zones.Spoil("bad.", dns.TypeDNSKEY)})
	h.start(validating + "[metrics]\nlisten = \"127.0.0.1:9153\"\n")

	h.expect(0, "query www.good A", "192.0.2.80", "DNSSEC: secure")
	h.expect(0, "query www.plain A", "DNSSEC: insecure (")
	h.expect(exitFailure, "query www.bad A", "SERVFAIL", "DNSSEC: bogus")
	status := h.status()
	counted, _ := api.DNSSECSection.Get(&status)
	dnstest.Equal(t, "verdicts", counted.Verdicts, api.Verdicts{Secure: 1, Insecure: 1, Bogus: 1})
	h.expect(0, "status", "1 secure, 1 insecure, 1 bogus, 0 indeterminate")
	dnstest.Contains(t, h.MustRun("curl", "-s", "--noproxy", "*", "http://127.0.0.1:9153/metrics"), `dotlocal_dnssec_verdicts_total{verdict="bogus"} 1`)

	chainOf := func(status int, name string) (steps []string) {
		report := decode[explain.Report](t, h.expect(status, "explain --json "+name))
		for _, s := range report.Sources[len(report.Sources)-1].Tries[0].Steps[0].DNSSEC.Chain {
			steps = append(steps, s.Name.String()+" "+s.Type.String()+" "+string(s.Verdict))
		}
		return steps
	}
	dnstest.Lines(t, "a cached chain", chainOf(0, "www.good A"), ". DNSKEY secure", "good. DS secure", "good. DNSKEY secure", "www.good. A secure")
	dnstest.Lines(t, "a broken chain", chainOf(exitFailure, "www.bad"), ". DNSKEY secure", "bad. DS secure", "bad. DNSKEY bogus")
	for line := range strings.Lines(h.expect(exitFailure, "explain www.bad", "breaks here")) {
		if strings.Contains(line, "breaks here") {
			dnstest.Contains(t, line, "bad. DNSKEY")
		}
	}
	h.expect(exitFailure, "explain absent.good", "not found", "DNSSEC: secure")
	dnstest.Equal(t, "both families", decode[api.QueryReply](t, h.expect(0, "query --json www.good")).DNSSEC.Verdict, lookup.Secure)
	if out := h.expect(0, "query localhost"); strings.Contains(out, "DNSSEC") {
		t.Errorf("a verdict on this machine's own name:\n%s", out)
	}

	h.serveSigned(true)
	lab.Eventually(t, "the server's fault in the status", func() bool {
		h.Dotlocal("query", "other.good")
		return strings.Contains(h.Dotlocal("status").Stdout, "192.0.2.2 strips signatures")
	})
}
