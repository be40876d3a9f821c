package dnssd

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"unicode/utf16"

	"github.com/google/go-cmp/cmp"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
)

const full = `<?xml version="1.0" standalone='no'?><!--*-nxml-*-->
<!DOCTYPE service-group SYSTEM "avahi-service.dtd">
<service-group>
  <name replace-wildcards="yes">Büro &amp; %h</name>
  <service protocol="ipv6">
    <type>_ipp._tcp</type>
    <subtype>_color._sub._ipp._tcp</subtype>
    <domain-name>local</domain-name>
    <host-name>laser.local</host-name>
    <port>631</port>
    <txt-record>note=ends in a space </txt-record>
    <txt-record>
      flag
    </txt-record>
    <txt-record value-format="binary-hex">hex=00ff</txt-record>
    <txt-record value-format="binary-base64">b64=AP8=</txt-record>
  </service>
  <service>
    <type>_device-info._tcp</type>
    <port>0</port>
  </service>
</service-group>
`

func write(t *testing.T, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	t.Parallel()
	declared := func(charset string) string {
		return strings.Replace(full, "standalone='no'", `encoding="`+charset+`"`, 1)
	}
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(declared("UTF-16"))) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for form, text := range map[string]string{
		"plain":        full,
		"Windows":      "\ufeff" + strings.ReplaceAll(strings.TrimSpace(full), "\n", "\r\n"),
		"UTF-16":       string(wide),
		"Latin-1":      strings.Replace(declared("ISO-8859-1"), "ü", "\xfc", 1),
		"letter case":  strings.NewReplacer("port>", "Port>", `"ipv6"`, `"IPv6"`).Replace(full),
		"loose spaces": "\n" + strings.NewReplacer("<port>", "<port>\n\t", "</type>", " </type>").Replace(full),
	} {
		dir := t.TempDir()
		path := write(t, dir, "a.service", text)
		want := []Service{{
			Instance: "Büro & %h", Wildcards: true, Type: wire.MustName("_ipp._tcp"), Subtypes: []string{"_color"},
			Host: wire.MustName("laser.local"), Port: 631, Only: inet.IPv6, Origin: path,
			TXT: []string{"note=ends in a space ", "flag", "hex=\x00\xff", "b64=\x00\xff"},
		}, {Instance: "Büro & %h", Wildcards: true, Type: wire.MustName("_device-info._tcp"), Origin: path}}
		got, problems := ReadDir(dir, nil)
		if diff := cmp.Diff(want, got); diff != "" || problems != nil {
			t.Errorf("%s: %v (-want +got):\n%s", form, problems, diff)
		}
	}
}

func TestBadFileGivesItsLineAndCause(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct{ old, new, want string }{
		{full, "", "a:1: the file must hold one <service-group>"},
		{"</service-group>", "", "a:23: bad XML: unexpected EOF"},
		{"&amp;", "&", "a:4: bad XML"},
		{"ü", "\xfc", "a:4: bad XML: invalid UTF-8; save the file as UTF-8"},
		{"service-group>", "services>", "a:3: <services>: the outermost"},
		{"Büro &amp; %h", "", "a:4: <name>: the name is empty"},
		{"Büro", strings.Repeat("x", 60), "takes 65 bytes; the limit is 63"},
		{"ipv6", "ipx", "a:5: <service>: protocol must be one of"},
		{"protocol", "proto", `a:5: <service>: unknown attribute "proto"`},
		{">_ipp._tcp<", ">ipp<", `a:6: <type>: "ipp" is not a service type`},
		{"laser.local", "laser..local", "a:9: <host-name>"},
		{"631", "65536", "a:10: <port>"},
		{"631", "-1", `a:10: <port>: "-1" is not a port`},
		{"laser.local", "192.0.2.7", `a:9: <host-name>: "192.0.2.7" is an address`},
		{"<type>_device-info._tcp</type>", "", "a:18: <service>: has no <type>"},
		{"Büro", "B\x00ro", "a:4: bad XML: illegal character code U+0000"},
		{`"avahi-service.dtd">`, `"x" [<!ENTITY a "b">`, `a:4: bad XML: "Büro" does not belong in the DOCTYPE`},
		{full, "<!DOCTYPE a [", "a:1: bad XML: the DOCTYPE has no end"},
		{"<port>0</port>", "<prot>0</prot>", "a:20: <prot>: does not belong in <service>"},
		{"note", strings.Repeat("x", 255), "a:11: <txt-record>: the TXT string"},
		{"00ff", "0g", "a:15: <txt-record>: the value of \"hex\" is not binary-hex"},
		{"<port>0</port>", "<port>0</port>" + strings.Repeat("<txt-record>"+strings.Repeat("x", 250)+"</txt-record>", 40), "the limit is 8000"},
	} {
		if _, _, err := ParseFile("a", strings.ReplaceAll(full, tc.old, tc.new)); err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%.30q: got %v, want %s", tc.new, err, tc.want)
		}
	}
}

