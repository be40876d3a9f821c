package system

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

func TestTheDebPassesLintian(t *testing.T) {
	t.Parallel()
	debs, _ := filepath.Glob(lab.Root(t) + "/build/*.deb")
	t.Log(lab.NewHost(t, "builder").MustRun(append([]string{"lintian", "--allow-root", "--fail-on", "error"}, debs...)...))
}

func TestTheDebUnderSystemd(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.boot(systemd)
	m.rememberEtc()
	m.run("dpkg -i /srv/dotlocal.deb")
	m.wantResolving("mdns", "mdns4", "mdns_minimal", "mdns4_minimal")
	for _, module := range []string{"mdns6", "mdns6_minimal"} {
		m.want("getent -s hosts:"+module+" ahostsv6 printer.local", m.printer.V6().String())
	}
	m.want("cat /etc/resolv.conf", m.dns.V4().String())

	m.run("dotlocal install")
	for range 2 {
		m.want("cat /etc/resolv.conf", "nameserver 127.0.0.53\nsearch lan\n")
		m.want("cat /run/systemd/resolve/resolv.conf", m.dns.V4().String())
		m.wantResolving("mdns_minimal", "dns")
		m.reboot()
	}
	m.run("systemctl reload dotlocal; systemd-analyze verify --man=no dotlocal.service dotlocal.socket dotlocal-stub.socket")
	t.Log(m.run("systemd-analyze security --threshold=20 dotlocal.service | tail -n 1"))
	m.want(`stat -c %U /proc/$(systemctl show -P MainPID dotlocal)/; grep CapEff /proc/$(systemctl show -P MainPID dotlocal)/status`,
		"dotlocal\nCapEff:\t0000000000000400\n")
	m.want("setpriv --reuid=65534 cat /etc/resolv.conf", "127.0.0.53")
	m.run("echo 'search vpn.example' | resolvconf -a wg0")
	m.want("cat /etc/resolv.conf", "search vpn.example lan\n")

	m.run("dpkg -i /srv/dotlocal.deb") // an upgrade
	m.wantResolving("dns")
	m.run("dpkg -r dotlocal")
	m.wantEtcAsItWas()
	m.wantResolving()
}

func TestARestartDropsNoQueryAndTheWatchdogEndsAHang(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.boot(systemd)
	m.run("dpkg -i /srv/dotlocal.deb; dotlocal install")
	restarts := m.host.Start(m.args("for i in 1 2 3 4 5; do systemctl restart dotlocal; sleep 0.2; done")...)
	asked := 0
	for ; !restarts.Exited() && asked < 20000; asked++ {
		// Each is sent once, so a lost one shows.
		if reply, err := m.host.Exchange("udp", lab.StubAddress, lab.Question("www.example.com.", dns.TypeA)); err != nil || len(reply.Answer) != 1 {
			t.Fatalf("query %d: %v %v", asked, reply, err)
		}
		time.Sleep(time.Millisecond)
	}
	if result := restarts.Wait(); result.Code != 0 {
		t.Fatal(result)
	}
	t.Logf("%d queries over 5 restarts", asked)

	m.run(`mkdir -p /run/systemd/system/dotlocal.service.d; printf '[Service]\nWatchdogSec=4\n' >/run/systemd/system/dotlocal.service.d/test.conf
		systemctl daemon-reload; systemctl restart dotlocal; sleep 9; test "$(systemctl show -P NRestarts dotlocal)" = 0
		systemctl kill -s STOP dotlocal`)
	m.want("systemctl show -P NRestarts dotlocal", "1")
	m.wantResolving("dns")
}

func TestNSSOnlyIsAWayOutWhenTheDaemonCannotStart(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.boot(systemd)
	m.rememberEtc()
	m.run("dpkg -i /srv/dotlocal.deb; dotlocal install; echo broken >/etc/dotlocal/config.toml")
	m.reboot()
	m.wantResolving("dns") // on the last good configuration
	m.run("rm /var/lib/dotlocal/last-good-config*; if dotlocal install --nss-only; then exit 1; fi")
	m.wantResolving()
	m.run("rm /etc/dotlocal/config.toml; dpkg -r dotlocal")
	m.wantEtcAsItWas()
}

