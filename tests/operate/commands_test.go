package operate

import (
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"dotlocal/internal/api"
	"dotlocal/tests/lab"
)

var (
	rootCommands = []string{"reload", "flush", "cache", "monitor", "reconfirm printer.local", "mdns off"}
	openCommands = []string{"status", "explain printer.local", "doctor", "check-config"}
)

func TestOnlyRootChangesStateOrSeesLookups(t *testing.T) {
	t.Parallel()
	h := runningHome(t)
	for _, command := range openCommands {
		check(t, h.RunCmd(h.asUser(command)), 0)
	}
	for _, command := range rootCommands {
		if out := check(t, h.RunCmd(h.asUser(command)), exitDenied, "needs root"); out != "" {
			t.Errorf("%s printed %q", command, out)
		}
	}
	if s := h.status(); len(s.MDNS.Links) != 1 || s.MDNS.Records == 0 {
		t.Errorf("a user changed the state: %+v", s.MDNS)
	}
}

func TestHelpAndExitStatuses(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	for _, command := range slices.Concat(rootCommands, openCommands) {
		name := strings.Fields(command)[0]
		h.expect(0, name+" --help", "Examples:", "dotlocal "+name, "--json")
		h.expect(exitUsage, command+" --bogus", "--help")
		h.expect(exitUsage, command+" one two three")
	}
	for _, command := range append([]string{"status"}, rootCommands...) {
		h.expect(exitNoDaemon, command, "not running")
	}
	for _, command := range []string{"explain", "explain a..b", "explain x BOGUS", "mdns", "mdns maybe", "flush .", "doctor example.com", "monitor -c -1"} {
		h.expect(exitUsage, command)
	}
}

func TestStatusShowsEachSection(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.Join(lab.NewLink(t, lab.SecondNet))
	h.SetResolvConf("nameserver 127.0.0.53", "search example.com")
	h.start("exclude_interfaces = [\"eth1\"]\n[[route]]\ndomain = \"corp.example\"\nservers = [\"192.0.2.3\"]\n")
	h.MustRun("getent", "ahosts", "printer.local")
	h.Ask("www.example.com.", dns.TypeA)
	h.Ask("db.corp.example.", dns.TypeA)
	h.printer.Send(lab.Group4, []byte("junk"))
	lab.Eventually(t, "a drop", func() bool { return len(h.status().MDNS.Drops) > 0 })
	out := h.expect(0, "status", "127.0.0.53:53", "192.0.2.1/24", "eth1 (in mdns.exclude_interfaces)", "1 malformed", "example.com", "corp.example")
	if strings.Contains(out, "printer") || strings.Contains(out, "www") {
		t.Error("the status, which any user may see, has a looked-up name")
	}
	s := h.status()
	if l := s.MDNS.Links[0]; l.Name != "eth0" || l.Queries == 0 || l.Heard == 0 {
		t.Errorf("link: %+v", l)
	}
	if u := s.Upstream; u.Servers[0].Health != "up" || u.Routes[0].Servers[0].Health == "up" || u.Cache.Entries == 0 {
		t.Errorf("upstream: %+v", u)
	}
	h.SetResolvConf("nameserver 192.0.2.2")
	lab.Eventually(t, "the bypass is seen", func() bool { return h.status().Stub.Bypassed })
	h.expect(0, "status", "bypassed")
}

// keys lists the paths in a JSON value.
func keys(path string, value any, into map[string]bool) {
	into[path] = true
	switch v := value.(type) {
	case map[string]any:
		for key, inner := range v {
			keys(path+"."+key, inner, into)
		}
	case []any:
		for _, inner := range v {
			keys(path+"[]", inner, into)
		}
	}
}

