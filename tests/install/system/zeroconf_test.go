package system

import (
	"os"
	"testing"
)

// wantConfined checks the user and the capabilities of a unit's process.
func (m *machine) wantConfined(unit string) {
	m.t.Helper()
	const netAdminAndRaw = "0000000000003000"
	m.want(`pid=$(systemctl show -P MainPID `+unit+`); uid=$(grep ^Uid /proc/$pid/status | cut -f 2)
		test $uid != 0; test $uid != $(id -u dotlocal); grep CapEff /proc/$pid/status`, netAdminAndRaw)
}

func TestTheOptInUnitsAfterAnUpgrade(t *testing.T) {
	t.Parallel()
	const address, proxy, hook = "dotlocal-ipv4ll@my-lan.service", "dotlocal-sleep-proxy@my-lan.service", "dotlocal-sleep.service"
	m := newMachine(t)
	m.host.Install(os.Getenv("DOTLOCAL_RELEASE_DEB"), root+"/srv/release.deb")
	m.boot(systemd)
	m.rememberEtc()
	m.run(`dpkg -i /srv/release.deb; dpkg -i /srv/dotlocal.deb
		printf '[responder]\nenabled = true\n' >/etc/dotlocal/config.toml; systemctl reload dotlocal`)
	m.host.MustRun("sh", "-ec", "ip link set eth0 down; ip link set eth0 name my-lan; ip link set my-lan up; ip -4 address flush my-lan")
	check := func(script string) string {
		t.Helper()
		result := m.try(script)
		if result.Code != 0 {
			t.Error(result)
		}
		return result.Stdout
	}
	for unit, page := range map[string]string{address: "ipv4ll", proxy: "sleep-proxy-serve", hook: "sleep-proxy-register"} {
		m.want("systemctl is-enabled "+unit, "disabled")
		check("test -s /usr/share/man/man8/dotlocal-" + page + ".8.gz; ! systemd-analyze verify --man=no " + unit + " 2>&1 | grep .")
		t.Log(check("systemd-analyze security --threshold=30 " + unit + " >/run/rating; tail -n 1 /run/rating"))
	}

	m.run("systemctl enable " + address + " " + proxy + " " + hook)
	m.reboot()
	const show = "ip -4 -br address show my-lan"
	m.want(show, "169.254.")
	m.want("cat /var/lib/dotlocal-ipv4ll/my-lan.json", "169.254.")
	claimed := m.run(show)
	m.wantConfined(address)
	m.wantConfined(proxy)
	m.want("timeout 5 dotlocal ipv4ll my-lan 2>&1", "already runs")
	check("for try in $(seq 15); do dotlocal query _sleep-proxy._udp.local PTR | grep debian && exit; sleep 1; done; exit 1")
	m.run("systemctl kill -s KILL " + address)
	m.want("journalctl -b -u "+address, "an earlier run left")
	m.want(show, claimed)
	check("! journalctl -b -u " + address + " -u " + proxy + " | grep -i 'cannot\\|unicast'")

	// sleep.target only runs the hooks. It puts nothing to sleep.
	m.run(`printf '[Unit]\nRequires=sleep.target\nAfter=sleep.target\n[Service]\nType=oneshot\nExecStart=true\n' >/run/systemd/system/nap.service
		systemctl start nap`)
	m.want("journalctl -b -u "+hook, "Stopped")
	t.Log(m.run("journalctl -b -o cat -u " + hook))
	check("! journalctl -b -u " + hook + " | grep -i 'denied\\|not permitted\\|dotlocal: '")

	m.run("rm /etc/dotlocal/config.toml; dpkg -P dotlocal; ! " + show + " | grep 169.254")
	m.want("echo $(ls /var/lib /var/lib/private | grep -c dotlocal) $(ip -4 rule | wc -l)", "0 3\n")
	m.wantEtcAsItWas()
}