// The departures from Avahi are here. tests/responder compares the rest with it.
func TestOddFileIsReadWithAWarning(t *testing.T) {
	t.Parallel()
	const second = "<service>\n    <type>_device-info._tcp</type>"
	for _, tc := range []struct {
		old, new, warning string
		change            func(s []Service) []Service
	}{
		{"<port>0</port>", "", "", nil},
		{"<port>0</port>", "<port>http</port>", `a:20: <port>: "http" is not a number, and counts as 0`, nil},
		{"<port>631", "<port>1</port><port>631", "a:10: <port>: is repeated", nil},
		{"<type>_ipp._tcp", "<type>_ipp._tcp</type><type>_ipp._tcp", "a:6: <type>: is repeated; only the last one counts", nil},
		{"Büro &amp; %h", "\n    Büro &amp; %h\n  ", "", nil},
		{"Büro ", "Büro\t", `a:4: <name>: has a control character, and is published as "Büro & %h"`, nil},
		{"Büro", "Bü&shy;ro", `a:4: the entity "shy" is not declared`, nil},
		{"<port>0</port>", "<txt-record/>", "", nil},
		{"<port>0</port>", "<txt-record>==</txt-record>", `a:20: <txt-record>: "==" has no key`, nil},
		{"<port>0</port>", "<subtype>a.b</subtype>", `a:20: <subtype>: "a.b" is not a subtype`, nil},
		{"_color._sub._ipp._tcp", "_color", "", nil},
		{">local<", ">example.com<", `a:8: <domain-name>: "example.com": services are published only in local`, func(s []Service) []Service { return s[1:] }},
		{second, "<service><type>_ipp._tcp</type>", "a:18: <service>: a second service of type _ipp._tcp", func(s []Service) []Service { return s[:1] }},
	} {
		want, _, _ := ParseFile("a", full)
		if tc.change != nil {
			want = tc.change(want)
		}
		got, warnings, err := ParseFile("a", strings.Replace(full, tc.old, tc.new, 1))
		if diff := cmp.Diff(want, got); diff != "" || err != nil {
			t.Errorf("%q: %v (-want +got):\n%s", tc.new, err, diff)
		}
		if len(warnings) != min(1, len(tc.warning)) || !strings.Contains(fmt.Sprint(warnings), tc.warning) {
			t.Errorf("%q: warnings %q, want %q", tc.new, warnings, tc.warning)
		}
	}
}

func withDTD(declarations, content string) string {
	return "<!DOCTYPE service-group [" + declarations + "]>\n<service-group><name>x</name><service><type>_a._tcp</type>" + content + "</service></service-group>"
}

func TestEntitiesAreBoundedAndKeepLineNumbers(t *testing.T) {
	t.Parallel()
	nested := func(levels, copies int) string {
		declarations := `<!ENTITY e0 "">`
		for i := range levels {
			declarations += fmt.Sprintf(`<!ENTITY e%d "%s">`, i+1, strings.Repeat(fmt.Sprintf("&e%d;", i), copies))
		}
		return withDTD(declarations, fmt.Sprintf("&e%d;", levels))
	}
	for text, want := range map[string]string{
		nested(20, 10): "a:2: bad XML: the entities take more than",
		nested(100, 1): "a:2: bad XML: the entities take more than",
		withDTD(`<!ENTITY a "&b;"><!ENTITY b "&a;">`, "&a;"): `a:2: bad XML: the entity "a" refers to itself`,
		withDTD("", "&a;"): "a:2: bad XML: invalid character entity &a;",
		withDTD("<!ENTITY a '\n<port>\n1</port>'>", "&a;\n<prot/>"): "a:5: <prot>",
	} {
		if _, _, err := ParseFile("a", text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: got %v, want %s", text, err, want)
		}
	}
}

func TestExternalEntityIsNotRead(t *testing.T) {
	t.Parallel()
	path := write(t, t.TempDir(), "secret", "secret")
	services, warnings, err := ParseFile("a", withDTD(`<!ENTITY a SYSTEM "`+path+`">`, "<txt-record>a=&a;</txt-record>"))
	if err != nil || services[0].TXT[0] != "a=" || len(warnings) != 1 {
		t.Errorf("%+v, %q, %v", services, warnings, err)
	}
}

