package operate

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"

	"dotlocal/internal/diag/doctor"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/front/control"
	"dotlocal/tests/lab"
)

// remedies returns each remedy of a finding, with its indented lines.
func remedies(f doctor.Finding) (list []string) {
	for _, line := range f.Fix {
		if strings.HasPrefix(line, " ") {
			list[len(list)-1] += "\n" + line
		} else {
			list = append(list, line)
		}
	}
	return list
}

func (v *caseRun) replaceIn(path, old, text string) {
	v.WriteFile(path, strings.ReplaceAll(v.ReadFile(path), old, text))
}

func (v *caseRun) lease() {
	v.MustRun("sh", "-c", `echo nameserver 192.0.2.2 | "$0" resolvconf -a eth0.dhcp`, lab.Binary(v.t))
}

// steps are what an admin does on reading a remedy, in order. Commands, settings
// and rules are taken from its text; m has the groups of the pattern.
var steps = []struct {
	pattern string
	do      func(v *caseRun, m []string)
}{
	{`^Mend |^Set the clock|mend it|^Make it a plain file`, func(v *caseRun, _ []string) { v.mend(v.home) }},
	{`^Once its configuration is valid and its port free`, func(v *caseRun, _ []string) {
		if v.mend != nil {
			v.mend(v.home)
		} else {
			v.stopOther()
		}
	}},
	{`^Once the daemon runs`, func(v *caseRun, _ []string) { v.start("") }},
	{`start the system bus`, func(v *caseRun, _ []string) { v.StartBus() }},
	{`^Or take "(.*)" off the line`, func(v *caseRun, m []string) { v.replaceIn("/etc/nsswitch.conf", " "+m[1], "") }},
	{`: sudo (useradd [^,]*)`, func(v *caseRun, m []string) { v.MustRun(strings.Fields(m[1])...) }},
	{`^Run this as root`, func(v *caseRun, _ []string) { v.user = false }},
	{`name it with --config`, func(v *caseRun, _ []string) { v.arg = "--config " + otherConfig }},
	{`[Ss]top that program|To free the port, stop it`, func(v *caseRun, _ []string) { v.stopOther() }},
	{`give it (bind-interfaces)`, func(v *caseRun, m []string) {
		v.stopOther()
		v.StartDnsmasq("--" + m[1])
	}},
	{`^Give that server upstreams`, func(v *caseRun, _ []string) {
		v.stopOther()
		v.StartDnsmasq("--port=5300", "--server=192.0.2.2")
		v.await("nas.example.com", "198.51.100.8")
	}},
	{`start the resolver that used to`, func(v *caseRun, _ []string) { v.StartResolved(lab.Resolved{}) }},
	{`name a real server in /etc/resolv.conf`, func(v *caseRun, _ []string) { v.SetResolvConf("nameserver 192.0.2.2") }},
	{`^Name only the stub \((.*):53\)`, func(v *caseRun, m []string) { v.SetResolvConf("nameserver " + m[1]) }},
	{`LF line ends and no byte-order mark`, func(v *caseRun, _ []string) { v.replaceIn("/etc/resolv.conf", "\r", "") }},
	{`^Save the file without one`, func(v *caseRun, _ []string) { v.replaceIn("/etc/nsswitch.conf", "\ufeff", "") }},
	{`^Add one`, func(v *caseRun, _ []string) { v.WriteFile("/etc/nsswitch.conf", v.ReadFile("/etc/nsswitch.conf")+"\n") }},
	{`: (hosts: .*)`, func(v *caseRun, m []string) { v.WriteFile("/etc/nsswitch.conf", m[1]+"\n") }},
	{`^Move "(.*)" in front of (.*)\.`, func(v *caseRun, m []string) {
		v.replaceIn("/etc/nsswitch.conf", " "+m[1], "")
		v.replaceIn("/etc/nsswitch.conf", m[2], m[1]+" "+m[2])
	}},
	{`Install dotlocal's package`, func(v *caseRun, _ []string) { v.InstallModules() }},
	{`nftables: +(.*)`, func(v *caseRun, m []string) { v.MustRun("nft", "insert rule inet t c "+m[1]) }},
	{`^Connect eth0`, func(v *caseRun, _ []string) { v.NICs[0].Up() }},
	{`^Take eth0 out of exclude_interfaces in ([^,]*)`, func(v *caseRun, m []string) { v.replaceIn(m[1], `"eth*"`, "") }},
	{`^Choose another name in the configuration`, func(v *caseRun, _ []string) { v.replaceIn(lab.ConfigPath, `"printer"`, `"other"`) }},
	{`rename the other device`, func(v *caseRun, _ []string) { v.printer.Set() }},
	{`delete (/[^,]*)`, func(v *caseRun, m []string) {
		lab.Eventually(v.t, m[1]+" to be written", func() bool { return v.Exists(m[1]) })
		v.MustRun("rm", m[1])
	}},
	{`name another server in its place, at ([^:]*)`, func(v *caseRun, m []string) {
		other := lab.NewHost(v.t, "other", v.lan)
		other.StartUpstream()
		v.WriteFile(m[1], regexp.MustCompile(`192\.0\.2\.\d+`).ReplaceAllString(v.ReadFile(m[1]), other.V4().String()))
	}},
	{`run "sudo dotlocal install", so that DHCP`, func(v *caseRun, _ []string) {
		v.expect(0, "install")
		v.lease()
	}},
	{`[Ss]et (\w+) = (.*) under \[(\w+)\] in (/.*?\.toml)`, func(v *caseRun, m []string) {
		var file, setting map[string]map[string]any
		_ = dnstest.Must(0, toml.Unmarshal([]byte("["+m[3]+"]\n"+m[1]+" = "+strings.Replace(m[2], "ADDRESS", "192.0.2.2", 1)), &setting))
		_ = dnstest.Must(0, toml.Unmarshal([]byte("[log]\n"+v.ReadFile(m[4])), &file))
		if file[m[3]] == nil {
			file[m[3]] = map[string]any{}
		}
		file[m[3]][m[1]] = setting[m[3]][m[1]]
		v.WriteFile(m[4], string(dnstest.Must(toml.Marshal(file))))
	}},
	{`(?s)add these lines to (/.*?\.toml)[^\n]*(.*)`, func(v *caseRun, m []string) { v.WriteFile(m[1], v.ReadFile(m[1])+m[2]) }},
	{`[Ss]top the daemon`, func(v *caseRun, _ []string) {
		v.daemon.Kill()
		v.MustRun("rm", "-f", control.SocketPath) // a mock's would outlive it
	}},
	{`: sudo dotlocal serve`, func(v *caseRun, _ []string) { v.daemon = v.StartDaemon("") }},
	{`: sudo dotlocal ipv4ll (\w+)`, func(v *caseRun, m []string) { v.Start(lab.Binary(v.t), "ipv4ll", m[1]) }},
	{`: sudo dotlocal ((?:install|reload|mdns).*)`, func(v *caseRun, m []string) { v.expect(0, m[1]) }},
	{`: sudo (resolvectl dns \d+) ADDRESS`, func(v *caseRun, m []string) { v.MustRun(append(strings.Fields(m[1]), "192.0.2.2")...) }},
	{`: sudo ((?:chmod|ip) .*)`, func(v *caseRun, m []string) { v.MustRun(strings.Fields(m[1])...) }},
}

