package system

import (
	"fmt"
	"strings"
	"testing"

	"dotlocal/tests/lab"
)

// asUser is the prefix of a command that an ordinary user runs.
const asUser = "setpriv --reuid=65534 --regid=65534 --clear-groups "

// wantOwner checks which user has a name on the bus.
func (m *machine) wantOwner(name, user string) {
	m.t.Helper()
	m.want("busctl call org.freedesktop.DBus /org/freedesktop/DBus org.freedesktop.DBus GetConnectionUnixUser s "+name, "u "+m.run("id -u "+user))
}

// wantPublished checks what another host hears of a name.
func (m *machine) wantPublished(name, kind, text string) {
	m.t.Helper()
	lab.Eventually(m.t, fmt.Sprintf("%s %s to be %s", name, kind, text), func() bool {
		return strings.Contains(m.dns.Run("dig", "+short", "+time=1", "+tries=1", "-p", "5353", "@"+m.host.V4().String(), name, kind).Stdout, text)
	})
}

// bootWithAvahi leaves avahi-daemon running, with a name, a host and a service.
func (m *machine) bootWithAvahi(packages string) {
	m.t.Helper()
	m.boot(systemd)
	m.apt("avahi-daemon avahi-utils " + packages)
	m.host.WriteFile(root+"/etc/avahi/services/ssh.service", lab.Service{Instance: "Shell", Type: "_ssh._tcp", Port: 22}.XML())
	m.run(`sed -i 's/^#host-name=.*/host-name=den/; s/^publish-hinfo=.*/publish-hinfo=yes/' /etc/avahi/avahi-daemon.conf
		echo 192.0.2.77 nas.local >>/etc/avahi/hosts; systemctl restart avahi-daemon
		dpkg -x /var/cache/apt/archives/libnss-mdns_*.deb /srv/stock`)
}

// wantAvahi does what an ordinary user can with Avahi, whichever daemon serves it.
func (m *machine) wantAvahi(owner string) {
	m.t.Helper()
	m.want(asUser+"avahi-resolve -4n printer.local", m.printer.V4().String())
	m.wantOwner("org.freedesktop.Avahi", owner)
	m.wantPublished("den.local", "A", m.host.V4().String())
	m.wantPublished("nas.local", "A", "192.0.2.77")
	m.wantPublished("Shell._ssh._tcp.local", "SRV", "22 den.local.")
	m.want(asUser+"avahi-browse -rtpk _ipp._tcp", ";Laser;_ipp._tcp;local;printer.local;")
	publisher := m.host.Start(m.args("echo $$ >/run/publisher; exec " + asUser + "avahi-publish -s Notes _http._tcp 8080")...)
	m.wantPublished("Notes._http._tcp.local", "SRV", "8080 den.local.")
	m.run("kill $(cat /run/publisher)")
	publisher.Wait()
	m.want(asUser+"avahi-set-host-name other 2>&1", "Access denied")
	m.want(`LD_LIBRARY_PATH=$(dirname $(find /srv/stock -name libnss_mdns4.so.2)) `+asUser+"getent -s hosts:mdns4 hosts printer.local", m.printer.V4().String())
}

