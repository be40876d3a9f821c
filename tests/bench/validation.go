package main

import (
	"fmt"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/dnssec/zones"
	"dotlocal/tests/lab"
)

const (
	// signedPerRound are names with a signature each. A wildcard's would be
	// checked only once.
	signedPerRound = 5000
	signedName     = "www.bench.example."
	// roundTrip is long enough to count by.
	roundTrip = 100 * time.Millisecond
)

var validators = []contender{dotlocal, unbound, resolved}

// signedNetwork has a tree like the public one: RSA at the root, ECDSA below.
type signedNetwork struct {
	t    lab.T
	link *lab.Link
	tree *zones.Tree
	nsd  netip.AddrPort
}

func newSignedNetwork(t lab.T, names int) *signedNetwork {
	n := &signedNetwork{t: t, link: lab.NewLink(t, lab.DualStack)}
	h := lab.NewHost(t, "upstream", n.link)
	records := append(numbered("host%d 3600 A 198.51.100.1", names), "www A 198.51.100.1")
	n.tree = zones.Sign(t, h,
		zones.Zone{Name: ".", Algorithm: "RSASHA256", Bits: 2048}, zones.Zone{Name: "example."},
		zones.Zone{Name: "bench.example.", Records: strings.Join(records, "\n")})
	n.tree.StartNSD(h)
	n.nsd = netip.AddrPortFrom(h.V4(), zones.NSDPort)
	return n
}

// start starts validating stubs in front of upstream.
func (n *signedNetwork) start(upstream netip.AddrPort, names ...contender) (servers []server) {
	const anchor = "/etc/dnssec-trust-anchors.d/root.positive" // where resolved looks
	for _, name := range names {
		s := server{name: name, host: lab.NewHost(n.t, strings.ToLower(string(name)), n.link)}
		ds := strings.Fields(n.tree.Anchor)
		s.host.WriteFile(anchor, ". "+strings.Join(ds[2:], " ")+"\n") // it takes no TTL
		switch name {
		case dotlocal:
			s.process = s.host.StartDaemon(fmt.Sprintf("[upstream]\nservers = [%q]\n[dnssec]\nvalidate = true\ntrust_anchors = [%q]\n", upstream, anchor))
		case unbound:
			s.process = s.host.StartUnbound(fmt.Sprintf("interface: 127.0.0.53\nmodule-config: \"validator iterator\"\ntrust-anchor-file: %s\n"+
				"trust-anchor-signaling: no\nforward-zone:\nname: .\nforward-addr: %v@%d", anchor, upstream.Addr(), upstream.Port()))
		case resolved:
			s.process = s.host.StartResolved(lab.Resolved{Extra: fmt.Sprint("DNSSEC=yes\nDNS=", upstream)})
		case dnsmasq, avahi:
			n.t.Fatalf("%s is not set up to validate", name)
		}
		servers = append(servers, s)
	}
	return servers
}

// askSecure fails unless the server has validated its answer.
func (s server) askSecure(t lab.T) time.Duration {
	query := lab.Question(signedName, dns.TypeA)
	query.AuthenticatedData = true
	reply, err := s.host.Exchange("udp", lab.StubAddress, query)
	check(t, err)
	if !reply.AuthenticatedData || len(reply.Answer) != 1 {
		t.Fatalf("%s did not validate:\n%v", s.name, reply.Msg)
	}
	return reply.Elapsed
}

func measureValidated(t lab.T, s settings) []*measure {
	rate := &measure{title: "Validated", unit: rateUnit, moreIsBetter: true, target: 1}
	cpu := &measure{title: "CPU for a validated query", unit: cpuUnit}
	unvalidated := &measure{title: "Cached, not validated"}
	cached := &measure{title: "Cached and validated", unit: rateUnit, moreIsBetter: true, target: 0.95, baseline: unvalidated, against: []contender{dotlocal}}

	n := newSignedNetwork(t, s.rounds*signedPerRound)
	cores := splitCores(t)
	servers := cores.pin(func() []server {
		h := lab.NewHost(t, "plain", n.link)
		plain := server{dotlocal, h, h.StartDaemon(fmt.Sprintf("[upstream]\nservers = [%q]\n", n.nsd))}
		return append(n.start(n.nsd, validators...), plain)
	})
	servers, plain := servers[:len(validators)], servers[len(validators)]
	for _, server := range servers {
		server.askSecure(t)
	}
	names := numbered("host%d.bench.example", s.rounds*signedPerRound)
	interleave(s, servers, func(round int, server server) {
		trial{server, names[round*signedPerRound:][:signedPerRound], rate, cpu}.run(t, s, "-n", "1")
	})

	trials := []trial{{plain, names[:cachedNames], unvalidated, nil}}
	for _, server := range servers {
		trials = append(trials, trial{server, names[:cachedNames], cached, nil})
	}
	for _, tr := range trials {
		tr.warm(t)
	}
	s.rounds *= burstsPerRound
	interleave(s, trials, func(_ int, tr trial) { tr.run(t, s) })
	return []*measure{rate, cpu, cached}
}

// measureColdValidation asks servers that have just started for a name two zones
// below the root, through a relay that takes its time and counts.
func measureColdValidation(t lab.T, s settings) []*measure {
	rival := []contender{unbound}
	trips := &measure{title: "Cold validated lookup", unit: "round trips", target: 1, against: rival}
	queries := &measure{title: "Cold validated lookup", unit: "queries", target: 1, against: rival}
	n := newSignedNetwork(t, 0)
	relay := lab.NewHost(t, "relay", n.link)
	var asked atomic.Int32
	relay.StartUpstream().Handle(func(w dns.ResponseWriter, query *dns.Msg) {
		asked.Add(1)
		time.Sleep(roundTrip)
		if reply, err := relay.Exchange(w.LocalAddr().Network(), n.nsd.String(), query); err == nil {
			reply.Compress = true
			_ = w.WriteMsg(reply.Msg) // askSecure tells
		}
	})
	for range s.rounds {
		for _, server := range n.start(netip.AddrPortFrom(relay.V4(), 53), validators...) {
			asked.Store(0)
			trips.add(server.name, float64(server.askSecure(t)/roundTrip))
			queries.add(server.name, float64(asked.Load()))
			server.process.Stop()
		}
	}
	return []*measure{trips, queries}
}
