package lookup

import "testing"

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
	for _, text := range []string{"", "dns.example", "https://192.0.2.1", "192.0.2.1:0", "192.0.2.1#dns.example", "fe80::1", "0.0.0.0", "224.0.0.251", "[fe80::1%eth0]:x"} {
		if s, err := ParseServer(text); err == nil {
			t.Errorf("%q was read as %s", text, s)
		}
	}
}
