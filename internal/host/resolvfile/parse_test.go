package resolvfile

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

var samples = map[string]string{
	"nameserver 192.0.2.1 x\nnameserver 2001:db8::1\nnameserver 192.0.2.1":                                   "[192.0.2.1:53 [2001:db8::1]:53] [] [] [] []",
	"nameserver 127.1\nnameserver 0xC0.0.02.010\nnameserver 3221225985":                                      "[127.0.0.1:53 192.0.2.8:53 192.0.2.1:53] [] [] [] []",
	"nameserver fe80::1%eth0\nnameserver fe80::2%\nnameserver 2001:db8::1%eth0\nnameserver ::ffff:192.0.2.1": "[[fe80::1%eth0]:53 [fe80::2]:53 [2001:db8::1]:53 192.0.2.1:53] [] [] [] []",
	"  NameServer\t192.0.2.1;a\n;nameserver 192.0.2.2\nSEARCH A.Example. # b":                                "[192.0.2.1:53] [a.example] [] [] []",
	"search a b\ndomain c d\nsearch\n":                                                                       "[] [c] [] [] []",
	"domain c\nsearch a ~b a .":                                                                              "[] [a] [b] [] []",
	"# \x00\nnameserver 192.0.2.1\x00\x00\nnameserver 192.0.2.2":                                             "[192.0.2.1:53 192.0.2.2:53] [] [] [] []",
	"options ndots:2\noptions edns0 TRUST-AD":                                                                "[] [] [] [ndots:2 edns0 trust-ad] []",
	"nameserver 192.0.2.256\nnameserver 192.0.2.1\nbogus 1\n":                                                "[192.0.2.1:53] [] [] [] [{1 \"192.0.2.256\" is not an IP address} {3 unknown keyword \"bogus\"}]",
	"\nsearch a..b ok \x1b[2J":                                                                               `[] [ok] [] [] [{2 "a..b" is not a domain name} {2 "\x1b[2J" is not a domain name}]`,
	"nameserver 192.0.2.1:5300":                                                                              `[] [] [] [] [{1 "192.0.2.1:5300": resolv.conf has no ports; use upstream.servers in config.toml}]`,
}

func TestParseKeepsTheGoodLinesAndReportsTheBad(t *testing.T) {
	t.Parallel()
	for text, want := range samples {
		f := Parse(text)
		if got := fmt.Sprint(f.Servers, f.Search, f.RouteOnly, f.Options, f.Problems); got != want {
			t.Errorf("%q:\n got %s\nwant %s", text, got, want)
		}
	}
}

func TestParseIsBounded(t *testing.T) {
	t.Parallel()
	var text strings.Builder
	search := "search"
	for i := range 1000 {
		fmt.Fprintf(&text, "nameserver 2001:db8::%x\noptions o%d\n", i, i)
		search += fmt.Sprint(" d", i)
	}
	f := Parse(text.String() + search)
	if len(f.Servers) != MaxServers || len(f.Search) != MaxDomains || len(f.Options) != MaxOptions || len(f.Problems) != MaxProblems {
		t.Errorf("%d servers, %d domains, %d options, %d problems", len(f.Servers), len(f.Search), len(f.Options), len(f.Problems))
	}
}

func TestAnyEditBreaksTheSeal(t *testing.T) {
	t.Parallel()
	text := Parse("search a.example").StubText()
	if !IsOurs(text) || IsOurs(text+"options rotate\n") || IsOurs(strings.Replace(text, "a.example", "b.example", 1)) || IsOurs("") {
		t.Errorf("IsOurs misjudges edits to:\n%s", text)
	}
}

func FuzzParse(f *testing.F) {
	for text := range samples {
		f.Add(text)
	}
	f.Add("DNS=192.0.2.1:5300 fe80::1%2#dns.example\nDOMAINS=a\nROUTE_DOMAINS=. b\n")
	f.Add(JoinFragment(Flags{Metric: 3, Private: true}, "search a"))
	f.Fuzz(func(t *testing.T, text string) {
		SplitFragment(text)
		link := &ParseLink(text).File
		if p := Parse(link.Text()).Problems; len(p) > 0 {
			t.Fatalf("%q is written with problems: %v", text, p)
		}
		in := Parse(text)
		out := Parse(in.UpstreamsText())
		if len(out.Problems) > 0 || !slices.Equal(in.Servers, out.Servers) || !slices.Equal(in.Search, out.Search) || !slices.Equal(in.Options, out.Options) {
			t.Fatalf("%+v is read back as %+v", in, out)
		}
	})
}
