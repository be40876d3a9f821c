package config

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

// proxyEntryText is a working entry of six lines, with keys changed or added.
func proxyEntryText(changes ...string) string {
	lines := []string{
		"[[proxy]]", `interface = "eth0"`, `listen = ["192.0.2.1"]`, `domain = "Building 1.example.com"`,
		`host_domain = "bldg-1.example.com"`, `nameserver = "proxy.example.com"`,
	}
next:
	for _, change := range changes {
		key, _, _ := strings.Cut(strings.TrimPrefix(change, "#"), " ")
		for i, line := range lines {
			if strings.HasPrefix(line, key+" ") {
				lines[i] = change
				continue next
			}
		}
		lines = append(lines, change)
	}
	return strings.Join(lines, "\n") + "\n"
}

func TestProxyThatCannotWorkIsRefused(t *testing.T) {
	t.Parallel()
	entry := proxyEntryText
	second := func(changes ...string) string {
		return entry(append([]string{`domain = "two.example.com"`, "#host_domain"}, changes...)...)
	}
	for _, tc := range []struct{ text, want string }{
		{entry("#interface"), "c:1: proxy.interface: is missing"},
		{entry("#listen"), "c:1: proxy.listen: is missing"},
		{entry("#domain"), "c:1: proxy.domain: is missing"},
		{entry("#nameserver"), "c:1: proxy.nameserver: is missing"},
		{entry(`interface = "eth*"`), `c:2: proxy.interface: "eth*" is not the name of one interface`},
		{entry() + "[mdns]\nenabled = false", "mdns.enabled is false"},
		{entry() + "[mdns]\ninterfaces = ['wl*']", "does not run on eth0: not in mdns.interfaces"},
		{entry(`nameserver = "ns.BLDG-1.example.com"`), "c:6: proxy.nameserver: ns.BLDG-1.example.com is inside the proxied zone BLDG-1.example.com"},
		{entry(`nameserver = "bldg-1.example.com"`), "is inside the proxied zone"},
		{entry(`fellows = ["ns.two.example.com"]`) + second(), "c:7: proxy.fellows: ns.two.example.com is inside the proxied zone two.example.com"},
		{entry(`nameserver = "192.0.2.1"`), "is not a host name"},
		{entry(`nameserver = "proxy.local"`), "cannot be resolved from other networks"},
		{entry(`host_domain = "bldg 1.example.com"`), "c:5: proxy.host_domain: bldg 1.example.com may hold only letters"},
		{entry(`domain = "office.local"`), "c:4: proxy.domain: cannot be under local"},
		{entry(`domain = "_tcp.example.com"`), "cannot have a _tcp or _udp label"},
		{entry(`domain = "Building\u00a01.example.com"`), "has a no-break space"},
		{entry() + entry(), "overlaps"},
		{entry() + second(`domain = "2nd Floor.building 1.example.com"`), "c:10: proxy.domain: the zone 2nd Floor.building 1.example.com overlaps building 1.example.com, set at c:4"},
		{entry(`reverse = ["10.1.2.0/24"]`) + second(`reverse = ["10.1.0.0/16"]`), "c:7: proxy.reverse: the zone 2.1.10.in-addr.arpa overlaps 1.10.in-addr.arpa, set at c:14"},
		{entry(`reverse = ["0.0.0.0/0"]`), "is not the subnet of a link"},
		{entry(`listen = ["0.0.0.0"]`), "c:3: proxy.listen: 0.0.0.0:53 collides with 127.0.0.53:53, where the stub listens"},
		{entry(`listen = ["192.0.2.1:5300"]`) + second(`listen = ["0.0.0.0:5300"]`), "where a proxy listens"},
		{entry(`tls_cert = "/c"`), "proxy.tls_key: is missing"},
		{entry(`push_port = 853`), "proxy.tls_cert: is missing"},
		{entry(`tls_cert = "c"`, `tls_key = "/k"`), "c:7: proxy.tls_cert: must be an absolute path"},
		{entry(`tls_cert = "/c"`, `tls_key = "/k"`, "push_port = 53"), "c:9: proxy.push_port: 192.0.2.1:53 collides"},
		{entry(`tls_cert = "/c"`, `tls_key = "/k"`, "push_port = 0"), "must be from 1 to 65535"},
		{entry(`mailbox = "root"`), "is not a mail address"},
		{entry(`browse_domains = ["a.example", "A.example"]`), "is listed twice"},
	} {
		if _, err := Parse("c", tc.text); err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%s\ngives %v, want %q", tc.text, err, tc.want)
		}
	}
	for _, text := range []string{entry() + second(), entry(`domain = "BLDG-1.example.com"`), entry(`listen = ["0.0.0.0"]`) + "[stub]\nlisten = []"} {
		if _, err := Parse("c", text); err != nil {
			t.Errorf("%s\ngives %v", text, err)
		}
	}
}

func TestReverseZonesCoverAPrefixExactly(t *testing.T) {
	t.Parallel()
	for prefix, want := range map[string]string{
		"10.0.0.0/8":         "[10.in-addr.arpa.]",
		"10.1.6.0/23":        "[6.1.10.in-addr.arpa. 7.1.10.in-addr.arpa.]",
		"192.0.2.130/31":     "[130.2.0.192.in-addr.arpa. 131.2.0.192.in-addr.arpa.]",
		"2001:db8::/32":      "[8.b.d.0.1.0.0.2.ip6.arpa.]",
		"2001:db8::/31":      "[8.b.d.0.1.0.0.2.ip6.arpa. 9.b.d.0.1.0.0.2.ip6.arpa.]",
		"2001:db8:e000::/35": "[e.8.b.d.0.1.0.0.2.ip6.arpa. f.8.b.d.0.1.0.0.2.ip6.arpa.]",
	} {
		if got := fmt.Sprint(ReverseZones(netip.MustParsePrefix(prefix))); got != want {
			t.Errorf("%s: %s, want %s", prefix, got, want)
		}
	}
}