// TestJSONKeepsItsKeys guards a promise: lines may be added to the file, never removed.
func TestJSONKeepsItsKeys(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.Join(lab.NewLink(t, lab.SecondNet))
	h.start("exclude_interfaces = [\"eth1\"]\n" + corpRoute + "[metrics]\nlisten = \"127.0.0.1:9153\"\n")
	monitor := h.monitor("--json", "--count=1")
	h.Ask("www.example.com.", dns.TypeA)
	found := map[string]bool{}
	keys("monitor", decode[any](t, monitor.Wait().Stdout), found)
	for _, command := range slices.Concat(openCommands, []string{"cache", "reconfirm printer.local", "flush", "reload", "mdns on"}) {
		args := strings.Fields(command + " --json")
		keys(args[0], decode[any](t, h.Dotlocal(args...).Stdout), found)
	}
	promised, err := os.ReadFile("testdata/json-keys.txt")
	if err != nil {
		t.Error(err)
	}
	for key := range strings.FieldsSeq(string(promised)) {
		if !found[key] {
			t.Errorf("%s has gone", key)
		}
		delete(found, key)
	}
	t.Logf("keys not in the file:\n%s", strings.Join(slices.Sorted(maps.Keys(found)), "\n"))
}

func TestReloadKeepsTheOldConfigurationOnAnError(t *testing.T) {
	t.Parallel()
	h := runningHome(t)
	h.Listen("tcp", "127.0.0.1:9000")
	digest := h.status().Daemon.ConfigDigest
	for config, message := range map[string]string{
		"[mdns]\nenabeld = false\n":                                         `config.toml:2: mdns.enabeld: unknown key; did you mean "enabled"?`,
		"[stub]\nlisten = [\"127.0.0.1:9000\"]\n":                           "config.toml:2: stub.listen",
		"[mdns]\nenabled = false\n[metrics]\nlisten = \"127.0.0.1:9000\"\n": "config.toml:4: metrics.listen",
		"[upstream]\nca_file = \"/etc/missing.pem\"\n":                      "config.toml:2: upstream.ca_file",
	} {
		h.WriteFile(lab.ConfigPath, config)
		h.expect(exitFailure, "reload", message, "the old configuration stays in force")
		if got := h.status().Daemon.ConfigDigest; got != digest || len(h.Ask("printer.local.", dns.TypeA).Answer) != 1 {
			t.Errorf("after %q the old configuration is not in force", config)
		}
	}
	h.WriteFile(lab.ConfigPath, "[mdns]\nenabled = false\n")
	h.expect(0, "reload", "reloaded: "+lab.ConfigPath)
	h.expect(exitFailure, "query printer.local")
}

func TestCacheListsAndFlushForgets(t *testing.T) {
	t.Parallel()
	h := runningHome(t)
	address := func(name string) string { return fmt.Sprint(lab.Data(h.Ask(name, dns.TypeA).Answer)) }
	for range 3 { // so that the stub's fast path has them
		address("printer.local.")
		address("www.example.com.")
		address("nas.example.com.")
	}
	h.expect(0, "cache", "eth0", "printer.local", "192.0.2.3", "www.example.com", "198.51.100.7")
	if c := decode[api.CacheReply](t, h.expect(0, "cache example.com --json")); len(c.Link) != 0 || len(c.Upstream) != 2 {
		t.Errorf("under example.com: %+v", c)
	}
	h.expect(exitFailure, "cache other.example")

	h.printer.Set("printer.local. A 192.0.2.33")
	h.upstream.Set("www.example.com. A 198.51.100.77", "nas.example.com. A 198.51.100.88")
	h.expect(0, "flush WWW.example.com", "0 records from the links and 1 answer")
	if got := address("www.example.com.") + address("nas.example.com.") + address("printer.local."); got != "[198.51.100.77][198.51.100.8][192.0.2.3]" {
		t.Errorf("after flushing one name: %s", got)
	}
	h.expect(0, "flush", "1 record from the links and 2 answers")
	if got := address("nas.example.com.") + address("printer.local."); got != "[198.51.100.88][192.0.2.33]" {
		t.Errorf("after flushing all: %s", got)
	}
}