func TestTheUnitCanBeGivenAvahisSocket(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.boot(systemd)
	m.run(`dpkg -i /srv/dotlocal.deb; printf '[nss]\navahi_socket = true\n' >/etc/dotlocal/config.toml
		mkdir /etc/systemd/system/dotlocal.service.d
		printf '[Service]\nRuntimeDirectory=avahi-daemon\n' >/etc/systemd/system/dotlocal.service.d/override.conf
		systemctl daemon-reload; systemctl restart dotlocal; dpkg -x /var/cache/apt/archives/libnss-mdns_*.deb /srv/stock`)
	m.want(`LD_LIBRARY_PATH=$(dirname $(find /srv/stock -name libnss_mdns4.so.2)) setpriv --reuid=65534 getent -s hosts:mdns4 hosts printer.local`,
		m.printer.V4().String())
}

func TestMakeInstallFromAClone(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	for name, as := range map[string]string{"GOROOT": "/usr/local/go", "GOMODCACHE": "/root/go/pkg/mod", "GOCACHE": "/root/.cache/go-build"} {
		dir, err := exec.Command("go", "env", name).Output()
		if err != nil {
			t.Fatal(err)
		}
		m.share(strings.TrimSpace(string(dir)), as)
	}
	m.host.MustRun("git", "clone", "--quiet", "--bare", "--no-local", lab.Root(t), root+"/srv/dotlocal.git")
	m.boot(systemd)
	m.rememberEtc()
	files := "find /usr -xdev ! -type d | sort | md5sum"
	before := m.run(files)
	m.run("git clone --quiet file:///srv/dotlocal.git /root/dotlocal")
	// In steps, since the lab gives each command three minutes.
	for _, target := range []string{"build/dotlocal", "modules", "install"} {
		m.run("GOPROXY=off make -C /root/dotlocal " + target)
	}
	m.run("dotlocal install; test -s /usr/local/share/man/man8/dotlocal-install.8")
	m.wantResolving("mdns_minimal", "dns")
	m.run("make -C /root/dotlocal uninstall")
	m.wantEtcAsItWas()
	m.want(files, before)
	m.wantResolving()
}

func TestThePackagesWithoutSystemd(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ install, remove string }{
		"deb": {"dpkg -i /srv/dotlocal.deb", "dpkg -P dotlocal"},
		// Debian's glibc does not look in Fedora's library folder.
		"rpm": {`rpm -i --nodeps /srv/dotlocal.rpm; ln -s /usr/lib64/libnss_mdns* /usr/lib/*-linux-gnu*/`, "rpm -e dotlocal"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := newMachine(t)
			m.boot(noInit)
			m.apt("rpm")
			m.rememberEtc()
			m.run(c.install)
			daemon := m.host.Start(m.args("echo $$ >/run/pid; exec dotlocal serve")...)
			daemon.WaitFor("msg=ready")
			m.want(`grep ^Uid /proc/$(cat /run/pid)/status`, "\t"+m.run("id -u dotlocal"))
			m.wantResolving("mdns_minimal")
			m.run("dotlocal install")
			m.wantResolving("dns")
			m.run("kill $(cat /run/pid)")
			daemon.Wait()
			m.run(c.remove)
			m.wantEtcAsItWas()
			m.wantResolving()
		})
	}
}

func TestTheDebReplacesLibnssMdnsAndSurvivesItsPurge(t *testing.T) {
	t.Parallel()
	for name, install := range map[string]string{"dpkg": "dpkg -i", "apt": "apt-get install -qy"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := newMachine(t)
			m.boot(systemd)
			m.rememberEtc()
			m.apt("libnss-mdns")
			m.run(install + ` /srv/dotlocal.deb; test -z "$(dpkg-divert --list dotlocal)"`)
			m.wantResolving("mdns_minimal")
			m.run("dpkg -P libnss-mdns; test ! -e /etc/dpkg/dpkg.cfg.d/dotlocal")
			m.wantResolving("mdns_minimal")
			m.run("dpkg -P dotlocal")
			m.wantEtcAsItWas()
		})
	}
}

const networkdDHCP = "[Match]\nName=eth0\n[Network]\nDHCP=ipv4\nKeepConfiguration=static\n[DHCPv4]\nUseDomains=yes\n"

