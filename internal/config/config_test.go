package config

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode"
)

func parse(t *testing.T, text string) *Config {
	t.Helper()
	c, err := Parse("c.toml", text)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestSampleShowsTheDefaults(t *testing.T) {
	sample := readFile(t, "sample.toml")
	for _, text := range []string{sample, regexp.MustCompile(`(?m)^#(\w)`).ReplaceAllString(sample, "$1")} {
		c := parse(t, text)
		c.Files, c.main, c.sources, c.origins = nil, DefaultPath, nil, map[string]Origin{}
		if !reflect.DeepEqual(c, Default()) {
			t.Errorf("got %+v\nwant %+v", c, Default())
		}
	}
	examples := parse(t, regexp.MustCompile(`(?m)^# (\[\[|\w+ = )`).ReplaceAllString(sample, "$1"))
	if len(examples.Routes) != 1 || len(examples.Proxies) != 1 {
		t.Errorf("the examples gave %+v", examples)
	}
}

func TestEveryKeyIsInTheSampleAndTheManual(t *testing.T) {
	sample, manual := readFile(t, "sample.toml"), readFile(t, "../../docs/configuration.md")
	var visit func(reflect.Type)
	visit = func(table reflect.Type) {
		for key, field := range fieldsOf(table) {
			if isTableType(elemOf(field.Type)) {
				visit(elemOf(field.Type))
			} else if !regexp.MustCompile(`(?m)^# ?`+key+` = `).MatchString(sample) || !strings.Contains(manual, "`"+key+"`") {
				t.Errorf("%s.%s is missing from one of them", table.Name(), key)
			}
		}
	}
	visit(reflect.TypeFor[Config]())
}

func TestErrorsNameFileLineAndKey(t *testing.T) {
	for text, want := range map[string]string{
		"[mdns]\n\ntimout = \"1s\"":                                     `c.toml:3: mdns.timout: unknown key; did you mean "timeout"?`,
		"[mdsn]\nenabled = true":                                        `c.toml:1: mdsn: unknown key; did you mean "mdns"?`,
		"[stub]\ntimeout = \"1s\"":                                      `c.toml:2: stub.timeout: unknown key; it belongs under [mdns]`,
		"[nss]\nzzz = 1":                                                `c.toml:2: nss.zzz: unknown key; the keys here are avahi_socket`,
		"[mdns]\ntimeout = 2":                                           `c.toml:2: mdns.timeout: must be a duration in quotes, such as "1.5s"`,
		"mdns.timeout = \"1h\"":                                         `c.toml:1: mdns.timeout: must be from 100ms to 10s`,
		"[mdns]\nenabled = \"no\"":                                      `c.toml:2: mdns.enabled: must be true or false, without quotes`,
		"[mdns]\nenabled = true\nEnabled = false":                       `c.toml:3: mdns.Enabled: is set twice, in different letter case`,
		"[mdns]\ninterfaces = [\n\"a\",\n\"[\"]":                        `c.toml:4: mdns.interfaces: "[" is not one name or a pattern such as "eth*"`,
		"[upstream]\nservers = \"192.0.2.1\"":                           `c.toml:2: upstream.servers: must be a list in brackets, such as ["a", "b"]`,
		"[upstream]\nservers = [\"192.0.2.1\",\n\"dns.example\"]":       `c.toml:3: upstream.servers: "dns.example" is not an IP address`,
		"[policy]\nsingle_label = \"llmr\"":                             `c.toml:2: policy.single_label: "llmr" is not one of upstream, llmnr, none; did you mean "llmnr"?`,
		"[route]\ndomain = \"a\"":                                       `c.toml:1: route: must be an array of tables, each written [[route]]`,
		"[[route]]\ndomain = \"a\"\n[[route]]\nvia = \"upstream\"":      `c.toml:3: route.domain: is missing`,
		"[[route]]\ndomain = \"a\"\n[[route]]\ndomain = \"A.\"":         `c.toml:4: route.domain: A is already routed at c.toml:2`,
		"route = [{domain = \"a\"},\n{domain = \"a..b\"}]":              `c.toml:2: route.domain: "a..b" is not a domain name: empty label`,
		"[[route]]\ndomain = \".\"":                                     `c.toml:2: route.domain: the root cannot be routed`,
		"[[route]]\ndomain='a'\nvia='multicast'\nservers=['192.0.2.1']": `c.toml:4: route.servers: cannot be used with via = "multicast"`,
		"[stub]\nlisten = [\"127.0.0.53\", \"127.0.0.53:53\"]":          `c.toml:2: stub.listen: 127.0.0.53:53 is listed twice`,
		"mdns.interfaces = ['eth0,eth1']":                               `"eth0,eth1" is not one name`,
		"route = [{domain = 'a.local, b.local'}]":                       `takes one domain`,
		"route = [{domain = '.corp.local'}]":                            `leave out the first dot`,
		"metrics.listen = '127.0.0.1:0'":                                `c.toml:1: metrics.listen: port 0`,
		"upstream.domains = ['.']":                                      `the root cannot be searched`,
		"upstream.domains = ['a b']":                                    `"a b" is not one domain`,
		"upstream.domains = ['a',\n'~A.']":                              `c.toml:2: upstream.domains: A is listed twice`,
		"[mdns]\nipv4 = false\nipv6 = false":                            `c.toml:3: mdns.ipv6: cannot be false while ipv4 is`,
		"mdns.disabled = true":                                          `write enabled = false`,
		"log.level = 'warning'":                                         `did you mean "warn"?`,
		"; note":                                                        `comments start with #`,
		"[mdns]\nenabled = True":                                        `c.toml:2: enabled = True: `,
		"[mdns]\ntimeout = “1s”":                                        `use straight quotes`,
		"[mdns]\nenabled = true\nenabled = true":                        `c.toml:3: enabled = true: `,
	} {
		if _, err := Parse("c.toml", text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q:\n got %v\nwant %s", text, err, want)
		}
	}
}

func TestLetterCaseOfKeysAndWordsDoesNotMatter(t *testing.T) {
	c := parse(t, "[MDNS]\nTimeout = \"2 S\"\n[Policy]\nSINGLE_LABEL = \"None\"")
	if c.MDNS.Timeout.Duration != 2*time.Second || c.Policy.SingleLabel != "none" || c.Origin("mdns.timeout").Line != 2 {
		t.Errorf("%+v", c)
	}
}

func TestLaterFilesReplaceKeysAndAddRoutes(t *testing.T) {
	dir := t.TempDir()
	if err := os.Mkdir(filepath.Join(dir, "conf.d"), 0o700); err != nil {
		t.Fatal(err)
	}
	for name, text := range map[string]string{
		"config.toml":          "[upstream]\nservers = ['192.0.2.1']\ncache_mb = 1\n[[route]]\ndomain = 'a'",
		"conf.d/20-last.toml":  "\ufeff[upstream]\r\nservers = ['192.0.2.3']\r\n[[route]]\r\ndomain = 'b'",
		"conf.d/10-first.toml": "[upstream]\nservers = ['192.0.2.2']",
		"conf.d/x.toml.bak":    "broken", "conf.d/.#x.toml": "broken",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	c, err := Load(filepath.Join(dir, "config.toml"))
	if err != nil {
		t.Fatal(err)
	}
	got := fmt.Sprintln(c.Upstream.Servers, c.Upstream.CacheMB, c.Routes[0].Domain, c.Routes[1].Domain, c.Origin(Key("route", 1, "domain")))
	if want := "[192.0.2.3] 1 a. b. " + dir + "/conf.d/20-last.toml:4\n"; got != want {
		t.Errorf("got %swant %s", got, want)
	}
	if _, err := Load(filepath.Join(dir, "absent.toml")); err == nil {
		t.Error("a file that was asked for by name may be absent")
	}
}

func FuzzParse(f *testing.F) {
	f.Add("[stub]\nlisten = ['::1']\n[mdns]\ntimeout = '1s'\nquery_rate = 5\n[[route]]\ndomain = 'a'\nservers = ['tls://192.0.2.1#b']\n[[proxy]]\ninterface = 'a'")
	f.Add("route = [{domain = 'a'}]\nmdns.enabled = false\n[responder]\nhostname = 'a'")
	f.Fuzz(func(t *testing.T, text string) {
		_, err := Parse("c.toml", text)
		if err == nil {
			return
		}
		if message := strings.ReplaceAll(err.Error(), "\n", " "); !strings.Contains(message, "c.toml") || strings.ContainsFunc(message, unicode.IsControl) {
			t.Errorf("error: %q", message)
		}
	})
}

func TestACommentMayHoldAnyByte(t *testing.T) {
	for _, bad := range []string{"\xfc", "\x00", "\x1b", "\x7f", "\xe2\x80", "\xed\xa0\x80"} {
		c, err := Parse("f", "# B"+bad+"ro\n[upstream] # "+bad+"\nservers = [ # "+bad+"\n\"tls://192.0.2.1#dns.example\"] #"+bad)
		if err != nil || len(c.Upstream.Servers) != 1 || c.Origin("upstream.servers").Line != 3 {
			t.Errorf("%q in comments: %v", bad, err)
		}
		// Skipping such a line could send names to the wrong servers.
		for _, line := range []string{`ca_file = "/etc/#` + bad + `"`, "ca_file = '" + bad + "'", bad + "cache_mb = 1", "cache_mb = 1" + bad} {
			if _, err := Parse("f", "[upstream]\n"+line+"\n"); err == nil || !strings.HasPrefix(err.Error(), "f:2: ") || !strings.HasSuffix(err.Error(), badByteAdvice) {
				t.Errorf("%q: %v", line, err)
			}
		}
	}
}

func TestARouteThatCannotTakeEffectIsAWarning(t *testing.T) {
	for domain, ignored := range map[string]bool{"localhost": true, "App.LocalHost.": true, "_gateway": true, "onion": false, "invalid": false, "localhost.example": false} {
		c, err := Parse("f", "[[route]]\ndomain = '"+domain+"'\n")
		if err != nil {
			t.Fatal(err)
		}
		if err := c.Warnings(); (err != nil) != ignored || ignored && !strings.HasPrefix(err.Error(), "f:2: route.domain: the route is ignored") {
			t.Errorf("%s: %v", domain, err)
		}
	}
}
