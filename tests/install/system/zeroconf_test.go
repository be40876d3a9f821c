package system

import (
	"os"
	"testing"
)

// wantConfined checks the user and the capabilities of a unit's process.
func (m *machine) wantConfined(unit string) {
	m.t.Helper()
	const netAdminAndRaw = "0000000000003000"
	m.want(`pid=$(systemctl show -P MainPID `+unit+`); uid=$(stat -c %u /proc/$pid/)
		test $uid != 0; test $uid != $(id -u dotlocal); grep CapEff /proc/$pid/status`, netAdminAndRaw)
}

func TestTheOptInUnitsAfterAnUpgrade(t *testing.T) {
	t.Parallel()
	const address, proxy, hook = "dotlocal-ipv4ll@my-lan.service", "dotlocal-sleep-proxy@my-lan.service", "dotlocal-sleep.service"
	m := newMachine(t)
	m.host.Install(os.Getenv("DOTLOCAL_RELEASE_DEB"), root+"/srv/release.deb")
	m.host.MustRun("sh", "-ec", "ip link set eth0 down; ip link set eth0 name my-lan up; ip -4 address flush my-lan")
	m.boot(systemd)
	m.rememberEtc()
	m.run(`dpkg -i /srv/release.deb; dpkg -i /srv/dotlocal.deb
		printf '[responder]\nenabled = true\n' >/etc/dotlocal/config.toml; systemctl reload dotlocal`)
	for unit, page := range map[string]string{address: "ipv4ll", proxy: "sleep-proxy-serve", hook: "sleep-proxy-register"} {
		m.want("systemctl is-enabled "+unit, "disabled")
		m.run(`test -z "$(systemd-analyze verify --man=no ` + unit + ` 2>&1)"; test -s /usr/share/man/man8/dotlocal-` + page + ".8.gz")
		t.Log(m.run("systemd-analyze security --threshold=30 " + unit + " | tail -n 1"))
	}

	m.run("systemctl enable " + address + " " + proxy + " " + hook)
	m.reboot()
	const show = "ip -4 -br address show my-lan"
	m.want(show, "169.254.")
	m.want("cat /var/lib/dotlocal-ipv4ll/my-lan.json", "169.254.")
	claimed := m.run(show)
	m.wantConfined(address)
	m.wantConfined(proxy)
	m.want("dotlocal ipv4ll my-lan 2>&1", "already runs")
	m.want("dotlocal query _sleep-proxy._udp.local PTR", "debian")
	m.run("systemctl kill -s KILL " + address)
	m.want("journalctl -b -u "+address, "an earlier run left")
	m.want(show, claimed)
	m.run("! journalctl -b -u " + address + " -u " + proxy + " | grep -i 'cannot\\|unicast'")

	// sleep.target only runs the hooks. It puts nothing to sleep.
	m.run(`printf '[Unit]\nRequires=sleep.target\nAfter=sleep.target\n[Service]\nType=oneshot\nExecStart=true\n' >/run/systemd/system/nap.service
		systemctl start nap`)
	m.want("journalctl -b -u "+hook, "Stopped")
	t.Log(m.run("journalctl -b -o cat -u " + hook))
	m.run("! journalctl -b -u " + hook + " | grep -i 'denied\\|not permitted\\|dotlocal: '")

	m.run("rm /etc/dotlocal/config.toml; dpkg -P dotlocal; ! " + show + " | grep 169.254")
	m.want("echo $(ls /var/lib /var/lib/private | grep -c dotlocal) $(ip -4 rule | wc -l)", "0 3\n")
	m.wantEtcAsItWas()
}