func (v *caseRun) follow(remedy string) {
	v.t.Helper()
	followed := false
	for _, step := range steps {
		if m := regexp.MustCompile(step.pattern).FindStringSubmatch(remedy); m != nil {
			step.do(v, m)
			followed = true
		}
	}
	if !followed {
		v.t.Fatalf("no step follows this remedy: %s", remedy)
	}
}

// awaitEnd allows for the time that the daemon takes to notice a change.
func (v *caseRun) awaitEnd(finding doctor.Finding, remedy string) {
	v.t.Helper()
	var text string
	ended := lab.Within(lab.Patience, func() bool {
		var found []string
		_, found, text = v.examine()
		return !slices.Contains(found, string(finding.Level)+" "+finding.ID)
	})
	if !ended {
		v.t.Errorf("%s outlasts its remedy: %s\n\n%s", finding.ID, remedy, text)
	}
}

func TestEveryFindingHasACaseAndIsDocumented(t *testing.T) {
	t.Parallel()
	manual := string(dnstest.Must(os.ReadFile(lab.Root(t) + "/docs/troubleshooting.md")))
	ids := map[string]bool{}
	for _, path := range dnstest.Must(filepath.Glob(lab.Root(t) + "/internal/diag/doctor/*.go")) {
		for _, m := range regexp.MustCompile(`\.add\((\w+), "(\w+)"`).FindAllStringSubmatch(string(dnstest.Must(os.ReadFile(path))), -1) {
			if m[1] != "OK" {
				ids[m[2]] = true
			}
		}
	}
	if len(ids) == 0 {
		t.Fatal("no finding in the source")
	}
	for id := range ids {
		wantsIt := func(want string) bool { return strings.HasSuffix(want, " "+id) }
		if !slices.ContainsFunc(doctorCases, func(c doctorCase) bool { return slices.ContainsFunc(c.want, wantsIt) }) {
			t.Errorf("%s has no case", id)
		}
		if !strings.Contains(manual, "`"+id+"`") {
			t.Errorf("%s is not in the manual", id)
		}
	}
}
