package resolved

import (
	"strings"
	"testing"

	"dotlocal/tests/lab"
)

func (l *laptop) awaitAddress(name, want string) {
	l.t.Helper()
	lab.Eventually(l.t, name+" at "+want, func() bool { return l.address(name) == want })
}

func TestNetworkManagerPushesAgainAndWithdraws(t *testing.T) {
	l := newNetwork(t).withDotlocal("")
	l.WriteFile("/etc/NetworkManager/NetworkManager.conf",
		"[main]\nplugins=keyfile\ndns=systemd-resolved\nrc-manager=unmanaged\nauth-polkit=false\nno-auto-default=*\nhostname-mode=none\n")
	for name, text := range map[string]string{
		"eth0": "[ipv4]\nmethod=manual\naddress1=192.0.2.20/24,192.0.2.1\ndns=192.0.2.1\ndns-search=home.example\n",
		"eth1": "mdns=0\n[ipv4]\nmethod=manual\naddress1=198.51.100.20/24\ndns=198.51.100.1\ndns-search=~corp.example\n",
	} {
		path := "/etc/NetworkManager/system-connections/" + name + ".nmconnection"
		l.WriteFile(path, "[connection]\ntype=ethernet\nid="+name+"\ninterface-name="+name+"\n"+text+"[ipv6]\nmethod=disabled\n")
		l.MustRun("chmod", "600", path)
		l.MustRun("ip", "address", "flush", name) // or NetworkManager leaves the link as it found it
	}
	networkManager := l.Start("NetworkManager", "--debug")
	pushed := func() {
		t.Helper()
		l.awaitAddress("wiki.corp.example", "198.51.100.81")
		l.awaitAddress("nas", "192.0.2.81 nas.home.example.")
		l.awaitAddress("www.example", "192.0.2.80")
		wantText(t, l.resolvectl("mdns"), "(eth0): resolve", "(eth1): no")
		wantText(t, l.Dotlocal("status").Stdout, "NetworkManager (pid")
	}
	pushed()

	// Without the stored settings, only another push can bring them back.
	l.daemon.Stop()
	l.MustRun("rm", "/run/dotlocal/links.json")
	l.startDaemon("")
	pushed()

	l.MustRun("nmcli", "connection", "down", "eth1")
	lab.Eventually(t, "the withdrawal", func() bool {
		status := l.resolvectl("status eth1")
		return !strings.Contains(status, "198.51.100.1") && !strings.Contains(status, "corp.example")
	})
	l.wantAddress("wiki.corp.example", "")
	l.wantAddress("www.example", "192.0.2.80")
	if log := networkManager.Stderr(); strings.Contains(log, "send-updates") {
		t.Errorf("a call failed:\n%s", log)
	}
}

func TestVPNCScript(t *testing.T) {
	l := newNetwork(t).withDotlocal("")
	l.SetHostsLine(resolveFirst)
	l.resolvectl("dns eth0 192.0.2.1")
	l.MustRun("ip", "route", "add", "default", "via", "192.0.2.1")
	script := func(reason string) {
		t.Helper()
		cmd := l.Command("/usr/share/vpnc-scripts/vpnc-script")
		cmd.Env = append(cmd.Env, "reason="+reason, "TUNDEV=eth1", "VPNGATEWAY=192.0.2.1", "INTERNAL_IP4_ADDRESS=198.51.100.20",
			"INTERNAL_IP4_DNS=198.51.100.1", "CISCO_DEF_DOMAIN=corp.example", "CISCO_SPLIT_INC=0")
		if result := l.RunCmd(cmd); result.Code != 0 {
			t.Fatal(result)
		}
	}
	script("connect")
	wantText(t, l.resolvectl("status eth1"), "DNS Servers: 198.51.100.1 DNS Domain: corp.example")
	wantText(t, l.MustRun("getent", "ahostsv4", "wiki"), "198.51.100.81 STREAM wiki.corp.example")
	script("disconnect")
	l.wantAddress("wiki.corp.example", "")
	if got := l.resolvectl("dns eth1") + l.ReadFile("/etc/resolv.conf"); strings.Contains(got, "198.51.100.1") {
		t.Errorf("the VPN's server is left: %s", got)
	}
}
