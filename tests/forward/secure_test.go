package forward_test

import (
	"crypto"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

// startTLS starts Unbound on port 853, and returns its certificate.
func startTLS(h *lab.Host) (unbound *lab.Process, certificate string) {
	c := dnstest.NewCertificate("dns.example")
	h.WriteFile("/run/tls/cert.pem", c.PEM)
	h.WriteFile("/run/tls/key.pem", c.KeyPEM)
	return h.StartUnbound(tlsConfig), c.PEM
}

const tlsConfig = `interface: 0.0.0.0@53
interface: 0.0.0.0@853
tls-service-key: /run/tls/key.pem
tls-service-pem: /run/tls/cert.pem
local-zone: example.com redirect
local-data: "example.com. A ` + wwwIP + `"`

func TestTLSReusesOneConnectionAndReconnects(t *testing.T) {
	laptop, server, _, lan := network(t)
	unbound, certificate := startTLS(server)
	laptop.WriteFile("/etc/dotlocal/ca.pem", certificate)
	laptop.StartDaemon(upstreams("tls://192.0.2.2#dns.example") + `ca_file = "/etc/dotlocal/ca.pem"`)
	wire := lan.Record()
	resolves(t, laptop, www, wwwIP)
	connections := func() string { return laptop.MustRun("ss", "-Htn", "state", "all", "dport = 853") }
	before := strings.Fields(connections())
	for i := range 20 {
		resolves(t, laptop, fmt.Sprintf("n%d.example.com", i), wwwIP)
	}
	const localAddress = 3
	if after := strings.Fields(connections()); len(after) != len(before) || after[localAddress] != before[localAddress] {
		t.Errorf("connections were %v and are %v", before, after)
	}
	unbound.Stop()
	server.StartUnbound(tlsConfig)
	lab.Eventually(t, "a new connection", func() bool { return address(laptop, "later.example.com") == wwwIP })
	if plain := wire.Packets().Asking("example.com"); len(plain) > 0 {
		t.Errorf("in the clear: %v", plain)
	}
}

func TestTLSIsVerifiedAgainstTheSystemsAuthorities(t *testing.T) {
	for name, c := range map[string]struct {
		trusted    bool
		name, want string
	}{
		"trusted":           {true, "dns.example", wwwIP},
		"for another name":  {true, "other.example", "not other.example"},
		"unknown authority": {false, "dns.example", "unknown authority"},
	} {
		t.Run(name, func(t *testing.T) {
			laptop, server, _, _ := network(t)
			if _, certificate := startTLS(server); c.trusted {
				laptop.WriteFile("/etc/ssl/certs/ca-certificates.crt", certificate)
			}
			laptop.StartDaemon(upstreams("tls://192.0.2.2#" + c.name))
			out := dig(laptop, www)
			dnstest.Contains(t, out, c.want)
			if c.want != wwwIP {
				dnstest.Contains(t, out, "SERVFAIL", "EDE: 22")
			}
		})
	}
}

// signedZone has www, and a name whose address was changed after signing.
func signedZone() (zone string, key *dns.DNSKEY) {
	key = &dns.DNSKEY{
		Hdr:   dns.RR_Header{Name: "example.com.", Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET, Ttl: 120},
		Flags: dns.ZONE | dns.SEP, Protocol: 3, Algorithm: dns.ECDSAP256SHA256,
	}
	private := dnstest.Must(key.Generate(256)).(crypto.Signer)
	now := uint32(time.Now().Unix())
	for _, rr := range append(lab.Records(
		"example.com. 300 SOA ns.example. admin.example. 1 3600 600 86400 300", "example.com. 300 NS ns.example.",
		"www.example.com. A "+wwwIP, "forged.example.com. A 203.0.113.1",
	), key) {
		sig := &dns.RRSIG{Algorithm: key.Algorithm, KeyTag: key.KeyTag(), SignerName: key.Hdr.Name, Inception: now - 3600, Expiration: now + 3600}
		sig.Hdr.Ttl = rr.Header().Ttl
		dnstest.Must(0, sig.Sign(private, []dns.RR{rr}))
		zone += sig.String() + "\n"
		if rr.Header().Rrtype != dns.TypeSOA {
			zone += rr.String() + "\n"
		}
	}
	return strings.Replace(zone, "203.0.113.1", "203.0.113.66", 1), key
}

func TestDNSSECPassesThroughFromAValidator(t *testing.T) {
	laptop, validator, authority, lan := network(t)
	zone, key := signedZone()
	authority.StartNSD(lab.Zones{"example.com": zone})
	validator.StartUnbound(fmt.Sprintf("interface: 0.0.0.0\nmodule-config: \"validator iterator\"\nede: yes\nval-log-level: 2\n"+
		"trust-anchor: \"%s\"\nstub-zone:\nname: example.com\nstub-addr: %s", key, authority.V4()))
	laptop.StartDaemon(upstreams(validator.V4()) + "trust_ad = true")

	for range 3 { // forwarded, cached and replayed
		reply := dnstest.Must(laptop.Exchange("udp", lab.StubAddress, lab.Question("WWW.Example.com", dns.TypeA).SetEdns0(1232, true)))
		if len(reply.Answer) != 2 || !reply.AuthenticatedData {
			t.Fatalf("want AD, an address and its signature: %v", reply.Msg)
		}
		if err := reply.Answer[1].(*dns.RRSIG).Verify(key, reply.Answer[:1]); err != nil {
			t.Errorf("%v: %v", err, reply.Msg)
		}
	}
	dnstest.Contains(t, dig(laptop, www), "flags: qr rd ra ad;", "ANSWER: 1,")
	dnstest.Contains(t, dig(laptop, "forged.example.com"), "SERVFAIL", "EDE: 6")
	dnstest.Contains(t, dig(laptop, "+cd", "forged.example.com"), "203.0.113.66", "flags: qr rd ra cd;")
	dnstest.Contains(t, dig(laptop, "forged.example.com"), "SERVFAIL")

	wary := lab.NewHost(t, "wary", lan)
	wary.StartDaemon(upstreams(validator.V4()))
	dnstest.Contains(t, dig(wary, "+dnssec", www), "flags: qr rd ra;", "RRSIG")
}