func TestReplacingAvahiAndGoingBack(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.bootWithAvahi("")
	m.run(`printf '[Unit]\nRequires=avahi-daemon.service\n[Service]\nExecStart=sleep infinity\n' >/etc/systemd/system/speaker.service; systemctl start speaker`)
	m.rememberEtc()
	m.run("dpkg -i /srv/dotlocal.deb")
	m.wantAvahi("avahi")

	const conf = " /etc/avahi/avahi-daemon.conf"
	m.run("sed -i 's/^#enable-reflector=no/enable-reflector=yes/'" + conf)
	m.want("dotlocal install --replace-avahi 2>&1", "enable-reflector=yes")
	m.run("sed -i 's/^enable-reflector=yes/#enable-reflector=no/'" + conf)
	for _, text := range []string{"publish-hinfo=yes", "speaker.service requires avahi-daemon", "would run: systemctl stop avahi-daemon.socket"} {
		m.want(asUser+"dotlocal install --replace-avahi --dry-run", text)
	}

	// A bus that withholds the name must give the machine back to Avahi.
	const deny = "/etc/dbus-1/system.d/deny.conf"
	m.host.WriteFile(root+deny, `<busconfig><policy user="dotlocal"><deny own="org.freedesktop.Avahi"/></policy></busconfig>`)
	m.want("dotlocal install --replace-avahi 2>&1", "all changes were rolled back")
	m.run("rm " + deny + "; systemctl is-active speaker")
	m.wantAvahi("avahi")

	m.run("dotlocal install --replace-avahi")
	m.wantAvahi("dotlocal")
	m.want("dotlocal install --replace-avahi", "Nothing to change.")
	m.want("dotlocal doctor", "No problems found.")
	m.run("avahi-set-host-name other; avahi-set-host-name den")
	t.Log(m.run("systemd-analyze security --threshold=20 dotlocal.service | tail -n 1"))

	// A call starts dotlocal, and nothing starts Avahi.
	m.run("systemctl stop dotlocal-stub.socket dotlocal.socket dotlocal")
	m.run(asUser + "avahi-resolve -4n printer.local | grep printer; if systemctl start dbus-org.freedesktop.Avahi.service; then exit 1; fi")
	m.apt("--reinstall avahi-daemon")
	m.run("dotlocal install --nss-only")
	m.wantOwner("org.freedesktop.Avahi", "dotlocal")
	m.reboot()
	m.wantAvahi("dotlocal")

	m.run("dpkg -r dotlocal; systemctl is-active avahi-daemon.socket; systemctl is-active avahi-daemon; systemctl is-active speaker")
	m.wantEtcAsItWas()
	m.wantAvahi("avahi")
	m.run("systemctl stop avahi-daemon.service; " + asUser + "avahi-resolve -4n printer.local | grep printer")
}

func TestAvahisPackageCanGoAndComeOnDbusBroker(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.bootWithAvahi("dbus-broker")
	m.reboot()
	m.want("systemctl is-active dbus-broker", "active")
	m.run("dpkg -i /srv/dotlocal.deb; dotlocal install --replace-avahi")
	m.wantOwner("org.freedesktop.resolve1", "dotlocal")
	m.run("cp -a /etc/avahi /srv/; dpkg -P --force-depends avahi-daemon; cp -a /srv/avahi /etc/")
	m.wantAvahi("dotlocal")
	m.run("systemctl stop dotlocal-stub.socket dotlocal.socket dotlocal; " + asUser + "avahi-resolve -4n printer.local | grep printer")
	m.run("dpkg -i --force-confold /var/cache/apt/archives/avahi-daemon_*.deb")
	m.wantAvahi("dotlocal")
	m.run("dotlocal uninstall; systemctl is-active avahi-daemon")
	m.wantAvahi("avahi")
}

func TestKeysThatAreSetByHandWorkWithThePackageAlone(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.boot(systemd)
	m.run(`dpkg -i /srv/dotlocal.deb; printf '[bus]\navahi = true\nresolved = true\n' >/etc/dotlocal/config.toml; systemctl restart dotlocal`)
	m.wantOwner("org.freedesktop.Avahi", "dotlocal")
	m.want(asUser+"busctl call org.freedesktop.Avahi / org.freedesktop.Avahi.Server ResolveHostName iisiu -- -1 -1 printer.local 0 0", m.printer.V4().String())
	m.want(asUser+"busctl call org.freedesktop.resolve1 /org/freedesktop/resolve1 org.freedesktop.resolve1.Manager ResolveHostname isit 0 www.example.com 2 0", "203 0 113 1")
	m.want("dotlocal doctor", "sudo dotlocal install")
	m.run("dotlocal install; test -S /run/systemd/resolve/io.systemd.Resolve")
	m.want("dotlocal doctor", "No problems found.")
	// The daemon's user may ping any client, to find those that never read.
	m.run("setpriv --reuid=dotlocal --regid=dotlocal --clear-groups busctl call org.freedesktop.systemd1 / org.freedesktop.DBus.Peer Ping")
}
