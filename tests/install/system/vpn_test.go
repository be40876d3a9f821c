package system

import (
	"fmt"
	"os"
	"testing"

	"dotlocal/tests/lab"
)

func TestTheLastReleaseUpgradesAndIsRemovedExactly(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.host.Install(os.Getenv("DOTLOCAL_RELEASE_DEB"), root+"/srv/release.deb")
	m.bootWithResolved()

	m.run("dpkg -i /srv/release.deb; dotlocal install --replace-resolved; dpkg -i /srv/dotlocal.deb")
	const links = "readlink /etc/resolv.conf /sbin/resolvconf"
	m.want(links, "resolv.dotlocal.conf\n/usr/bin/dotlocal\n")
	m.wantResolving("mdns_minimal", "dns")
	m.want("dotlocal install", "Nothing to change.")
	m.apt("--reinstall systemd-resolved")
	m.want(links, "resolv.dotlocal.conf\n/usr/bin/dotlocal\n")
	m.reboot()
	m.want("getent ahostsv4 new", "203.0.113.7")

	m.run("dpkg -r dotlocal; systemctl is-active systemd-resolved; test /sbin/resolvconf -ef /usr/bin/resolvectl")
	m.wantEtcAsItWas()
	m.want("getent ahostsv4 new", "203.0.113.7")
}

func TestGoingBackToTheLastReleaseCanStillUninstall(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.host.Install(os.Getenv("DOTLOCAL_RELEASE_DEB"), root+"/srv/release.deb")
	m.boot(systemd)
	m.rememberEtc()
	m.run("dpkg -i /srv/dotlocal.deb; dotlocal install; dpkg -i /srv/release.deb")
	m.wantResolving("dns")
	m.run("dpkg -r dotlocal")
	m.wantEtcAsItWas()
}

func TestResolvedIsNotReplacedUnderAVPNThatTalksToIt(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.boot(systemd)
	m.apt("systemd-resolved")
	m.run(fmt.Sprintf(`printf '[Resolve]\nDNS=%v\n' >/etc/systemd/resolved.conf; systemctl restart systemd-resolved; dpkg -i /srv/dotlocal.deb
		ip tuntap add tun0 mode tun; echo nameserver 10.8.0.1 | resolvconf -a tun0`, m.dns.V4()))
	m.want("dotlocal install --replace-resolved 2>&1", "the servers of tun0, [10.8.0.1:53], were given to systemd-resolved alone")
	m.run("resolvconf -d tun0; dotlocal install --replace-resolved")
	m.wantResolving("dns")
}

func TestANetworkManagerVPNsRoutedDomainsReachTheDaemon(t *testing.T) {
	t.Parallel()
	for name, bus := range map[string]bool{"by the bus": true, "by the script": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			testNetworkManagerVPN(t, bus)
		})
	}
}

func testNetworkManagerVPN(t *testing.T, bus bool) {
	m := newMachine(t)
	// list prints what the daemon was told of the VPNs.
	list := "resolvconf -l"
	if bus {
		list = "dotlocal status --json"
	} else {
		m.host.WriteFile(root+"/etc/dotlocal/config.toml", "bus.resolved = false\n")
	}
	m.serveDHCP("home.example", "203.0.113.7")
	gateway := lab.NewHost(t, "gateway", m.lan)
	vpn := gateway.StartUpstream("wiki.corp.example. 0 A 203.0.113.9", "www.example.com. 0 A 203.0.113.10", "4.3.20.10.in-addr.arpa. 0 PTR db.corp.example.")
	gateway.MustRun("openvpn", "--genkey", "secret", "/run/vpn.key")
	gateway.Start("openvpn", "--dev", "tun0", "--secret", "/run/vpn.key", "--cipher", "AES-256-CBC", "--ifconfig", "10.8.0.1", "10.8.0.2", "--ping", "1")
	m.host.WriteFile(root+"/etc/vpn.key", gateway.ReadFile("/run/vpn.key"))
	m.boot(systemd)
	m.apt("network-manager network-manager-openvpn")
	m.startNetworkManager()
	m.run(fmt.Sprintf(`dpkg -i /srv/dotlocal.deb; dotlocal install
		nmcli connection add type vpn con-name work vpn-type openvpn ipv4.dns 10.8.0.1 ipv4.dns-search '~corp.example' ipv4.routes 10.20.0.0/16 ipv4.never-default yes \
			vpn.data 'connection-type=static-key, static-key=/etc/vpn.key, cipher=AES-256-CBC, local-ip=10.8.0.2, remote-ip=10.8.0.1, remote=%v'
		nmcli connection up work`, gateway.V4()))
	m.want(list, "corp.example")
	m.want("getent ahostsv4 wiki.corp.example", "203.0.113.9")
	m.want("getent hosts 10.20.3.4", "db.corp.example")
	m.want("getent ahostsv4 www.example.com", "203.0.113.1 ")
	m.try("getent ahostsv4 private.example.com")
	if asked := vpn.Asked("private.example.com."); len(asked) > 0 {
		t.Errorf("a split VPN was asked %v", asked)
	}

	m.run("nmcli connection modify work ipv4.never-default no; nmcli connection down work; nmcli connection up work")
	m.want("getent ahostsv4 www.example.com", "203.0.113.10")
	m.run("nmcli connection down work")
	m.want("getent ahostsv4 www.example.com", "203.0.113.1 ")
	m.want(list+" | grep -q -e 10.8.0.1 -e 10.9.0.1 || echo gone", "gone")

	// Any other kind of connection, as WireGuard is, may route a domain too.
	m.run("nmcli connection add type tun mode tun con-name lab ifname lab0 ipv4.method manual ipv4.addresses 10.9.0.2/24 ipv4.dns 10.9.0.1 ipv4.dns-search '~lab.example' ipv6.method ignore")
	m.want(list+" | grep -c -e 10.9.0.1 -e lab.example | grep -qv ^[01]$; echo both", "both")
	m.run("nmcli connection down lab")
	m.want(list+" | grep -q -e 10.8.0.1 -e 10.9.0.1 || echo gone", "gone")
}
