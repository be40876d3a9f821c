package system

import (
	"fmt"
	"strings"
	"testing"

	"dotlocal/tests/lab"
)

const resolve1 = "org.freedesktop.resolve1"

// withoutAGap runs script while lookups go on, none of which may fail.
func (m *machine) withoutAGap(script string) {
	m.t.Helper()
	m.run("rm -f /run/stop")
	lookups := m.host.Start(m.args("for i in $(seq 3000); do test ! -e /run/stop || break; getent ahostsv4 www.example.com >/dev/null || { date +%T.%N; exit 1; }; sleep 0.02; done")...)
	m.run(script + "; touch /run/stop")
	if result := lookups.Wait(); result.Code != 0 {
		m.t.Errorf("a lookup failed during %q: %v", script, result)
	}
}

// startNetworkManager has it follow DHCP on eth0.
func (m *machine) startNetworkManager() {
	m.t.Helper()
	m.run("systemctl start NetworkManager; nmcli connection add type ethernet con-name lan ifname eth0 ipv6.method ignore; nmcli connection up lan")
}

// moveToACafe checks that the daemon follows NetworkManager to another network.
func (m *machine) moveToACafe(dhcp *lab.Process) {
	m.t.Helper()
	dhcp.Stop()
	m.serveDHCP("cafe.example", "203.0.113.8")
	m.run("nmcli connection up lan")
	m.want("cat /etc/resolv.conf", "nameserver 127.0.0.53\nsearch cafe.example\n")
	m.want("getent ahostsv4 new", "203.0.113.8")
}

// wantPolkit checks that an ordinary user may change a link only by polkit's leave.
func (m *machine) wantPolkit() {
	m.t.Helper()
	const rule = "/etc/polkit-1/rules.d/test.rules"
	call := func(method, args string) string {
		return asUser + "dbus-send --system --print-reply --dest=" + resolve1 + " /org/freedesktop/resolve1 " + resolve1 + ".Manager." + method +
			" int32:$(cat /sys/class/net/tun9/ifindex) " + args + " 2>&1"
	}
	const refused = "Error.InteractiveAuthorizationRequired"
	set := call("SetLinkDefaultRoute", "boolean:false")
	m.run("ip tuntap add tun9 mode tun")
	m.want(set, refused)
	m.run(`echo 'polkit.addRule(function(action, subject) {
		if (action.id == "` + resolve1 + `.set-default-route" && subject.user == "nobody") return polkit.Result.YES; });' >` + rule)
	m.want(set, "method return")
	m.want(call("RevertLink", ""), refused)
	m.run("rm " + rule + "; ip link delete tun9")
}

func TestReplacingResolvedUnderNetworkManager(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	dhcp := m.serveDHCP("home.example", "203.0.113.7")
	m.boot(systemd)
	m.apt("systemd-resolved libnss-resolve network-manager polkitd")
	// Its package starts it before the bus has read its policy.
	m.run("systemctl restart systemd-resolved")
	m.startNetworkManager()
	m.want("resolvectl domain eth0", "home.example")
	m.rememberEtc()
	m.run("dpkg -i /srv/dotlocal.deb")
	m.wantPolkit()

	m.withoutAGap("dotlocal install --replace-resolved")
	for range 2 {
		m.wantOwner(resolve1, "dotlocal")
		m.want("resolvectl domain eth0", "home.example")
		m.want("dotlocal explain new.home.example", "link eth0, set by NetworkManager")
		m.want(asUser+"getent -s hosts:resolve ahostsv4 new", "203.0.113.7")
		m.want(asUser+"resolvectl query printer.local", m.printer.V4().String())
		m.want("sed '/^[^#]/Q' /etc/resolv.conf", "systemd-resolved")
		m.wantPolkit()
		m.want("dotlocal doctor", "No problems found.")
		m.apt("--reinstall systemd-resolved")
		m.reboot()
	}
	if got := m.host.MustRun("dig", "+short", "@127.0.0.54", "www.example.com"); got != "203.0.113.1\n" {
		t.Errorf("127.0.0.54 says %q", got)
	}
	m.want("dotlocal install --replace-resolved", "Nothing to change.")
	m.moveToACafe(dhcp)

	m.withoutAGap("dpkg -r dotlocal")
	m.wantEtcAsItWas()
	m.wantOwner(resolve1, "systemd-resolve")
	m.want("resolvectl domain eth0", "cafe.example")
	m.want(asUser+"getent -s hosts:resolve ahostsv4 new", "203.0.113.8")
	m.wantPolkit()
	m.run(`test -z "$(dpkg --verify systemd-resolved)"`)
}

