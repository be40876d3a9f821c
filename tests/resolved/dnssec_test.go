package resolved

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/dnssec/zones"
	"dotlocal/tests/lab"
)

func (l *laptop) varlinkFailure(name string) string {
	reply := l.varlink("ResolveHostname", `"family":2,"name":`+quote(name))
	return fmt.Sprint(reply.Error, reply.Parameters)
}

func TestValidationAgreesWithResolved(t *testing.T) {
	n := newNetwork(t)
	signed := lab.NewHost(t, "signed", n.lan)
	const records, day = "www 60 A 192.0.2.80\nalias 60 CNAME www.plain.example.", 24 * time.Hour
	tree := zones.Sign(t, signed, zones.Zone{Name: "example."}, zones.Zone{Name: "good.example.", Records: records},
		zones.Zone{Name: "plain.example.", Records: records, Unsigned: true},
		zones.Zone{Name: "bad.example.", Records: records, Damage: zones.Spoil("www.bad.example.", dns.TypeA)},
		zones.Zone{Name: "old.example.", Records: records, From: -60 * day, Until: -30 * day})
	tree.Serve(signed)
	// resolved takes a DS record only without a TTL.
	const anchorPath = "/etc/dnssec-trust-anchors.d/root.positive"
	anchor := ". IN DS " + strings.Join(strings.Fields(tree.Anchor)[4:], " ") + "\n"
	theirs, ours := n.newLaptop(), n.newLaptop()
	theirs.WriteFile(anchorPath, anchor)
	ours.WriteFile(anchorPath, anchor)
	ours.bus = ours.StartBus()
	ours.startDaemon(resolvedOn + "[mdns]\nenabled = false\n[dnssec]\ntrust_anchors = ['" + anchorPath + "']\n")
	theirs.startResolved()
	p := &pair{t, theirs, ours, theirs.connect(), ours.connect()}
	p.call("SetLinkDNS", eth0, servers(signed.V4().String()))

	compare := func() {
		t.Helper()
		for _, name := range []string{"www.good", "absent.good", "alias.good", "www.plain", "www.bad", "www.old"} {
			for _, flags := range []uint64{noFlags, noValidate} {
				p.fresh("ResolveHostname", anyLink, name+".example", inet, flags)
			}
			p.fresh("ResolveRecord", anyLink, name+".example", uint16(dns.ClassINET), dns.TypeA, noFlags)
		}
		for _, property := range []string{"DNSSEC", "DNSSECSupported"} {
			p.call(properties+".Get", manager, property)
			p.at(linkPath(eth0), properties+".Get", busName+".Link", property)
		}
	}
	for _, mode := range []string{"", "allow-downgrade", "yes"} {
		p.call("SetLinkDNSSEC", eth0, mode)
		compare()
	}
	for _, l := range []*laptop{theirs, ours} {
		wantText(t, l.resolvectl("query www.good.example"), "Data is authenticated: yes")
		wantText(t, l.Run("resolvectl", "query", "-4", "www.bad.example").Stderr, "DNSSEC validation")
		wantText(t, l.varlinkFailure("www.bad.example"), "io.systemd.Resolve.DNSSECValidationFailed", "result:invalid")
		wantText(t, l.varlinkFailure("www.old.example"), "result:signature-expired")
	}
	p.varlink("ResolveHostname", `"name":"www.good.example","family":2`)
	wantText(t, ours.varlinkFailure("www.old.example"), "extendedDNSErrorCode:7")

	ours.resolvectl("flush-caches")
	ours.resolvectl("reset-statistics")
	for _, name := range []string{"www.good", "www.good", "www.plain", "www.bad"} {
		ours.Ask(name+".example", dns.TypeA)
	}
	wantText(t, ours.resolvectl("statistics"), "Secure: 1 Insecure: 1 Bogus: 1 Indeterminate: 0")
	wantText(t, ours.varlink("Monitor.DumpStatistics", "").String(), "dnssec={bogus=1 indeterminate=0 insecure=1 secure=1}")

	p.call("SetLinkDNSSECNegativeTrustAnchors", eth0, []string{"bad.example", "good.example"})
	compare()

	// The router's server knows nothing of DNSSEC.
	ours.resolvectl("dns eth0 192.0.2.1")
	wantText(t, call(p.ourConn, managerPath, "ResolveHostname", anyLink, "www.example", inet, noFlags), "DnssecFailed")
	ours.resolvectl("dnssec eth0 allow-downgrade")
	wantText(t, ours.resolvectl("query www.example"), "192.0.2.80", "Data is authenticated: no")
	wantText(t, ours.resolvectl("status eth0"), "DNSSEC=allow-downgrade/unsupported")
	wantText(t, ours.Dotlocal("doctor").Stdout, "192.0.2.1 strips DNSSEC signatures", "sudo resolvectl dnssec 2 no")
}