func TestReconfirmDropsOnlyWhatIsGone(t *testing.T) {
	t.Parallel()
	h := runningHome(t)
	h.expect(exitFailure, "reconfirm printer.local", "nothing from the links is cached")
	h.printer.Set("printer.local. A 192.0.2.3", `printer.local. TXT "old"`)
	h.expect(0, "query printer.local")
	// A second type is waited for only briefly.
	lab.Eventually(t, "the TXT record is cached", func() bool { return h.Dotlocal("query", "printer.local", "TXT").Code == 0 })
	h.printer.Set("printer.local. A 192.0.2.3")
	h.expect(0, "reconfirm printer.local A --no-wait", "pending")
	out := strings.Join(strings.Fields(h.expect(0, "reconfirm printer.local")), " ")
	if !strings.Contains(out, "confirmed eth0 A 192.0.2.3") || !strings.Contains(out, `dropped eth0 TXT "old"`) {
		t.Error("wrong verdicts")
	}
	if c := decode[api.CacheReply](t, h.expect(0, "cache --json")); len(c.Link) != 1 {
		t.Errorf("the cache has %+v", c.Link)
	}
}

func TestSwitchingALinkOffSilencesItAndDropsItsCache(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	office := lab.NewLink(t, lab.SecondNet)
	h.Join(office)
	lab.NewHost(t, "scanner", office).StartPeer("scanner.local. A 198.51.100.2")
	h.start("")
	h.expect(0, "query printer.local")

	h.expect(exitFailure, "mdns off eht0", `no link "eht0"`, "eth0, eth1")
	h.expect(0, "mdns off eth0", "eth0 (switched off)")
	recorder := h.lan.Record()
	h.expect(0, "reload")
	h.expect(exitFailure, "cache printer.local")
	h.expect(exitFailure, "query printer.local")
	h.expect(0, "query scanner.local")
	h.expect(0, "mdns off")
	h.expect(exitFailure, "query scanner.local")
	h.expect(0, "mdns on eth1")
	h.expect(0, "query scanner.local")
	if sent := recorder.Packets().From(h.Host).Multicast(); len(sent) > 0 {
		t.Errorf("sent on a link that is off: %v", sent)
	}
	h.expect(0, "mdns reset", "eth0, eth1")
	h.expect(0, "query printer.local")

	h.WriteFile(lab.ConfigPath, baseConfig+"enabled = false\n")
	h.expect(0, "reload")
	h.expect(0, "mdns on")
	h.expect(0, "query printer.local")
	h.expect(0, "mdns reset", "mdns.enabled is false")
}

// onTerminal returns what a command writes to a pseudo-terminal.
func (h *home) onTerminal(command string, env ...string) string {
	h.t.Helper()
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		lab.Unavailable(h.t, "no terminal: %v", err)
	}
	defer master.Close()
	_ = unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0)
	fd, _, errno := unix.Syscall(unix.SYS_IOCTL, master.Fd(), unix.TIOCGPTPEER, unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC)
	if errno != 0 {
		lab.Unavailable(h.t, "no terminal: %v", errno)
	}
	slave := os.NewFile(fd, "terminal")
	cmd := h.Command(append([]string{lab.Binary(h.t)}, strings.Fields(command)...)...)
	cmd.Stdout, cmd.Env = slave, append([]string{"TERM=xterm"}, env...)
	h.RunCmd(cmd)
	_ = slave.Close()
	out, _ := io.ReadAll(master) // it ends in EIO
	return string(out)
}

func TestColourIsOnlyForTerminals(t *testing.T) {
	t.Parallel()
	h := runningHome(t)
	if out := h.onTerminal("status"); !strings.Contains(out, "\x1b[1m") {
		t.Errorf("no colour on a terminal: %q", out)
	}
	for what, out := range map[string]string{
		"a pipe": h.Dotlocal("status").Stdout, "JSON": h.onTerminal("status --json"),
		"NO_COLOR": h.onTerminal("status", "NO_COLOR=1"), "a dumb terminal": h.onTerminal("status", "TERM=dumb"),
	} {
		if out == "" || strings.Contains(out, "\x1b") {
			t.Errorf("with %s: %q", what, out)
		}
	}
}
