package config

import (
	"strings"
	"testing"
)

func TestTheKeysOfValidationAreChecked(t *testing.T) {
	for line, want := range map[string]string{
		`insecure = ["Corp.Example.", "lan"]`:  "",
		`trust_anchors = ["/etc/root.key"]`:    "",
		`trust_anchors = ["root.key"]`:         "c.toml:2: dnssec.trust_anchors:",
		`trust_anchors = [". IN DS 1 8 2 AB"]`: "is not the full path",
		`insecure = ["lan", "*.corp.example"]`: "c.toml:2: dnssec.insecure:",
		`insecure = ["~corp.example"]`:         "write one domain plainly",
		`insecure = ["lan,corp"]`:              "write one domain plainly",
	} {
		_, err := Parse("c.toml", "[dnssec]\n"+line)
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}