func TestReplacingResolvedUnderNetworkd(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	office := lab.NewHost(t, "office", m.lan)
	office.StartUpstream("wiki.corp.example. 0 A 203.0.113.9", "www.example.com. 0 A 203.0.113.1")
	m.bootWithResolved()
	m.apt("libnss-resolve polkitd")
	const dropIn = "/etc/systemd/resolved.conf.d/office.conf"
	m.host.WriteFile(root+dropIn, fmt.Sprintf("[Resolve]\nDNS=%v\nDomains=corp.example\nDNSStubListenerExtra=127.0.0.1:5300\nFallbackDNS=192.0.2.99\n", office.V4()))
	m.run("systemctl restart systemd-resolved")
	wantSettings := func(owner string) {
		t.Helper()
		m.wantOwner(resolve1, owner)
		m.want(asUser+"getent -s hosts:resolve ahostsv4 wiki", "203.0.113.9")
		m.want(asUser+"getent -s hosts:dns ahostsv4 new", "203.0.113.7")
		m.want(asUser+"resolvectl domain eth0", "home.example")
		if got := m.host.MustRun("dig", "+short", "-p", "5300", "@127.0.0.1", "wiki.corp.example"); got != "203.0.113.9\n" {
			t.Errorf("the extra listener of %s says %q", owner, got)
		}
		m.wantPolkit()
	}
	wantSettings("systemd-resolve")
	m.rememberEtc()

	m.run("dpkg -i /srv/dotlocal.deb; echo DNSSEC=yes >>" + dropIn + "; mkdir -p /etc/dotlocal/conf.d; echo dnssec.validate = false >/etc/dotlocal/conf.d/off.toml")
	m.want("dotlocal install --replace-resolved 2>&1", "office.conf:6: DNSSEC=yes")
	m.run("rm /etc/dotlocal/conf.d/off.toml; sed -i /DNSSEC/d " + dropIn)
	m.want(asUser+"dotlocal install --replace-resolved --dry-run", "office.conf:5: FallbackDNS=")
	m.withoutAGap("dotlocal install --replace-resolved")
	wantSettings("dotlocal")
	// resolvectl takes a link of networkd's to networkd, whose file the daemon follows.
	m.run("resolvectl domain eth0 home.example other.example")
	m.want("cat /etc/resolv.conf", "other.example")
	m.run("resolvectl revert eth0")
	m.reboot()
	wantSettings("dotlocal")

	m.withoutAGap("dpkg -r dotlocal")
	m.wantEtcAsItWas()
	wantSettings("systemd-resolve")
}

func TestResolvedsPackageCanGoWhileItIsReplaced(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.bootWithResolved()
	m.apt("polkitd")
	m.run("dpkg -i /srv/dotlocal.deb; dotlocal install --replace-resolved; dpkg -P systemd-resolved")
	m.wantPolkit()
	m.run("systemctl stop dotlocal-stub.socket dotlocal.socket dotlocal; busctl call " + resolve1 + " / org.freedesktop.DBus.Peer Ping")
	m.want("getent ahostsv4 new", "203.0.113.7")
	m.run("dpkg -r dotlocal; test ! -e /usr/share/polkit-1/actions/" + resolve1 + ".policy")
	m.want("getent ahostsv4 new", "203.0.113.7")
}

func TestResolvedsPackageCanComeAfterAPlainInstall(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.boot(systemd)
	m.apt("polkitd")
	m.run("dpkg -i /srv/dotlocal.deb; dotlocal install")
	m.wantPolkit()
	if out := m.run("apt-get install -qy --no-download --no-install-recommends systemd-resolved"); !strings.Contains(out, "enabled beside dotlocal") {
		t.Errorf("apt says:\n%s", out)
	}
	m.run(`test -z "$(dpkg --verify systemd-resolved | grep polkit)"`)
	m.wantResolving("dns")
	m.run("dotlocal install --replace-resolved")
	m.wantOwner(resolve1, "dotlocal")
	m.wantPolkit()
	m.wantResolving("dns")
}
