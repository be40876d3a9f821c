package lookup

import (
	"cmp"
	"strings"
	"testing"
)

func TestParseServer(t *testing.T) {
	for text, want := range map[string]string{
		"192.0.2.1": "192.0.2.1", "192.0.2.1:53": "192.0.2.1", "192.0.2.1:5353": "192.0.2.1:5353", "::ffff:192.0.2.1": "192.0.2.1",
		"[2001:db8::1]": "2001:db8::1", "[fe80::1%eth0]:53": "fe80::1%eth0",
		"TLS://192.0.2.1#dns.example": "tls://192.0.2.1#dns.example", "tls://[2001:db8::1]:853": "tls://2001:db8::1", "tls://192.0.2.1:53": "tls://192.0.2.1:53",
	} {
		s, err := ParseServer(text)
		if again, _ := ParseServer(s.String()); err != nil || s.String() != want || again != s {
			t.Errorf("%s: %s, %v; want %s", text, s, err, want)
		}
	}
	for _, text := range []string{"", "dns.example", "http://192.0.2.1", "192.0.2.1:0", "192.0.2.1#dns.example", "fe80::1", "0.0.0.0", "224.0.0.251", "[fe80::1%eth0]:x"} {
		if s, err := ParseServer(text); err == nil {
			t.Errorf("%q was read as %s", text, s)
		}
	}
}

func TestParseURL(t *testing.T) {
	for text, want := range map[string]struct {
		text, url string
		byName    bool
	}{
		"https://192.0.2.1/dns-query#dns.example":     {url: "https://dns.example/dns-query"},
		"https://192.0.2.1:8443/a%2Fb?id=1":           {url: "https://192.0.2.1:8443/a%2Fb?id=1"},
		"https://[2001:db8::1]/":                      {url: "https://[2001:db8::1]/"},
		"https://[fe80::1%25eth0]:8443/q":             {"https://[fe80::1%eth0]:8443/q", "https://[fe80::1]:8443/q", false},
		"https://192.0.2.1#DNS.example.":              {"https://192.0.2.1/dns-query#dns.example", "https://dns.example/dns-query", false},
		"HTTPS://DNS.Example.:443/Query{?dns}":        {"https://dns.example/Query", "https://dns.example/Query", true},
		"https://dns.example:8443?id=1":               {"https://dns.example:8443/dns-query?id=1", "https://dns.example:8443/dns-query?id=1", true},
		"https://dns.example/dns-query#dns.example":   {"https://dns.example/dns-query", "https://dns.example/dns-query", true},
		"https://192.0.2.1/dns-query{?dns}#192.0.2.9": {"https://192.0.2.1/dns-query#192.0.2.9", "https://192.0.2.9/dns-query", false},
	} {
		s, err := ParseServer(text)
		again, _ := ParseServer(s.String())
		if err != nil || s.String() != cmp.Or(want.text, text) || again != s || s.URL().String() != want.url || s.ByName() != want.byName || !s.Encrypted() {
			t.Errorf("%s: %s at %s, %v; want %+v", text, s, s.URL(), err, want)
		}
	}
	for text, want := range map[string]string{
		"https://": "neither", "https:///dns-query": "neither", "https://192.0.2/q": "neither", "https://192.0.2.256/q": "neither",
		"https://dns..example/": "neither", "https://bücher.example/": "ASCII", "https://192.0.2.1/q#a b": "neither",
		"https://dns.example:0/": "port", "https://192.0.2.1:0/": "port", "https://dns.example:65536/": "port",
		"https://me:secret@dns.example/": "password", "https://dns.example/a b": "%XX", "https://dns.example/%zz": "%XX",
		"https://dns.example/q#other.example": "only with an address", "https://0.0.0.0/": "one server", "https://[fe80::1]/": "interface",
		"https://dns.example/" + strings.Repeat("x", maxURL): "longer",
	} {
		if s, err := ParseServer(text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%.50q: %s, %v; want an error with %q", text, s, err, want)
		}
	}
}
