package upstream

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/upstream/transport"
)

// maxServers bounds a list of servers.
const maxServers = 32

// logEvery keeps a server that comes and goes from filling the log.
const logEvery = time.Minute

// server is an upstream in one group. It is guarded by Forwarder.mu.
type server struct {
	lookup.Server
	group *Group
	rank  int
	to    transport.Destination
	// found is where a server that is given by name was last reached.
	found atomic.Pointer[netip.AddrPort]
	// locating is set while its name is being looked up.
	locating atomic.Bool
	// window is how long libc would wait for it before asking the next.
	window time.Duration
	// usual carries its queries. If that is UDP, whole is TCP, for the answers that
	// do not fit; else it is nil.
	usual, whole transport.Transport
	// source is this machine's address on the last known route to the server.
	source  netip.Addr
	noRoute bool

	health  health
	problem string // why it is not up
	// signs counts signs of life, so that a try can tell whether there was one
	// since it was sent.
	signs uint64
	// quietSince is when the first query went out since the last sign of life,
	// or zero. probes counts those sent since.
	quietSince, sentAt, probedAt instant
	probes, openTries            int
	// answered is the latest question that it answered.
	answered wire.Question
	// smoothRTT and lastRTT are zero until it has been heard.
	smoothRTT, lastRTT time.Duration

	edns        ednsSupport
	ipv6Support typeSupport
	signatures  signatureSupport
	// loopedAt is when a canary last came back; looped is set if the latest did.
	loopedAt instant
	looped   bool

	loggedAt   instant
	loggedDead bool

	queries, replies, timeouts, errors uint64
}

func (g *Group) newServer(spec lookup.Server, window time.Duration) *server {
	s := &server{Server: spec, group: g, rank: len(g.servers), window: window}
	s.to.Addr = spec.Addr
	if !slices.Contains(g.spec.Local, spec.Addr.Addr().WithZone("")) {
		s.to.Link = g.spec.Link
	}
	switch env := &g.f.env; {
	case spec.Protocol == lookup.TLS && g.spec.Opportunistic:
		s.usual = transport.NewOpportunisticTLS(env, s.to, spec.TLSName)
	case spec.Protocol == lookup.TLS:
		s.usual = transport.NewTLS(env, s.to, spec.TLSName, g.f.trust)
	case spec.Protocol == lookup.HTTPS:
		s.usual = transport.NewHTTPS(env, s.to, spec, g.f.trust, s)
	case spec.Protocol == lookup.TCP || g.spec.TCP:
		s.usual = transport.NewTCP(env, s.to)
	default:
		s.usual, s.whole = g.f.udp.UDP(s.to), transport.NewTCP(env, s.to)
	}
	s.locate()
	return s
}

// reconnect keeps later queries off the connections that s has now.
func (s *server) reconnect() {
	s.usual.Reconnect()
	if s.whole != nil {
		s.whole.Reconnect()
	}
}

// locate looks up the route to s. moved says that it starts at another address
// than before, and found that there was none. Losing it is neither: that is
// when stale answers are wanted.
func (s *server) locate() (moved, found bool) {
	if !s.to.Addr.IsValid() {
		return false, false // its name has not been looked up yet
	}
	source := s.group.f.udp.Source(s.to)
	if source.IsValid() {
		moved, found = s.source.IsValid() && s.source != source, s.noRoute
		s.source = source
	}
	s.noRoute = !source.IsValid()
	return moved, found
}

// reconsider forgets what may have been true only of the former network, and
// reports whether the server is now reached from another address.
func (s *server) reconsider() (moved bool) {
	moved, found := s.locate()
	// Links that come and go elsewhere, as containers' do, revive no server.
	if moved || found {
		s.revive()
	}
	if moved {
		s.forgetReplies()
	}
	s.signatures.knownUntil = 0
	s.probedAt, s.edns = 0, ednsSupport{}
	s.reconnect()
	return moved
}

// revive gives a server that was given up a full chance again.
func (s *server) revive() {
	s.signs++
	s.health, s.quietSince, s.probes = min(s.health, silent), 0, 0
}

func (s *server) forgetReplies() {
	s.smoothRTT, s.lastRTT, s.ipv6Support, s.answered = 0, 0, untested, wire.Question{}
	s.signatures = signatureSupport{}
}

func (s *server) measure(rtt time.Duration) {
	rtt = min(rtt, s.group.timing.linger()) // more is a stall of this process
	s.lastRTT = max(rtt, 1)
	if s.smoothRTT == 0 {
		s.smoothRTT = s.lastRTT
	}
	s.smoothRTT += (rtt - s.smoothRTT) / 8 // RFC 6298 section 2.3
}

// rtt follows a link that slows down at once, and one that speeds up gradually.
func (s *server) rtt() time.Duration { return max(s.smoothRTT, s.lastRTT) }

// overdueAfter is when the server has missed its reply by a whole round trip.
func (s *server) overdueAfter() time.Duration { return s.overdueFor(s.rtt()) }

// overdueFor is overdueAfter for a given round trip.
func (s *server) overdueFor(rtt time.Duration) time.Duration {
	return max(time.Duration(2+s.usual.Handshakes())*rtt, minOverdue)
}

// tooSlow reports whether libc would have turned to the next server before each reply.
func (s *server) tooSlow() bool { return s.smoothRTT > s.window }

func (s *server) mayLog(now instant) bool {
	if now < s.loggedAt+logEvery {
		return false
	}
	s.loggedAt = now
	return true
}
