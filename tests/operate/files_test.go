package operate

import (
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

func asUTF16(order binary.AppendByteOrder) func(string) string {
	return func(text string) string {
		var data []byte
		for _, unit := range utf16.Encode([]rune("\ufeff" + strings.ReplaceAll(text, "\n", "\r\n"))) {
			data = order.AppendUint16(data, unit)
		}
		return string(data)
	}
}

func TestFilesAsPeopleSaveThemReadLikeCleanOnes(t *testing.T) {
	t.Parallel()
	files := map[string]string{
		lab.ConfigPath:    "[policy]\nsingle_label = \"none\"\n# Büro\n[upstream]\nservers = [\"192.0.2.2\"]\n",
		"/etc/hosts":      "192.0.2.9 first\n# Geräte\n192.0.2.10 last\n",
		"/etc/mdns.allow": ".lab.local\n# Büro\n.example.net\n",
	}
	for name, save := range map[string]func(string) string{
		"a byte-order mark": func(s string) string { return "\ufeff" + s },
		"UTF-16LE":          asUTF16(binary.LittleEndian),
		"UTF-16BE":          asUTF16(binary.BigEndian),
		"CRLF":              strings.NewReplacer("\n", "\r\n").Replace,
		"CR":                strings.NewReplacer("\n", "\r").Replace,
		"tabs and spaces":   strings.NewReplacer(" ", "\t", "\n", "  \n \n\t").Replace,
		"comments":          strings.NewReplacer("\n", " # why\n").Replace,
		"NUL in comments":   func(s string) string { return "#\x00\n" + strings.ReplaceAll(s, "\n", " # a\x00b\n") },
		"Latin-1":           strings.NewReplacer("ü", "\xfc", "ä", "\xe4").Replace,
		"upper case":        strings.ToUpper,
		"no final newline":  strings.TrimSpace,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := newHome(t)
			h.printer.Set("a.lab.local. A 192.0.2.11", "b.example.net. A 192.0.2.12")
			h.SetResolvConf("nameserver 127.0.0.53", "search local")
			for path, text := range files {
				h.WriteFile(path, save(text))
			}
			if out := h.expect(0, "check-config --show", `policy.single_label = "none"`); strings.Contains(out, "warning") {
				t.Error("a warning")
			}
			h.WriteFile("/etc/dotlocal/conf.d/patient.toml", patientLink)
			h.StartDaemon("")
			for name, want := range map[string]string{
				"first.": "192.0.2.9", "last.": "192.0.2.10", "a.lab.local.": "192.0.2.11", "b.example.net.": "192.0.2.12", "www.example.com.": "198.51.100.7",
			} {
				if got := strings.Join(lab.Data(h.Ask(name, dns.TypeA).Answer), " "); got != want {
					t.Errorf("%s is %q, want %s", name, got, want)
				}
			}
		})
	}
}

func TestABadConfigurationNamesFileLineAndCause(t *testing.T) {
	t.Parallel()
	h := lab.NewHost(t, "laptop")
	for text, message := range map[string]string{
		"[mdns]\n\ntimout = \"1s\"\n":               `:3: mdns.timout: unknown key; did you mean "timeout"?`,
		"servers = []\n":                            ":1: servers: unknown key; it belongs under",
		"[mdns]\ntimeout = 2\n":                     ":2: mdns.timeout: must be a duration in quotes",
		"[upstream]\ncache_mb = \"16\"\n":           ":2: upstream.cache_mb: must be a whole number, without quotes",
		"[upstream]\nservers = [\n\"dns.example\"]": `:3: upstream.servers: "dns.example" is not an IP address`,
		"[policy]\nsingle_label = \"none.\"\n":      `did you mean "none"?`,
		"[policy]\nsingle_label = “none”\n":         "use straight quotes",
		"[upstream]\ncache_mb =\u00a016\n":          "no-break space",
		"[[route]]\ndomain = \"b\xfcro\"\n":         "save the file as UTF-8",
		"[route]\ndomain = \"a\"\n":                 ":1: route: must be an array of tables, each written [[route]]",
		"[upstream]\nca_file = \"/etc/hosts\"\n":    ":2: upstream.ca_file",
		"[metrics]\nlisten = \"9153\"\n":            ":2: metrics.listen",
	} {
		h.WriteFile(lab.ConfigPath, text)
		for _, command := range []string{"check-config", "serve"} {
			check(t, h.Dotlocal(command), exitFailure, lab.ConfigPath+":", message)
		}
	}
	h.WriteFile(lab.ConfigPath, "")
	h.WriteFile("/etc/dotlocal/conf.d/vpn.toml", "[[route]]\nvia = \"multicast\"\n")
	r := decode[struct {
		Valid  bool
		Errors []string
	}](t, check(t, h.Dotlocal("check-config", "--json"), exitFailure))
	if r.Valid || strings.Join(r.Errors, "|") != "/etc/dotlocal/conf.d/vpn.toml:1: route.domain: is missing" {
		t.Errorf("%+v", r)
	}
	check(t, h.Dotlocal("check-config", "/etc/none.toml"), exitFailure, "/etc/none.toml", "no such file")
}

func TestBadLinesInOtherFilesAreWarnings(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.WriteFile("/etc/hosts", "192.0.2.9 first\nlast 192.0.2.10\n")
	h.WriteFile("/etc/mdns.allow", ".local, .lan\n")
	h.SetResolvConf("nameserver 127.0.0.53", "nameserver dns.example")
	warnings := []string{`/etc/hosts:2: "last" is not an IP address`, "/etc/mdns.allow:1:", "/etc/resolv.conf:2:"}
	h.expect(0, "check-config", warnings...)
	h.start("")
	h.expect(0, "status", warnings...)
	h.expect(0, "reload", warnings...)
	h.expect(0, "query first", "192.0.2.9")
	h.WriteFile("/etc/hosts", "192.0.2.9 fir\x00st\n")
	h.expect(0, "check-config", "/etc/hosts", "/etc/hosts:1: a NUL byte")
}

func TestNULBytesAreReadAsGlibcReadsThem(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.WriteFile("/etc/hosts", "# a\x00b\n192.0.2.9 kept\x00 hidden\n\x00\x00192.0.2.10 lost\n192.0.2.11 last\n")
	h.WriteFile("/etc/nsswitch.conf", "# a\x00b\nhosts: files\x00 dns\n")
	h.SetResolvConf("# a\x00b", "nameserver 127.0.0.53", "search example.com")
	h.start("")
	for name, want := range map[string]bool{"kept": true, "hidden": false, "lost": false, "last": true} {
		glibc, ours := h.Run("getent", "ahostsv4", name).Code == 0, len(h.Ask(name+".", dns.TypeA).Answer) > 0
		if glibc != want || ours != want {
			t.Errorf("%s: glibc finds it: %t, the stub: %t, want %t", name, glibc, ours, want)
		}
	}
	h.expect(0, "query nas", "198.51.100.8")
	if h.Run("getent", "ahostsv4", "www.example.com").Code == 0 {
		t.Error("glibc has read the hosts line past its NUL")
	}
	h.expect(exitFailure, "doctor", "nsswitch.conf:2: a NUL byte", "No source on the hosts line asks DNS")
}
