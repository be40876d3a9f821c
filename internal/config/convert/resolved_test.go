package convert

import (
	"fmt"
	"strings"
	"testing"

	"dotlocal/internal/config"
)

var replacesResolved = of("bus.resolved = true")

func TestResolvedSettings(t *testing.T) {
	for _, c := range []struct {
		name, text, admin string
		avahi             AvahiState
		want              outcome
	}{
		{name: "a stock file", text: "#DNSSEC=yes\n; DNS=192.0.2.1\nFallbackDNS=\nDNSSEC=no\nDNSOverTLS=no\nCache=yes\nDNSStubListener=yes\nReadEtcHosts=yes\nX-Mine=1"},
		{name: "servers", text: "DNS=192.0.2.9\nDNS=\nDNS=192.0.2.1 192.0.2.2:5353#ns.example \\\n# between\n [2001:db8::1]:853 fe80::1%eth0\nDNS=127.0.0.53 0.0.0.0 192.0.2.1:53",
			want: outcome{keys: of(`upstream.servers = ["192.0.2.1", "192.0.2.2:5353", "2001:db8::1", "fe80::1%eth0"]`)}},
		{name: "odd servers", text: "DNS=192.0.2.1,192.0.2.2 \"192.0.2.3\" 192.0.2.4%eth0 fe80::1",
			want: outcome{keys: of(`upstream.servers = ["192.0.2.4"]`), dropped: of(":2: DNS=192.0.2.1,192.0.2.2: it is not", `DNS="192.0.2.3"`, "routing table", "needs its interface")}},
		{name: "TLS", text: "DNS=192.0.2.1:53#ns.example [2001:db8::1]:8853\nDNSOverTLS=True",
			want: outcome{keys: of(`upstream.servers = ["tls://192.0.2.1#ns.example", "tls://[2001:db8::1]:8853"]`, "upstream.require_tls = true")}},
		{name: "TLS for the links alone", text: "DNSOverTLS=yes\nDNSOverTLS=no # off", want: outcome{keys: of("upstream.require_tls = true"), dropped: of(":3: DNSOverTLS=no # off: the value is not one of")}},
		{name: "opportunistic TLS", text: "DNS=192.0.2.1#ns.example\nDNSOverTLS=opportunistic",
			want: outcome{keys: of(`upstream.servers = ["tls://192.0.2.1#ns.example", "192.0.2.1"]`), dropped: of(":3: DNSOverTLS=opportunistic")}},
		{name: "TLS against the admin's plain servers", text: "DNSOverTLS=yes", admin: "upstream.servers = ['192.0.2.7']",
			want: outcome{keys: of(`upstream.domains = ["~."]`, "upstream.require_tls = true"), refused: of("would ask 192.0.2.7 in the clear, as upstream.servers at /etc/dotlocal/config.toml:1")}},
		{name: "TLS against the admin's key", text: "DNSOverTLS=yes", admin: "upstream.require_tls = false", want: outcome{refused: of("upstream.require_tls = false")}},
		{name: "the admin's servers stay", text: "DNS=192.0.2.1\nDNSOverTLS=yes", admin: "upstream.servers = ['tls://192.0.2.7']",
			want: outcome{keys: of(`upstream.domains = ["~."]`, "upstream.require_tls = true"), dropped: of(`:2: DNS=192.0.2.1: dotlocal's own setting stays`)}},
		{name: "DNSSEC", text: "DNSSEC=on", want: outcome{keys: of("dnssec.validate = true", `dnssec.insecure = ["corp.", "home.", "internal.", "intranet.", "lan.", "private.", "test."]`)}},
		{name: "DNSSEC against the admin's keys", text: "DNSSEC=yes", admin: "dnssec.validate = false\ndnssec.insecure = ['lan']",
			want: outcome{refused: of("dnssec.validate = false"), dropped: of("has dnssec.insecure")}},
		{name: "DNSSEC where it works", text: "DNSSEC=yes\nDNSSEC=allow-downgrade", want: outcome{dropped: of(":3: DNSSEC=allow-downgrade")}},
		{name: "domains", text: "Domains=old.example\nDomains=\nDomains=a.example \"~b.example.\" * a,b\nDomains=~A.example",
			want: outcome{keys: of(`upstream.domains = ["~a.example", "~b.example", "~."]`), dropped: of(":4: Domains=a,b")}},
		{name: "listeners", text: "DNSStubListenerExtra=172.17.0.1\nDNSStubListenerExtra=udp:[::1]:5300\nDNSStubListenerExtra=tcp:[::1]:5300\nDNSStubListenerExtra=127.0.0.53",
			want: outcome{keys: of(`stub.listen = ["127.0.0.53:53", "172.17.0.1:53", "[::1]:5300"]`)}},
		{name: "odd listeners", text: "DNSStubListener=no\nDNSStubListenerExtra=0.0.0.0\nDNSStubListenerExtra=udp:10.0.0.1\nDNSStubListenerExtra=192.0.2.1\nDNSStubListenerExtra=10.0.0.2 10.0.0.3",
			want: outcome{keys: of(`stub.listen = ["127.0.0.53:53", "10.0.0.1:53", "192.0.2.1:53"]`), dropped: of("--nss-only", "beside 127.0.0.53", "both UDP and TCP", "stub.allow", ":6: ")}},
		{name: "multicast on", text: "MulticastDNS=yes\nLLMNR=yes", want: outcome{keys: of(`policy.single_label = "llmnr"`, "responder.enabled = true", "responder.llmnr = true")}},
		{name: "multicast for asking", text: "MulticastDNS=resolve\nLLMNR=resolve", want: outcome{keys: of(`policy.single_label = "llmnr"`)}},
		{name: "multicast off", text: "MulticastDNS=no\nLLMNR=no", want: outcome{keys: of("mdns.enabled = false")}},
		{name: "multicast left to Avahi", text: "MulticastDNS=no", avahi: AvahiStays, want: outcome{dropped: of("go on resolving")}},
		{name: "multicast beside Avahi", text: "MulticastDNS=yes", avahi: AvahiStays, want: outcome{dropped: of("only asks")}},
		{name: "multicast in Avahi's place", text: "MulticastDNS=no", avahi: AvahiReplaced, want: outcome{dropped: of("Avahi's place")}},
		{name: "single labels", text: "ResolveUnicastSingleLabel=no", want: outcome{keys: of(`policy.single_label = "none"`)}},
		{name: "cache", text: "Cache=no\nStaleRetentionSec=0", want: outcome{keys: of("upstream.serve_stale = false", "upstream.cache_mb = 0")}},
		{name: "what has no key", text: "FallbackDNS=192.0.2.1 192.0.2.2\nReadEtcHosts=no\nCache=no-negative\ndns=192.0.2.1\nstray\n[resolve]\nDNS=192.0.2.1",
			want: outcome{dropped: of(":2: FallbackDNS=192.0.2.1 192.0.2.2: ", ":3: ReadEtcHosts", ":4: Cache", ":5: dns=", ":6: stray", ":8: DNS=192.0.2.1: it is not below [Resolve]")}},
		{name: "a fault that ends the reading", text: "DNS=192.0.2.1\n[Resolve\nDNS=192.0.2.2", want: outcome{keys: of(`upstream.servers = ["192.0.2.1"]`), dropped: of(":3: [Resolve: ")}},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := files{resolvedConf: "[Resolve]\n" + c.text, config.DefaultPath: c.admin}
			m := f.machine(t)
			m.Avahi = c.avahi
			r := must(t, Resolved, m)
			c.want.check(t, f.install(t, ResolvedDropIn, r), replacesResolved, r)
			if c := f.config(t); !c.Bus.Resolved || r.Err() == nil && r.TLS != c.Upstream.RequireTLS {
				t.Errorf("TLS is %v with:\n%s", r.TLS, r.DropIn)
			}
		})
	}
}

