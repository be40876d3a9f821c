package dnssd

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"dotlocal/internal/dnstest"
)

func readHostsText(t *testing.T, text string) (lines []string, problems string) {
	t.Helper()
	dir := t.TempDir()
	write(t, dir, "hosts", text)
	hosts, errs := ReadHosts(filepath.Join(dir, "hosts"), nil)
	for _, h := range hosts {
		lines = append(lines, fmt.Sprint(h.Addr, " ", h.Name.Short()))
	}
	return lines, strings.ReplaceAll(fmt.Sprint(errs), dir+"/", "")
}

func TestHostsAreReadAsPeopleSaveThem(t *testing.T) {
	t.Parallel()
	for _, text := range []string{
		"# the router\n192.0.2.1 router.local\n\n2001:db8::1 router.local\n",
		"\ufeff192.0.2.1\trouter.local.\r\n  2001:DB8:0::1  router.local#same\r\n \t\r\n192.0.2.1 router.local",
		"192.0.2.1\u00a0router\r2001:db8::1 router.local \x00 junk\r",
	} {
		lines, problems := readHostsText(t, text)
		dnstest.Lines(t, text, lines, "192.0.2.1 router.local", "2001:db8::1 router.local")
		dnstest.Equal(t, "problems", problems, "[]")
	}
}

func TestABadHostsLineCostsOnlyItself(t *testing.T) {
	t.Parallel()
	lines, problems := readHostsText(t, "nas.local 192.0.2.1\n192.0.2.2\n192.0.2.3 a.local b.local\n192.0.2.4 nas.lan\nfe80::1%eth0 c.local\n192.0.2.6 d.local\n")
	dnstest.Lines(t, "hosts", lines, "192.0.2.3 a.local", "192.0.2.6 d.local")
	dnstest.Contains(t, problems, `hosts:1: "nas.local" is not an address`, "hosts:2: no name", `hosts:3: a line has one name; "b.local" is left out`,
		`hosts:4: "nas.lan" does not end in .local`, "hosts:5:")
}

func TestHostsPastTheLimitsAreNamed(t *testing.T) {
	t.Parallel()
	var text strings.Builder
	for i := range maxHostLines + 1 {
		fmt.Fprintf(&text, "junk\n2001:db8::%x h%d.local\n", i, i)
	}
	lines, problems := readHostsText(t, text.String())
	dnstest.Equal(t, "hosts", len(lines), maxHostLines)
	dnstest.Equal(t, "warnings", strings.Count(problems, "junk"), maxWarnings)
	dnstest.Contains(t, problems, "further warnings", "hosts:4097: this line and later ones are past the limit")
}

func TestAnUnreadableHostsFileKeepsWhatItHadAndAMissingOneDoesNot(t *testing.T) {
	t.Parallel()
	path, previous := filepath.Join(t.TempDir(), "hosts"), make([]HostAddress, 1)
	hosts, problems := ReadHosts(path, previous)
	dnstest.Equal(t, "missing", len(hosts)+len(problems), 0)
	dnstest.Equal(t, "mkdir", os.Mkdir(path, 0o755), nil)
	hosts, problems = ReadHosts(path, previous)
	dnstest.Equal(t, "hosts", len(hosts), 1)
	dnstest.Contains(t, fmt.Sprint(problems), "not a regular file")
}
