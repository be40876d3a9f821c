package resolved

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// site is a machine with a bus, and a server at the far end of each of its four
// links. The last two links have the same subnet, and their servers the same address.
type site struct {
	laptop
	links   []*lab.Link
	servers []*siteServer
}

type siteServer struct {
	*lab.Host
	*lab.Upstream
	mu    sync.Mutex
	asked map[string]bool
}

// newSite calls start when the machine has only eth0.
func newSite(t *testing.T, start func(*site)) *site {
	t.Helper()
	s := &site{laptop: laptop{t: t}}
	for i, subnets := range []lab.Subnets{lab.IPv4Only, lab.SecondNet, lab.ThirdNet, lab.ThirdNet} {
		link := lab.NewLink(t, subnets)
		server := &siteServer{Host: lab.NewHost(t, fmt.Sprint("server", i), link), asked: map[string]bool{}}
		server.Upstream = server.StartUpstream(fmt.Sprintf("www.example. A 10.0.0.%d", i), fmt.Sprintf("db.corp.example. A 10.0.1.%d", i))
		server.Handle(func(w dns.ResponseWriter, query *dns.Msg) {
			server.mu.Lock()
			server.asked[query.Question[0].Name] = true
			server.mu.Unlock()
			server.Answer(w, query)
		})
		s.links, s.servers = append(s.links, link), append(s.servers, server)
	}
	s.Host = lab.NewHost(t, "laptop", s.links[0])
	s.Sysctl("net/ipv4/conf/all/rp_filter", "0")
	s.Sysctl("net/ipv4/conf/default/rp_filter", "0")
	s.WriteFile("/etc/machine-id", "0123456789abcdef0123456789abcdef\n")
	s.addUser("dotlocal", daemonUID)
	s.StartBus()
	start(s)
	for _, link := range s.links[1:] {
		s.Join(link)
	}
	lab.Eventually(t, "the last link on the bus", func() bool { return s.Run("resolvectl", "revert", "eth3").Code == 0 })
	return s
}

func (s *site) startOurs(config string) {
	s.t.Helper()
	s.SetResolvConf("nameserver 127.0.0.53")
	s.startDaemon("bus.resolved = true\n" + config)
}

// ctl runs resolvectl. "@N" stands for the address of the server on ethN.
func (s *site) ctl(lines ...string) {
	s.t.Helper()
	for _, line := range lines {
		for i, server := range s.servers {
			line = strings.ReplaceAll(line, fmt.Sprint("@", i), server.V4().String())
		}
		args := strings.Fields("resolvectl " + line)
		if at := slices.Index(args, "''"); at >= 0 {
			args[at] = ""
		}
		s.MustRun(args...)
	}
}

// seenBy asks the stub for a name that no server has, and so every server that gets
// it has answered by the reply. It returns their numbers.
func (s *site) seenBy(name string, kind uint16) (numbers string) {
	s.t.Helper()
	name = dns.Fqdn(name)
	s.Ask(name, kind)
	for i, server := range s.servers {
		server.mu.Lock()
		if server.asked[name] {
			numbers += fmt.Sprint(i)
		}
		delete(server.asked, name)
		server.mu.Unlock()
	}
	return numbers
}

// answer returns what the stub says of a name: its addresses, or else the code.
func (s *site) answer(name string) string {
	s.t.Helper()
	reply := s.Ask(name, dns.TypeA)
	if len(reply.Answer) == 0 {
		return dns.RcodeToString[reply.Rcode]
	}
	return strings.Join(lab.Data(reply.Answer[len(reply.Answer)-1:]), " ")
}

// searchList returns that of the generated resolv.conf, sorted and in lower case.
func (s *site) searchList() string {
	_, rest, _ := strings.Cut(s.ReadFile("/run/systemd/resolve/stub-resolv.conf"), "\nsearch ")
	line, _, _ := strings.Cut(rest, "\n")
	return strings.Join(slices.Sorted(strings.FieldsSeq(strings.ToLower(line))), " ")
}
