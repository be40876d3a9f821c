package install

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

func TestTheDaemonFollowsEachKindOfFileWithinASecond(t *testing.T) {
	t.Parallel()
	renamed := func(path, format string) string {
		return fmt.Sprintf(`mkdir -p "$(dirname %[1]s)"; printf '%[2]s\n' $server >/run/new; mv /run/new %[1]s`, path, format)
	}
	const line = "nameserver %s"
	for name, script := range map[string]string{
		"resolv.conf in place":   `echo nameserver $server >/etc/resolv.conf`,
		"resolv.conf renamed":    `echo nameserver $server >/etc/new; mv /etc/new /etc/resolv.conf`,
		"resolv.conf relinked":   `echo nameserver $server >/run/$server; ln -sf /run/$server /etc/resolv.conf`,
		"resolv.conf's target":   renamed("/run/x/target", line) + `; test -L /etc/resolv.conf || ln -sf ../run/x/target /etc/resolv.conf`,
		"NetworkManager":         renamed("/run/NetworkManager/no-stub-resolv.conf", line),
		"NetworkManager, linked": `echo nameserver $server >/run/$server; mkdir -p /run/NetworkManager; ln -sf ../$server /run/NetworkManager/no-stub-resolv.conf`,
		"systemd-networkd":       renamed("/run/systemd/netif/links/2", "DNS=%s"),
		"resolvconf":             renamed("/run/resolvconf/interface/eth0.dhclient", line),
		"openresolv":             renamed("/run/resolvconf/keys/eth0.dhcp", line),
		"old openresolv":         renamed("/run/resolvconf/interfaces/eth0.dhcp", line),
		"dhcpcd":                 renamed("/run/dhcpcd/hook-state/resolv.conf/eth0.dhcp", line),
		"the admin's list":       `mkdir -p /etc/dotlocal; echo nameserver $server >/etc/dotlocal/resolv.conf`,
		"dotlocal resolvconf":    `echo nameserver $server | dotlocal resolvconf -a eth0.dhcp`,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, 2)
			n.laptop.SetResolvConf("nameserver 127.0.0.53")
			n.laptop.StartDaemon("")
			var took []time.Duration
			for i := range 3 {
				s := n.servers[i%2]
				n.shell(fmt.Sprintf("server=%v; %s", s.V4(), script))
				start := time.Now()
				n.await(s, "www.example.com.")
				took = append(took, time.Since(start).Round(time.Millisecond))
				n.awaitText("/run/systemd/resolve/resolv.conf", s.line()+"\n")
			}
			// The median, since the machine that runs the tests may stall.
			slices.Sort(took)
			t.Log(took)
			if took[1] > time.Second {
				t.Error("too slow")
			}
		})
	}
}

func TestALinkLocalServerSurvivesABadLine(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, 1)
	n.laptop.SetResolvConf("nameserver 192.0.2.300", fmt.Sprint("nameserver ", n.servers[0].NICs[0].LinkLocal, "%eth0"))
	n.laptop.StartDaemon("").WaitFor("/etc/resolv.conf:1")
	n.await(n.servers[0], "www.example.com.")
}

// serveDHCP offers dns and a search domain until the result is stopped.
func (n *network) serveDHCP(router *lab.Host, dns server, domain string) *lab.Process {
	return router.StartDnsmasq("--port=0", "--no-ping", "--dhcp-authoritative", "--leasefile-ro", "--dhcp-range=192.0.2.100,192.0.2.100",
		"--dhcp-option=option:dns-server,"+dns.V4().String(), "--dhcp-option=option:domain-search,"+domain)
}

func TestDHCPLeasesReachTheDaemon(t *testing.T) {
	t.Parallel()
	for name, client := range map[string][]string{
		"dhclient": {"dhclient", "-d", "-lf", "/run/leases", "-pf", "/run/dhclient.pid", "eth0"},
		"dhcpcd":   {"dhcpcd", "-4", "--nobackground", "--noarp", "--nodelay", "--nohook", "hostname", "eth0"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			needRoot(t, "DHCP clients and servers change user")
			n := installed(t, 3)
			router := lab.NewHost(t, "router", n.lan)
			for i, domain := range []string{"home.example", "cafe.example"} {
				s := n.servers[i+1]
				dhcp := n.serveDHCP(router, s, domain)
				process := n.laptop.Start(client...)
				n.await(s, "www.example.com.")
				n.awaitText("/etc/resolv.conf", "nameserver 127.0.0.53\nsearch "+domain+"\noptions ndots:2\n")
				process.Kill()
				dhcp.Stop()
			}
		})
	}
}

