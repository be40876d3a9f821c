package system

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"

	"dotlocal/internal/diag/doctor"
)

func TestAnUpgradedMachineKeepsDNSThroughATypoAndAReboot(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.host.Install(os.Getenv("DOTLOCAL_RELEASE_DEB"), root+"/srv/release.deb")
	m.boot(systemd)
	m.run(`dpkg -i /srv/release.deb; dotlocal install; dpkg -i /srv/dotlocal.deb
		printf '[mdns]\ntimeout = "2s"\n' >/etc/dotlocal/config.toml; systemctl reload dotlocal
		sed -i s/timeout/timout/ /etc/dotlocal/config.toml`)
	m.reboot()
	m.wantResolving("mdns_minimal", "dns")
	m.want("journalctl -b -u dotlocal", "running on the last good one")
	m.want("dotlocal status", "NOT IN FORCE")
	m.want("dotlocal doctor", "config.toml:2: mdns.timout")
	m.want("cat /var/lib/dotlocal/last-good-config.json", `timeout = \"2s\"`)
	m.run("sed -i s/timout/timeout/ /etc/dotlocal/config.toml; systemctl reload dotlocal; dotlocal doctor")
}

func TestDoctorsRemediesUnderSystemd(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.boot(systemd)
	m.run("dpkg -i /srv/dotlocal.deb")
	m.want("dotlocal doctor", "No problems found.")
	// follow runs the command that doctor gives for a finding, and sees the finding end.
	follow := func(id, command string) {
		t.Helper()
		var report doctor.Report
		err := json.Unmarshal([]byte(m.try("dotlocal doctor --json").Stdout), &report)
		if !slices.ContainsFunc(report.Findings, func(f doctor.Finding) bool { return f.ID == id && strings.HasSuffix(f.Fix[0], "sudo "+command) }) {
			t.Fatalf("want %s, with the remedy %q: %v, %v", id, command, report, err)
		}
		m.run(strings.ReplaceAll(command, "sudo ", ""))
		m.want("dotlocal doctor", "No problems found.")
	}
	const remake = "systemctl stop dotlocal-stub.socket dotlocal.socket dotlocal && sudo systemctl start dotlocal"
	m.run("systemctl stop dotlocal.socket dotlocal")
	follow("daemon_down", "systemctl start dotlocal")
	m.run("rm /run/dotlocal/nss.sock")
	follow("nss_socket", remake)
	m.run("dotlocal install; systemctl kill -s STOP dotlocal")
	follow("daemon_stalled", "systemctl restart dotlocal")
	m.run("rm /run/dotlocal/control.sock")
	follow("port_taken", remake)
	m.run("dotlocal uninstall")
	m.apt("systemd-resolved")
	m.run("systemctl start systemd-resolved")
	m.run("mkdir -p /etc/dotlocal; echo nameserver " + m.dns.V4().String() + " >/etc/dotlocal/resolv.conf")
	follow("port_taken", "dotlocal install --replace-resolved")
}