func TestSubtypesAndWarningsAreBounded(t *testing.T) {
	t.Parallel()
	var subtypes strings.Builder
	for i := range 2 * maxSubtypes {
		fmt.Fprintf(&subtypes, "<subtype>_s%d._sub._a._tcp</subtype>", i)
	}
	services, warnings, err := ParseFile("a", withDTD("", subtypes.String()))
	if err != nil || len(services[0].Subtypes) != maxSubtypes || len(warnings) != maxWarnings+1 {
		t.Errorf("%+v, %q, %v", services, warnings, err)
	}
}

func TestLongestSubdomainLeavesRoomForEveryName(t *testing.T) {
	t.Parallel()
	long := "_" + strings.Repeat("x", wire.MaxLabel-1)
	var s Service
	for n := 1; n <= wire.MaxLabel && s.setDomain(long+"."+long[:n]+".local") == nil; n++ {
		if s.InDomain(wire.MustName(long + "._sub." + long + "._tcp")).IsRoot() {
			t.Fatalf("no room beside %d bytes", s.Subdomain.Len())
		}
	}
	if s.Subdomain.Len() != maxSubdomain {
		t.Errorf("the longest has %d bytes", s.Subdomain.Len())
	}
}

func TestBadFilesCostNeitherOthersNorWhatTheyGaveBefore(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	write(t, dir, "a.service", full)
	write(t, dir, "b.service", full)
	before, _ := ReadDir(dir, nil)
	write(t, dir, "a.service", "<service-gr")
	write(t, dir, "huge.service", strings.Repeat(" ", maxFileSize+1))
	write(t, dir, "b.service~", "junk")
	write(t, dir, ".#b.service", "junk")
	if err := syscall.Mkfifo(filepath.Join(dir, "pipe.service"), 0o600); err != nil {
		t.Fatal(err)
	}
	after, problems := ReadDir(dir, before)
	if len(before) != 4 || !cmp.Equal(before, after) || len(problems) != 3 {
		t.Fatalf("%d services, then %d; problems %q", len(before), len(after), problems)
	}
	for i, name := range []string{"a.service", "huge.service", "pipe.service"} {
		if !strings.Contains(problems[i].Error(), name) {
			t.Errorf("%q does not name %s", problems[i], name)
		}
	}
}

func TestServicesPastTheLimitAreRefused(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	for i := range maxServices/2 + 1 {
		write(t, dir, fmt.Sprintf("%04d.service", i), full)
	}
	if services, problems := ReadDir(dir, nil); len(services) != maxServices || len(problems) != 1 || !strings.Contains(problems[0].Error(), "1024.service") {
		t.Errorf("%d services; problems %q", len(services), problems)
	}
}

func TestSelectors(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		"_ipp._tcp":                          "_ipp._tcp.",
		"_sip._UDP.Building 1.example.com.":  "_sip._UDP.Building 1.example.com.",
		`my\.kind._sub._http._tcp.local`:     `my\.kind._sub._http._tcp.local.`,
		"_a-name-longer-than-fifteen._tcp.x": "_a-name-longer-than-fifteen._tcp.x.",
		"":                                   "", "http": "", "_http": "", "http._tcp": "", "_._tcp": "", "_http._sctp": "", "Wiki._http._tcp": "",
	} {
		got := ""
		if s, err := ParseSelector(text); err == nil {
			name, _ := s.Name()
			got = name.String()
		}
		if got != want {
			t.Errorf("%q gives %q, want %q", text, got, want)
		}
	}
}

func FuzzParseFile(f *testing.F) {
	f.Add(full)
	f.Add(withDTD(`<!ENTITY a "&#60;port>&b;</port>"><!ENTITY b "1"><!ATTLIST service protocol CDATA "any">%c;`, "&a;"))
	f.Fuzz(func(t *testing.T, text string) {
		services, _, _ := ParseFile("a", text)
		for _, s := range services {
			if err := s.Check(); err != nil {
				t.Errorf("took %+v: %v", s, err)
			}
		}
	})
}

func FuzzParseSelector(f *testing.F) {
	f.Add("_color._sub._ipp._tcp.example.com")
	f.Fuzz(func(t *testing.T, text string) {
		if s, err := ParseSelector(text); err == nil {
			if name, err := s.Name(); err != nil || !name.Equal(wire.MustName(text)) {
				t.Errorf("%q became %s, %v", text, name, err)
			}
		}
	})
}
