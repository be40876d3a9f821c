package resolved

import (
	"fmt"
	"strings"
	"testing"

	"github.com/godbus/dbus/v5"

	"dotlocal/tests/lab"
)

const (
	polkitName = "org.freedesktop.PolicyKit1"
	denied     = "DBus.Error.AccessDenied"
	succeeded  = "()"
)

// systemPolicy is the gist of dbus-daemon's system.conf: no name and no call, but by
// the files that follow.
const systemPolicy = `<policy context="default"><allow user="*"/><deny own="*"/><deny send_type="method_call"/>
<allow send_type="signal"/><allow send_requested_reply="true" send_type="method_return"/><allow send_requested_reply="true" send_type="error"/>
<allow receive_type="method_call"/><allow receive_type="method_return"/><allow receive_type="error"/><allow receive_type="signal"/>
<allow send_destination="org.freedesktop.DBus"/></policy>
<include>/usr/share/dbus-1/system.d/org.freedesktop.PolicyKit1.conf</include><include>/run/dotlocal-bus.conf</include>`

// setterActions has a call of each setter, and polkit's action for it.
var setterActions = []struct {
	method, action string
	args           []any
}{
	{"DNS", "set-dns-servers", []any{servers("198.51.100.1")}},
	{"DNSEx", "set-dns-servers", []any{[]serverEx{}}},
	{"Domains", "set-domains", []any{[]domain{{"corp.example", true}}}},
	{"DefaultRoute", "set-default-route", []any{true}},
	{"LLMNR", "set-llmnr", []any{"no"}},
	{"MulticastDNS", "set-mdns", []any{"no"}},
	{"DNSOverTLS", "set-dns-over-tls", []any{"no"}},
	{"DNSSEC", "set-dnssec", []any{"no"}},
	{"DNSSECNegativeTrustAnchors", "set-dnssec-negative-trust-anchors", []any{[]string{"lan"}}},
	{"", "revert", nil},
}

// callSetter calls one of setterActions on the manager and on the link, and returns both replies.
func callSetter(conn *dbus.Conn, link int32, method string, args []any) string {
	onManager, onLink := "SetLink"+method, "Set"+method
	if method == "" {
		onManager, onLink = "RevertLink", "Revert"
	}
	return call(conn, managerPath, onManager, append([]any{link}, args...)...) + " " + call(conn, linkPath(link), onLink, args...)
}

func TestRealPolkitDecidesUnderTheShippedPolicies(t *testing.T) {
	l := newNetwork(t).newLaptop()
	const refused, asked = 1001, 1002
	l.addUser("polkitd", 951)
	l.addUser("refused", refused)
	l.addUser("asked", asked)
	l.Install(lab.Root(t)+"/install/bus/dotlocal.conf", "/run/dotlocal-bus.conf")
	l.Install(lab.Root(t)+"/install/bus/"+busName+".policy", "/usr/share/polkit-1/actions/"+busName+".policy")
	l.WriteFile("/etc/polkit-1/rules.d/10-test.rules", `polkit.addRule(function(action, subject) {
		if (subject.user == "refused") return polkit.Result.NO;
		if (subject.user == "nobody" && action.lookup("interface") != "eth0") return polkit.Result.YES;
	});`)
	l.StartBus(systemPolicy)
	l.startDaemon(resolvedOn)
	allowed := l.connectAs(nobody)
	wantText(t, callSetter(allowed, eth1, "", nil), denied+" "+denied) // there is no polkit yet
	wantText(t, callSetter(l.connectAs(daemonUID), eth1, "", nil), denied+" "+denied)
	wantText(t, l.varlinkAs(nobody, "Monitor.FlushCaches", "").Error, "PermissionDenied")

	l.Start("/usr/lib/polkit-1/polkitd")
	l.awaitName(polkitName)
	const password = "DBus.Error.InteractiveAuthorizationRequired"
	for conn, want := range map[*dbus.Conn]string{l.connectAs(refused): denied, l.connectAs(asked): password, allowed: succeeded} {
		for _, s := range setterActions {
			if got := callSetter(conn, eth1, s.method, s.args); got != want+" "+want {
				t.Errorf("%s: got %s, want %s", s.action, got, want)
			}
		}
	}
	wantText(t, callSetter(allowed, eth0, "DNS", []any{servers("192.0.2.1")}), password+" "+password)
	wantText(t, l.RunCmd(l.as(refused, "resolvectl", "dns", "eth0", "192.0.2.1")).Stderr, "Access denied")
	l.wantAddress("www.example", "")
	if result := l.RunCmd(l.as(nobody, "resolvectl", "dns", "eth1", "198.51.100.1")); result.Code != 0 {
		t.Error(result)
	}
	wantText(t, l.RunCmd(l.as(refused, "resolvectl", "query", "www.example")).Stdout, "198.51.100.80")
	wantText(t, l.RunCmd(l.as(refused, "resolvectl", "status")).Stdout, "198.51.100.1")

	for uid, want := range map[int]string{
		0: "", nobody: "", refused: "org.varlink.service.PermissionDenied", asked: "io.systemd.InteractiveAuthenticationRequired",
	} {
		if got := l.varlinkAs(uid, "Monitor.ResetStatistics", `"allowInteractiveAuthentication":false`).Error; got != want {
			t.Errorf("a reset by user %d: got %q, want %q", uid, got, want)
		}
	}
}