// serveDHCP offers domain and a DNS server on which "new" in it has address.
func (m *machine) serveDHCP(domain, address string) *lab.Process {
	router := lab.NewHost(m.t, "router", m.lan)
	return router.StartDnsmasq("--no-ping", "--dhcp-authoritative", "--leasefile-ro", "--dhcp-range=192.0.2.100,192.0.2.100",
		"--dhcp-option=option:domain-name,"+domain, "--local=/example/", "--host-record=www.example.com,203.0.113.1", "--host-record=new."+domain+","+address)
}

// bootWithResolved leaves systemd-networkd and systemd-resolved following DHCP.
func (m *machine) bootWithResolved() {
	m.t.Helper()
	m.serveDHCP("home.example", "203.0.113.7")
	m.host.WriteFile(root+"/etc/systemd/network/eth0.network", networkdDHCP)
	m.boot(systemd)
	m.apt("systemd-resolved")
	m.run("systemctl enable --now systemd-networkd systemd-resolved")
	m.want("getent ahostsv4 new", "203.0.113.7")
	m.rememberEtc()
}

func TestReplacingResolvedAndGoingBack(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.bootWithResolved()

	m.run("dpkg -i /srv/dotlocal.deb; systemctl is-active systemd-resolved")
	m.wantResolving("mdns_minimal")
	m.want("dotlocal install 2>&1", "two ways on")

	// A daemon that cannot forward must give the machine back to resolved.
	m.run(`printf '[upstream]\nservers = ["127.0.0.1:9"]\n' >/etc/dotlocal/config.toml`)
	m.want("dotlocal install --replace-resolved 2>&1", "all changes were rolled back")
	m.run("rm /etc/dotlocal/config.toml; systemctl is-active systemd-resolved dotlocal")
	m.wantResolving("mdns_minimal")

	m.withoutAGap("dotlocal install --replace-resolved; dotlocal install --nss-only; systemctl is-active systemd-resolved; dotlocal install --replace-resolved")
	m.reboot()
	m.want("systemctl is-active systemd-resolved", "inactive")
	m.want("getent ahostsv4 new", "203.0.113.7")
	m.wantResolving("dns")

	m.run("dpkg -r dotlocal; systemctl is-active systemd-resolved")
	m.wantEtcAsItWas()
	m.want("getent ahostsv4 new", "203.0.113.7")
}

func TestNetworkManagersLeasesReachTheDaemon(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	dhcp := m.serveDHCP("home.example", "203.0.113.7")
	m.boot(systemd)
	m.apt("network-manager")
	m.startNetworkManager()
	m.want("cat /etc/resolv.conf", "home.example")
	m.withoutAGap("dpkg -i /srv/dotlocal.deb; dotlocal install")
	m.want("dotlocal explain new.home.example", "link eth0, set by NetworkManager")
	m.moveToACafe(dhcp)
	m.run("dpkg -r dotlocal")
	m.want("head -n 1 /etc/resolv.conf; getent ahostsv4 new", "by NetworkManager\n203.0.113.8")
}

func TestTheMachinesOwnResolvconfGoesOnWorking(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"resolvconf", "openresolv"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := newMachine(t)
			vpn := lab.NewHost(t, "vpn", m.lan)
			vpn.StartUpstream("wiki.corp.example. A 203.0.113.9", "www.example.com. A 203.0.113.10")
			m.boot(systemd)
			m.apt(name)
			m.reboot()
			m.run(fmt.Sprintf("echo nameserver %v | resolvconf -a eth0.dhclient", m.dns.V4()))
			m.rememberEtc()
			m.run("dpkg -i /srv/dotlocal.deb; dotlocal install")
			m.run(fmt.Sprintf(`printf 'nameserver %v\nsearch corp.example\n' | resolvconf -a tun0`, vpn.V4()))
			m.want("cat /etc/resolv.conf", "nameserver 127.0.0.53\nsearch corp.example\n")
			m.want("getent ahostsv4 wiki", "203.0.113.9")
			m.want("getent ahostsv4 www.example.com", "203.0.113.10")
			m.run("resolvconf -d tun0")
			m.wantResolving("dns")
			m.run("dpkg -r dotlocal")
			m.wantEtcAsItWas()
		})
	}
}