func TestResolvedFilesAreReadInSystemdsOrder(t *testing.T) {
	f := files{"/etc/systemd/dnssd/web.dnssd": ""}
	for name, server := range map[string]int{
		"/run/systemd/resolved.conf":                        1,
		"/usr/lib/systemd/resolved.conf":                    91,
		"/usr/lib/systemd/resolved.conf.d/10.conf":          2,
		"/etc/systemd/resolved.conf.d/20.conf":              3,
		"/run/systemd/resolved.conf.d/20.conf":              92,
		"/usr/local/lib/systemd/resolved.conf.d/3.conf":     4,
		"/usr/lib/systemd/resolved.conf.d/masked.conf":      93,
		"/etc/systemd/resolved.conf.d/.hidden.conf":         94,
		"/etc/systemd/resolved.conf.d/older.conf.dpkg-dist": 95,
	} {
		f[name] = fmt.Sprint("[Resolve]\nDNS=192.0.2.", server)
	}
	f["/etc/systemd/resolved.conf.d/masked.conf"] = ""
	r := must(t, Resolved, f.machine(t))
	want := outcome{keys: of(`upstream.servers = ["192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.4"]`), dropped: of("/etc/systemd/dnssd/web.dnssd: this service is not published")}
	want.check(t, f.install(t, ResolvedDropIn, r), replacesResolved, r)
}

