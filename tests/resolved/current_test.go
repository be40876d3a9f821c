//go:build current

// No Debian release has a resolvectl that uses varlink throughout, and the next one
// changes from day to day, so these tests are not part of "make test".

package resolved

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"dotlocal/tests/lab"
)

// useCurrent replaces systemd's programs with the current ones, on their own libc.
func (l *laptop) useCurrent() *laptop {
	root := os.Getenv(envCurrent)
	if !filepath.IsAbs(root) {
		lab.Unavailable(l.t, "%s", root)
	}
	lib := root + lab.LibDir()
	loader, _ := filepath.Glob(lib + "/ld-linux*")
	for _, program := range []string{"/usr/bin/resolvectl", "/usr/bin/varlinkctl", "/usr/lib/systemd/systemd-resolved"} {
		l.MustRun("rm", "-f", program)
		l.WriteFile(program, fmt.Sprintf("#!/bin/sh\nexec %s --library-path %s:%[2]s/systemd --argv0 \"${0##*/}\" %s \"$@\"\n", loader[0], lib, root+program))
		l.MustRun("chmod", "755", program)
	}
	return l
}

func TestCurrentResolvectl(t *testing.T) {
	n := newNetwork(t)
	l := n.withDotlocal("").useCurrent()
	checkResolvectl(n, l)
	wantText(t, l.resolvectl("status --json=short"), `"addressString":"192.0.2.1"`)
	wantText(t, l.MustRun("varlinkctl", "info", lookupSocket), "Product: dotlocal")
	// It parses the descriptions.
	wantText(t, l.MustRun("varlinkctl", "introspect", lookupSocket), "method ResolveHostname(", "method GetInfo(")
	wantText(t, l.MustRun("varlinkctl", "introspect", monitorSocket), "method DumpStatistics(")
}

func TestSettersAgreeWithCurrentResolved(t *testing.T) {
	n := newNetwork(t)
	compareSetters(newPair(n, n.newLaptop().useCurrent().startResolved()))
}

func TestLookupsAgreeWithCurrentResolved(t *testing.T) {
	n := newNetwork(t)
	p := newLookupPair(n, n.newLaptop().useCurrent().startResolved())
	p.ours.useCurrent()
	compareLookups(p)
	for _, s := range services {
		p.varlink("ResolveService", fmt.Sprintf(`"name":%s,"type":%s,"domain":%s`, quote(s[0]), quote(s[1]), quote(s[2])))
	}
	for _, parameters := range []string{
		`"type":15`, `"type":1`, `"type":16,"class":3`, `"type":41`, `"type":252`, `"type":7`, `"type":65536`, `"class":1`, `"type":15,"other":1`,
	} {
		p.varlink("ResolveRecord", `"name":"mail.example",`+parameters)
	}
	p.varlink("ResolveAddress", `"family":10,"address":[192,0,2,1]`)
	p.call("SetLinkDNSEx", eth1, []serverEx{{inet, raw("198.51.100.1"), 5353, "dns.example"}, {inet6, raw("2001:db8:2::1"), 0, ""}})
	for _, link := range []string{"eth0", "eth1"} {
		for _, line := range []string{"status " + link, "status --json=short " + link} {
			want, got := p.theirs.resolvectl(line), p.ours.resolvectl(line)
			if strings.Contains(line, "json") {
				want, got = describeText(t, want), describeText(t, got)
			}
			if got != want {
				t.Errorf("%s:\ndotlocal %s\nresolved %s", line, got, want)
			}
		}
	}
}

func describeText(t *testing.T, text string) string {
	t.Helper()
	var value any
	must(t, json.Unmarshal([]byte(text), &value))
	return describeJSON(value)
}
