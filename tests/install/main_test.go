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
	lab.Main(m, lab.Peers, lab.Packages{"isc-dhcp-client", "dhcpcd-base", "wireguard-tools", "wireguard-go"}, lab.Packages{"chromium"})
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
		host := lab.NewHost(t, fmt.Sprint("dns", i), n.lan)
		upstream := host.StartUpstream()
		upstream.Handle(func(w dns.ResponseWriter, query *dns.Msg) {
			reply := new(dns.Msg).SetReply(query)
			reply.RecursionAvailable = true
			if q := query.Question[0]; q.Qtype == dns.TypeA {
				reply.Answer = lab.Records(fmt.Sprint(q.Name, " 0 A ", host.V4()))
			}
			_ = w.WriteMsg(reply) // the client may have gone
		})
		n.servers = append(n.servers, server{host, upstream})
	}
	n.laptop.SetResolvConf(n.servers[0].line(), "search lan", "options ndots:2")
	n.laptop.Install(lab.Binary(t), "/usr/bin/dotlocal")
	n.laptop.InstallModules()
	return n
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

func (n *network) shell(script string) string {
	n.t.Helper()
	return n.laptop.MustRun("sh", "-ec", script)
}

// etc describes the files that an installation may touch.
func (n *network) etc() string {
	n.t.Helper()
	return n.shell(`cd /etc; ls -A; stat -c '%N %a %u' resolv.conf nsswitch.conf; cat resolv.conf nsswitch.conf; find dhcp /usr/sbin | sort`)
}

func (n *network) wantEtc(want string) {
	n.t.Helper()
	if got := n.etc(); got != want {
		n.t.Errorf("/etc changed:\n%s", cmp.Diff(want, got))
	}
}