func TestServersPastTheLimitAreNamed(t *testing.T) {
	var text strings.Builder
	for i := range config.MaxServers + 1 {
		fmt.Fprintln(&text, "DNS=192.0.2."+fmt.Sprint(i+1))
	}
	f := files{resolvedConf: "[Resolve]\n" + text.String()}
	r := must(t, Resolved, f.machine(t))
	f.install(t, ResolvedDropIn, r)
	if len(f.config(t).Upstream.Servers) != config.MaxServers || len(r.Dropped) != 1 || r.Dropped[0].Value != "192.0.2.17" {
		t.Errorf("%v", r)
	}
}

func TestPositiveAnchorsAreListedWithTheRoots(t *testing.T) {
	const (
		corp, rootFile = "/etc/dnssec-trust-anchors.d/corp.positive", "/usr/share/dns/root.ds"
		older          = " IN DS 20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D\n"
		newer          = " IN DS 38696 8 2 683D2D0ACB8C9B712A1948B27F741219298D0A450D612C483AF444A4C0FB2B16\n"
	)
	for name, c := range map[string]struct {
		files   files
		listed  []string
		dropped []string
	}{
		"beside the root's": {files{corp: "# ours\r\ncorp.example" + older, rootFile: "." + older + "." + newer}, of(corp, rootFile), nil},
		"its own root":      {files{corp: "." + older}, of(corp), nil},
		"an outdated root":  {files{corp: "corp.example" + older, rootFile: "." + older}, nil, of("root's current keys")},
		"masked, in /run":   {files{corp: "", "/run/dnssec-trust-anchors.d/a.positive": "." + older}, nil, of("reboot")},
	} {
		c.files[resolvedConf] = "[Resolve]\nDNSSEC=yes"
		r := must(t, Resolved, c.files.machine(t))
		c.files.install(t, ResolvedDropIn, r)
		got := c.files.config(t).DNSSEC.TrustAnchors
		if fmt.Sprint(got) != fmt.Sprint(c.listed) || len(r.Dropped) != len(c.dropped) || len(c.dropped) > 0 && !strings.Contains(r.Dropped[0].Why, c.dropped[0]) {
			t.Errorf("%s: got %v, and lost %v", name, got, r.Dropped)
		}
	}
}

func TestTrustAnchorsOfResolved(t *testing.T) {
	f := files{
		resolvedConf:                                 "[Resolve]\nDNSSEC=yes",
		"/etc/dnssec-trust-anchors.d/a.negative":     "\ufeff# ours\r\n Corp.Example. \r\n\r\n; old\r\n\"lan\"\r\ncorp.example\r\na b\r\na..b",
		"/usr/lib/dnssec-trust-anchors.d/a.negative": "hidden.example",
		"/usr/lib/dnssec-trust-anchors.d/b.negative": "vendor.example",
		"/etc/dnssec-trust-anchors.d/corp.positive":  "corp.example. IN DS 1 13 2 00",
	}
	r := must(t, Resolved, f.machine(t))
	outcome{
		keys:    of("dnssec.validate = true", `dnssec.insecure = ["corp.example.", "lan.", "vendor.example."]`),
		dropped: of("a.negative:7", "a.negative:8", "corp.positive"),
	}.check(t, f.install(t, ResolvedDropIn, r), replacesResolved, r)
}

func TestWhatADistributionChoseIsNotTheAdminsWish(t *testing.T) {
	const header = "# Entries in this file show the compile time defaults.\n[Resolve]\n"
	for text, want := range map[string]outcome{
		header + "#DNSSEC=no\n#LLMNR=yes":             {},
		header + "#DNSSEC=allow-downgrade":            {dropped: of(":3: DNSSEC=allow-downgrade: dotlocal downgrades only")},
		header + "DNSSEC=no\n#DNSSEC=allow-downgrade": {},
	} {
		f := files{
			resolvedConf: text,
			"/usr/lib/systemd/resolved.conf.d/00-disable-mdns.conf":   "[Resolve]\nMulticastDNS=no\n",
			"/usr/lib/systemd/resolved.conf.d/cache-no-negative.conf": "[Resolve]\nCache=no-negative\n",
		}
		r := must(t, Resolved, f.machine(t))
		want.check(t, f.install(t, ResolvedDropIn, r), replacesResolved, r)
	}
}