func TestWgQuickTakesEveryNameAndGivesThemBack(t *testing.T) {
	t.Parallel()
	needRoot(t, "a tunnel needs /dev/net/tun")
	n := installed(t, 2)
	home, vpn := n.servers[0], n.servers[1]
	n.laptop.WriteFile("/run/wg0.conf", fmt.Sprintf("[Interface]\nDNS = %v, corp.example\n", vpn.V4()))
	const wgQuick = "WG_QUICK_USERSPACE_IMPLEMENTATION=$(command -v wireguard-go wireguard | head -n 1) wg-quick "
	n.laptop.MustRun("bash", "-c", wgQuick+"up /run/wg0.conf")
	n.await(vpn, "www.example.com.")
	n.awaitText("/etc/resolv.conf", "search corp.example lan\n")
	n.laptop.MustRun("bash", "-c", wgQuick+"down /run/wg0.conf")
	n.await(home, "www.example.com.")
	n.awaitText("/etc/resolv.conf", "search lan\n")
}

func TestPPPsServersReachTheDaemon(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, 2)
	n.shell("mkdir -p /etc/ppp/ip-up.d /etc/ppp/ip-down.d")
	n.laptop.StartDaemon("")
	n.laptop.MustRun("dotlocal", "install")
	n.shell(fmt.Sprintf("PPP_IFACE=ppp0 USEPEERDNS=1 DNS1=%v /etc/ppp/ip-up.d/000dotlocal", n.servers[1].V4()))
	n.await(n.servers[1], "www.example.com.")
	n.shell("PPP_IFACE=ppp0 /etc/ppp/ip-down.d/000dotlocal")
	n.await(n.servers[0], "www.example.com.")
}

func TestASplitVPNsNamesNeverLeak(t *testing.T) {
	t.Parallel()
	const dispatch = "CONNECTION_UUID=1-2 VPN_IP4_NAMESERVERS=$server VPN_IP4_DOMAINS=corp.example /etc/NetworkManager/dispatcher.d/50-dotlocal tun0 "
	for name, c := range map[string]struct{ up, down string }{
		"private":        {`printf 'nameserver %s\nsearch corp.example\n' $server | resolvconf -a wg0 -p`, "resolvconf -d wg0 -f"},
		"route-only":     {`printf 'nameserver %s\nsearch ~corp.example\n' $server | resolvconf -a tun0.openvpn`, "resolvconf -d 'tun0.*'"},
		"NetworkManager": {dispatch + "vpn-up", dispatch + "vpn-down"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, 2)
			n.shell("mkdir -p /etc/NetworkManager")
			n.laptop.StartDaemon("")
			n.laptop.MustRun("dotlocal", "install")
			home, vpn := n.servers[0], n.servers[1]
			n.shell(fmt.Sprintf("server=%v; %s", vpn.V4(), c.up))
			n.await(vpn, "wiki.corp.example.")
			n.wantGlibc(home, "www.example.com.")

			vpn.Silence()
			reply := n.laptop.Ask("secret.corp.example.", dns.TypeA)
			if leaked := home.Asked("secret.corp.example."); reply.Rcode != dns.RcodeServerFailure || len(leaked) > 0 {
				t.Errorf("leaked %v, and answered %v", leaked, reply)
			}
			n.shell(c.down)
			n.await(home, "wiki.corp.example.")
		})
	}
}

func TestResolvconfsCommandLine(t *testing.T) {
	t.Parallel()
	h := lab.NewHost(t, "laptop")
	h.Install(lab.Binary(t), "/usr/sbin/resolvconf")
	for _, c := range []struct {
		script, want string
		code         int
	}{
		{`printf 'nameserver x\r\nnameserver 192.0.2.9\r\n' | IF_METRIC=5 resolvconf -a eth0.dhcp`, `line 1: "x" is not an IP address`, 0},
		{`resolvconf -C 'eth0.*' && resolvconf -c 'eth1.*' && resolvconf -u && cat /run/dotlocal-resolvconf/*`, "metric=5 exclusive=false private=false deprecated=true", 0},
		{`resolvconf -l eth0.dhcp`, "nameserver 192.0.2.9\n", 0},
		{`echo nameserver x | resolvconf -a eth0.dhcp`, "no usable nameserver", 1},
		{`resolvconf -i`, "eth0.dhcp\n", 0},
		{`echo nameserver 192.0.2.9 | resolvconf -a ../x`, "not an interface name", 1},
		{`head -c 300000 /dev/zero | resolvconf -a wg0`, "larger than the limit", 1},
		{`resolvconf -d wg0`, "no such interface", 1},
		{`resolvconf -d wg0 -f`, "", 0},
		{`resolvconf -a`, "name one interface", 2},
		{`resolvconf -a -d wg0`, "give one of", 2},
	} {
		if got := h.Run("sh", "-c", c.script); got.Code != c.code || !strings.Contains(got.Stdout+got.Stderr, c.want) {
			t.Errorf("want status %d and %q: %v", c.code, c.want, got)
		}
	}
}
