// Package install tests installation on live hosts without systemd, and how the
// daemon follows the programs that manage the network.
package install

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) {
	lab.Main(m, lab.Peers, lab.Packages{"isc-dhcp-client", "dhcpcd-base", "wireguard-tools", "wireguard-go"}, lab.Packages{"chromium"},
		lab.Packages{"openvpn", "vpnc-scripts"}, lab.BusPackages)
}

// A network has a laptop and DNS servers that can be told apart: each answers
// every name with its own address.
type network struct {
	t       *testing.T
	lan     *lab.Link
	laptop  *lab.Host
	servers []server
}

type server struct {
	*lab.Host
	*lab.Upstream
}

// newNetwork leaves the laptop using the first server.
func newNetwork(t *testing.T, servers int) *network {
	t.Helper()
	n := &network{t: t, lan: lab.NewLink(t, lab.DualStack)}
	n.laptop = lab.NewHost(t, "laptop", n.lan)
	for i := range servers {
		n.servers = append(n.servers, startServer(lab.NewHost(t, fmt.Sprint("dns", i), n.lan)))
	}
	n.laptop.SetResolvConf(n.servers[0].line(), "search lan", "options ndots:2")
	n.laptop.Install(lab.Binary(t), "/usr/bin/dotlocal")
	n.laptop.InstallModules()
	return n
}

func startServer(host *lab.Host) server {
	upstream := host.StartUpstream()
	upstream.Handle(answerWith(host))
	return server{host, upstream}
}

// answerWith gives host's address for every name, and its name for every address.
func answerWith(host *lab.Host) dns.HandlerFunc {
	return func(w dns.ResponseWriter, query *dns.Msg) {
		reply := new(dns.Msg).SetReply(query)
		reply.RecursionAvailable = true
		switch q := query.Question[0]; q.Qtype {
		case dns.TypeA:
			reply.Answer = lab.Records(fmt.Sprint(q.Name, " 0 A ", host.V4()))
		case dns.TypePTR:
			reply.Answer = lab.Records(fmt.Sprint(q.Name, " 0 PTR ", host.Name, ".example."))
		}
		_ = w.WriteMsg(reply) // the client may have gone
	}
}

// installed is newNetwork with the daemon running and hooked in.
func installed(t *testing.T, servers int) *network {
	t.Helper()
	n := newNetwork(t, servers)
	n.laptop.StartDaemon("")
	n.laptop.MustRun("dotlocal", "install")
	return n
}

func (s server) line() string { return "nameserver " + s.V4().String() }

// answers reports whether the stub gets name from s.
func (n *network) answers(s server, name string) bool {
	reply, err := n.laptop.Exchange("udp", lab.StubAddress, lab.Question(name, dns.TypeA))
	return err == nil && slices.Equal(lab.Data(reply.Answer), []string{s.V4().String()})
}

func (n *network) await(s server, name string) {
	n.t.Helper()
	lab.Eventually(n.t, name+" to come from "+s.Name, func() bool { return n.answers(s, name) })
}

func (n *network) awaitReverse(s server, addr string) {
	n.t.Helper()
	name, _ := dns.ReverseAddr(addr)
	lab.Eventually(n.t, "the name of "+addr+" to come from "+s.Name, func() bool {
		return slices.Equal(lab.Data(n.laptop.Ask(name, dns.TypePTR).Answer), []string{s.Name + ".example."})
	})
}

func (n *network) awaitText(path, text string) {
	n.t.Helper()
	lab.Eventually(n.t, fmt.Sprintf("%s to hold %q", path, text), func() bool {
		return n.laptop.Exists(path) && strings.Contains(n.laptop.ReadFile(path), text)
	})
}

// wantGlibc checks that a glibc program gets name from s.
func (n *network) wantGlibc(s server, name string) {
	n.t.Helper()
	if got := n.laptop.Run("getent", "ahostsv4", name); !strings.HasPrefix(got.Stdout, s.V4().String()+" ") {
		n.t.Fatalf("want %v: %v", s.V4(), got)
	}
}

// as runs a script as a user without privilege.
func (n *network) as(uid, script string) lab.Result {
	n.t.Helper()
	return n.laptop.Run("setpriv", "--reuid="+uid, "--regid="+uid, "--clear-groups", "sh", "-ec", script)
}

func needRoot(t *testing.T, why string) {
	t.Helper()
	if lab.Rootless() {
		lab.Unavailable(t, "%s", why)
	}
}

func (n *network) shell(script string) string {
	n.t.Helper()
	return n.laptop.MustRun("sh", "-ec", script)
}

// etc describes the files that an installation may touch.
func (n *network) etc() string {
	n.t.Helper()
	return n.shell(`cd /etc; ls -A; stat -c '%N %a %u' resolv.conf nsswitch.conf; cat resolv.conf nsswitch.conf; find dhcp dpkg /usr/sbin /usr/local/sbin -printf '%p %l\n' | sort`)
}

func (n *network) wantEtc(want string) {
	n.t.Helper()
	if got := n.etc(); got != want {
		n.t.Errorf("/etc changed:\n%s", cmp.Diff(want, got))
	}
}
