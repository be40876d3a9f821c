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

	"dotlocal/internal/mdns"
	"dotlocal/internal/wire"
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
			Host: wire.MustName("laser.local"), Port: 631, Only: mdns.IPv6, Origin: path,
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
		{"Büro", "a\tb", "a:4: <name>: the name \"a\\tb & %h\" has a control character"},
		{"Büro", strings.Repeat("x", 60), "takes 65 bytes; the limit is 63"},
		{"ipv6", "ipx", "a:5: <service>: protocol must be one of"},
		{"protocol", "proto", `a:5: <service>: unknown attribute "proto"`},
		{">_ipp._tcp<", ">ipp<", `a:6: <type>: "ipp" is not a service type`},
		{"_sub._ipp", "_sub._http", "a:7: <subtype>"},
		{">local<", ">example.com<", "a:8: <domain-name>: \"example.com\": services are published only in local"},
		{"laser.local", "laser..local", "a:9: <host-name>"},
		{"631", "65536", "a:10: <port>"},
		{"<port>0</port>", "", "a:18: <service>: has no <port>"},
		{"<port>0</port>", "<port>0</port><port>1</port>", "a:20: <port>: may appear only once"},
		{"<port>0</port>", "<prot>0</prot>", "a:20: <prot>: does not belong in <service>"},
		{"note", strings.Repeat("x", 255), "a:11: <txt-record>: the TXT string"},
		{"00ff", "0g", "a:15: <txt-record>: the value of \"hex\" is not binary-hex"},
		{"<port>0</port>", "<port>0</port>" + strings.Repeat("<txt-record>"+strings.Repeat("x", 250)+"</txt-record>", 40), "the limit is 8000"},
		{"<service>\n    <type>_device-info", "<service protocol='ipv6'><type>_ipp", "a:18: <service>: a second service of type _ipp._tcp"},
	} {
		if _, err := ParseFile("a", strings.ReplaceAll(full, tc.old, tc.new)); err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%.30q: got %v, want %s", tc.new, err, tc.want)
		}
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
	for i := range MaxServices/2 + 1 {
		write(t, dir, fmt.Sprintf("%03d.service", i), full)
	}
	if services, problems := ReadDir(dir, nil); len(services) != MaxServices || len(problems) != 1 || !strings.Contains(problems[0].Error(), "128.service") {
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
	f.Fuzz(func(t *testing.T, text string) {
		services, _ := ParseFile("a", text)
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
