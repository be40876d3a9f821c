package main

import (
	"fmt"
	"strings"

	"dotlocal/tests/lab"
)

// upstreamZone is the root, so that "local" is NXDOMAIN as on the Internet.
var upstreamZone = lab.Zones{".": "*.bench.example. 3600 A 198.51.100.1\nns.example. A 198.51.100.53"}

// network is a link with an upstream server and a device on it.
type network struct {
	t        lab.T
	link     *lab.Link
	upstream *lab.Host
	device   *lab.Peer
	// dnsmasqCache suits the row: with a large one, dnsmasq forwards slowly.
	dnsmasqCache int
}

func newNetwork(t lab.T, deviceRecords ...string) *network {
	n := &network{t: t, dnsmasqCache: 10_000, link: lab.NewLink(t, lab.DualStack)}
	n.upstream = lab.NewHost(t, "upstream", n.link)
	n.upstream.StartNSD(upstreamZone)
	n.device = lab.NewHost(t, "device", n.link).StartPeer(deviceRecords...)
	return n
}

// server is a contender on a host of its own.
type server struct {
	name    contender
	host    *lab.Host
	process *lab.Process
}

// start sets each contender up as its manual recommends: a stub on 127.0.0.53
// in front of the upstream, and its NSS module if it has one.
func (n *network) start(names ...contender) (servers []server) {
	upstream := n.upstream.V4()
	for _, name := range names {
		h := lab.NewHost(n.t, strings.ToLower(string(name)), n.link)
		h.SetResolvConf("nameserver 127.0.0.53")
		s := server{name: name, host: h}
		switch name {
		case dotlocal:
			h.InstallModules()
			h.SetHostsLine("files mdns_minimal [NOTFOUND=return] dns")
			s.process = h.StartDaemon(fmt.Sprintf("[upstream]\nservers = [%q]\n", upstream))
		case dnsmasq:
			s.process = h.StartDnsmasq("--listen-address=127.0.0.53", "--bind-interfaces",
				fmt.Sprint("--cache-size=", n.dnsmasqCache), fmt.Sprint("--server=", upstream))
		case unbound:
			s.process = h.StartUnbound(fmt.Sprintf("interface: 127.0.0.53\nforward-zone:\nname: .\nforward-addr: %v", upstream))
		case resolved:
			h.SetHostsLine("files resolve [!UNAVAIL=return] dns")
			s.process = h.StartResolved(lab.Resolved{Extra: fmt.Sprint("DNS=", upstream)})
		case avahi:
			h.InstallDebianModules()
			h.SetHostsLine("files mdns_minimal [NOTFOUND=return] dns")
			h.SetResolvConf(fmt.Sprint("nameserver ", upstream))
			s.process = h.StartAvahi(lab.Avahi{})
		}
		servers = append(servers, s)
	}
	return servers
}

// numbered returns format applied to each number below count.
func numbered(format string, count int) []string {
	lines := make([]string, count)
	for i := range lines {
		lines[i] = fmt.Sprintf(format, i)
	}
	return lines
}