// slowPolkit tells of each question, and then waits for its verdict.
type slowPolkit struct {
	questionC chan string
	verdictC  chan bool
}

type (
	polkitSubject struct {
		Kind    string
		Details map[string]dbus.Variant
	}
	polkitVerdict struct {
		Authorized, Challenge bool
		Details               map[string]string
	}
)

func (p *slowPolkit) CheckAuthorization(_ polkitSubject, action string, _ map[string]string, flags uint32, _ string) (polkitVerdict, *dbus.Error) {
	p.questionC <- fmt.Sprint(strings.TrimPrefix(action, busName+"."), " ", flags)
	return polkitVerdict{Authorized: <-p.verdictC}, nil
}

func TestSettingsKeepTheirOrderWhilePolkitIsAsked(t *testing.T) {
	l := newNetwork(t).withDotlocal("")
	polkit, root, user := &slowPolkit{make(chan string, 100), make(chan bool, 100)}, l.connect(), l.connectAs(nobody)
	must(t, root.Export(polkit, "/org/freedesktop/PolicyKit1/Authority", polkitName+".Authority"))
	_, err := root.RequestName(polkitName, 0)
	must(t, err)
	for _, s := range setterActions {
		polkit.verdictC <- false
		polkit.verdictC <- false
		wantText(t, callSetter(user, eth1, s.method, s.args), denied+" "+denied)
		if got := <-polkit.questionC + " " + <-polkit.questionC; got != s.action+" 0 "+s.action+" 0" {
			t.Errorf("%s: polkit was asked %s", s.method, got)
		}
	}

	for method, action := range map[string]string{"FlushCaches": "flush-caches", "ResetServerFeatures": "reset-server-features"} {
		polkit.verdictC <- false
		wantText(t, l.varlinkAs(nobody, "Monitor."+method, `"allowInteractiveAuthentication":true`).Error, "PermissionDenied")
		wantText(t, <-polkit.questionC, action+" 1")
	}
	polkit.verdictC <- true
	l.RunCmd(l.as(nobody, "busctl", "--allow-interactive-authorization=yes", "call", busName, managerPath, manager, "RevertLink", "i", "3"))
	wantText(t, <-polkit.questionC, "revert 1")

	send := func(method string, args ...any) *dbus.Call {
		return user.Object(busName, managerPath).Go(manager+"."+method, 0, nil, args...)
	}
	calls := []*dbus.Call{
		send("SetLinkDNS", eth1, servers("198.51.100.7")), send("RevertLink", eth1), send("SetLinkDNS", eth1, servers("198.51.100.1")),
		send("ResolveHostname", eth1, "www.example", inet, noFlags),
	}
	for _, want := range []string{"set-dns-servers 0", "revert 0", "set-dns-servers 0"} {
		if got := <-polkit.questionC; got != want {
			t.Errorf("polkit was asked %s, not %s", got, want)
		}
		l.resolvectl("dns eth0 192.0.2.1") // others go on meanwhile
		if len(polkit.questionC) > 0 {
			t.Fatal("a later setting did not wait")
		}
		polkit.verdictC <- true
	}
	for _, c := range calls {
		must(t, (<-c.Done).Err)
	}
	wantText(t, describe(calls[3].Body), "[198 51 100 80]")
}
