package install

import (
	"crypto/tls"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// connectOpenVPN brings tun0 up, with 10.20.0.0/16 routed into it, to a gateway
// that serves DNS at 10.8.0.1.
func (n *network) connectOpenVPN(gateway server, options ...string) *lab.Process {
	n.t.Helper()
	needRoot(n.t, "a tunnel needs /dev/net/tun")
	common := []string{"openvpn", "--dev", "tun0", "--cipher", "none", "--auth", "none", "--ping", "1", "--script-security", "2"}
	gateway.Start(append(common, "--ifconfig", "10.8.0.1", "10.8.0.2")...).WaitFor("link local")
	client := n.laptop.Start(append(append(common, "--ifconfig", "10.8.0.2", "10.8.0.1", "--remote", gateway.V4().String(),
		"--route", "10.20.0.0", "255.255.0.0", "--route-delay", "1"), options...)...)
	client.WaitFor("Initialization Sequence Completed")
	return client
}

func TestOpenVPNsScriptGivesTheTunnelEveryName(t *testing.T) {
	t.Parallel()
	n := installed(t, 2)
	home, vpn := n.servers[0], n.servers[1]
	const script = "/etc/openvpn/update-resolv-conf"
	client := n.connectOpenVPN(vpn, "--up", script, "--down", script, "--dhcp-option", "DNS", "10.8.0.1", "--dhcp-option", "DOMAIN", "corp.example")
	n.await(vpn, "wiki.corp.example.")
	// The home's server is the backup, and answers when the tunnel's is overdue.
	lab.Eventually(t, "glibc to get any name from the tunnel", func() bool {
		return strings.HasPrefix(n.laptop.Run("getent", "ahostsv4", "git.second-internal.example.").Stdout, vpn.V4().String()+" ")
	})
	n.wantGlibc(home, "nas.lan.")
	client.Stop()
	n.await(home, "wiki.corp.example.")
}

func TestVpncScriptGivesTheTunnelEveryName(t *testing.T) {
	t.Parallel()
	needRoot(t, "a tunnel needs /dev/net/tun")
	n := installed(t, 2)
	home, vpn := n.servers[0], n.servers[1]
	n.shell("ip tuntap add tun0 mode tun")
	script := fmt.Sprintf("VPNGATEWAY=%v TUNDEV=tun0 INTERNAL_IP4_ADDRESS=10.8.0.2 CISCO_SPLIT_INC=0 CISCO_DEF_DOMAIN=corp.example INTERNAL_IP4_DNS=%[1]v ", vpn.V4()) +
		"/usr/share/vpnc-scripts/vpnc-script"
	// The script routes the server into the tunnel, which here leads nowhere.
	n.shell(fmt.Sprintf("reason=connect %s; ip route replace %v dev eth0", script, vpn.V4()))
	n.await(vpn, "git.second-internal.example.")
	n.awaitText("/etc/resolv.conf", "nameserver 127.0.0.53\nsearch corp.example lan\n")
	n.shell("reason=disconnect " + script)
	n.await(home, "wiki.corp.example.")
}

func TestASplitVPNsServersGetTheReverseNamesOfItsSubnets(t *testing.T) {
	t.Parallel()
	n := installed(t, 2)
	home, vpn := n.servers[0], n.servers[1]
	// OpenVPN adds its routes after this script has run.
	n.connectOpenVPN(vpn, "--up", `/bin/sh -c "printf 'nameserver 10.8.0.1\\nsearch corp.example\\n' | resolvconf -p -a tun0.openvpn"`)
	for _, addr := range []string{"10.8.0.1", "10.20.3.4"} {
		n.awaitReverse(vpn, addr)
	}
	n.awaitReverse(home, "10.21.3.4")
	n.shell("ip route del 10.20.0.0/16; ip route add 10.21.0.0/17 dev tun0; ip route add fd00:20::/47 dev tun0")
	n.awaitReverse(vpn, "10.21.3.4")
	n.awaitReverse(vpn, "fd00:20:1::1")
	n.awaitReverse(home, "10.21.128.4")
	n.awaitReverse(home, "10.20.3.4")
	n.shell("resolvconf -d tun0.openvpn")
	n.awaitReverse(home, "10.21.3.4")
}

// OpenVPN 2.7's script and vpnc-script choose their way by these links.
func TestNoLinkSuggestsThatResolvedRuns(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, 2)
	n.shell("ln -s resolvectl /usr/bin/resolvconf; test /sbin/resolvconf -ef /usr/bin/resolvectl")
	before := n.etc()
	n.laptop.StartDaemon("")
	n.laptop.MustRun("dotlocal", "install")
	if got := n.shell("readlink /etc/resolv.conf /sbin/resolvconf"); strings.Contains(got, "systemd") || strings.Contains(got, "resolvectl") {
		t.Errorf("the links say:\n%s", got)
	}
	if got := n.shell("readlink -f /etc/resolv.conf"); got != "/run/systemd/resolve/stub-resolv.conf\n" {
		t.Errorf("AppArmor's rules do not allow %s", got)
	}
	for _, command := range []string{"/sbin/resolvconf", "PATH=/usr/bin:/usr/sbin resolvconf", "resolvconf"} {
		n.shell(fmt.Sprintf("echo %s | %s -a tun0", n.servers[1].line(), command))
		n.await(n.servers[1], "www.example.com.")
		n.shell(command + " -d tun0")
		n.await(n.servers[0], "www.example.com.")
	}
	n.laptop.MustRun("dotlocal", "uninstall")
	n.wantEtc(before)
	n.shell("test /usr/bin/resolvconf -ef /usr/bin/resolvectl")
}

func TestAnInternationalRouteTakesWhatGlibcSends(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, 2)
	n.laptop.SetResolvConf("nameserver 127.0.0.53", n.servers[0].line())
	n.laptop.StartDaemon(fmt.Sprintf("[[route]]\ndomain = \"büro.example\"\nservers = [\"%v\"]\n", n.servers[1].V4()))
	got := n.shell("LC_ALL=C.UTF-8 getent ahostsv4 drucker.büro.example")
	if !strings.HasPrefix(got, n.servers[1].V4().String()+" ") || len(n.servers[1].Asked("xn--bro-hoa.example.")) == 0 {
		t.Errorf("glibc got:\n%s", got)
	}
}

func TestNetworkdsDNSOverTLSStaysEncrypted(t *testing.T) {
	t.Parallel()
	needRoot(t, "systemd-networkd changes user")
	n := newNetwork(t, 1)
	s := n.servers[0]
	n.shell(`openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=dns.example -addext subjectAltName=DNS:dns.example -keyout /run/key.pem -out /run/ca.pem
		echo systemd-network:x:903:903::/:/bin/false >>/etc/passwd; echo systemd-network:x:903: >>/etc/group; mkdir -p /run/systemd`)
	certificate, err := tls.X509KeyPair([]byte(n.laptop.ReadFile("/run/ca.pem")), []byte(n.laptop.ReadFile("/run/key.pem")))
	if err != nil {
		t.Fatal(err)
	}
	serveTLS(t, tls.NewListener(s.Listen("tcp4", ":853"), &tls.Config{Certificates: []tls.Certificate{certificate}}), answerWith(s.Host))
	n.laptop.WriteFile("/etc/systemd/network/eth0.network",
		fmt.Sprintf("[Match]\nName=eth0\n[Network]\nKeepConfiguration=yes\nDNS=%v#dns.example\nDNSOverTLS=yes\nDomains=lan\n", s.V4()))
	n.laptop.Start("/usr/lib/systemd/systemd-networkd")
	n.awaitText(fmt.Sprint("/run/systemd/netif/links/", n.laptop.NICs[0].Index), "DNS_OVER_TLS=yes")

	n.laptop.SetResolvConf("nameserver 127.0.0.53")
	n.laptop.StartDaemon("[upstream]\nca_file = \"/run/ca.pem\"\n")
	n.await(s, "www.example.com.")
	n.await(s, "nas.lan.")
	n.awaitText("/run/systemd/resolve/resolv.conf", "search lan\n")
	if clear, text := s.Asked("."), n.laptop.ReadFile("/run/systemd/resolve/resolv.conf"); len(clear) > 0 || strings.Contains(text, s.line()) {
		t.Errorf("asked in the clear: %v; containers get:\n%s", clear, text)
	}
}

func serveTLS(t *testing.T, listener net.Listener, handler dns.Handler) {
	started := make(chan struct{})
	server := &dns.Server{Listener: listener, Handler: handler, NotifyStartedFunc: func() { close(started) }}
	go func() { _ = server.ActivateAndServe() }() // ends with Shutdown
	<-started
	t.Cleanup(func() { _ = server.Shutdown() })
}
