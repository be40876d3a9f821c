package forward

import (
	"crypto/tls"
	"net/netip"
	"time"

	"dotlocal/internal/lookup"
)

// maxServers bounds a group, so that a serverSet can hold it.
const maxServers = 32

// serverSet has a bit for each rank in a group.
type serverSet uint32

func (set serverSet) has(s *server) bool { return set&(1<<s.rank) != 0 }
func (set *serverSet) add(s *server)     { *set |= 1 << s.rank }

// health is what is known of a server. Any reply makes it up.
type health uint8

const (
	up     health = iota
	silent        // it let a question and a probe go unanswered: others come first
	dead          // silent for deadAfter, or refused by the network: nobody waits for it
)

func (h health) String() string { return [...]string{"up", "silent", "dead"}[h] }

const (
	// deadAfter is longer than the round trip of the slowest real links.
	deadAfter = maxWait
	// probeEvery is the least time between probes of a server that is not up.
	// Lookups cause them, so an idle machine sends none.
	probeEvery = time.Second
	// assumedRTT stands in until the first reply.
	assumedRTT = 40 * time.Millisecond
	// plainFor is how long a server that refused EDNS is spared it. RFC 6891
	// section 6.2.2 allows "a brief time".
	plainFor = 10 * time.Minute
	// logEvery keeps a server that comes and goes from filling the log.
	logEvery = time.Minute
)

// server is an upstream in one group. It is guarded by Forwarder.mu.
type server struct {
	lookup.Server
	group *Group
	rank  int
	tls   *tls.Config
	// source is this machine's address on the last known route to the server.
	source netip.Addr

	health health
	// signs counts signs of life, so that a try can tell whether there was one
	// since it was sent.
	signs    uint64
	rtt      time.Duration // smoothed; zero until measured
	probedAt instant
	problem  string // why it is not up
	looped   bool   // its last canary came back

	knowsEDNS  bool
	plainUntil instant
	stream     *stream

	loggedAt   instant
	loggedDead bool

	queries, replies, timeouts, errors uint64
}

func (g *Group) newServer(spec lookup.Server) *server {
	s := &server{Server: spec, group: g, rank: len(g.servers)}
	if spec.TLS {
		s.tls = g.f.trust.config(spec)
	}
	s.locate()
	return s
}

// locate reports whether the route to s starts at another address than before.
// Having no route is no move: that is when stale answers are wanted.
func (s *server) locate() (moved bool) {
	source := s.group.f.udp.source(s.Addr)
	if source.IsValid() {
		moved, s.source = s.source.IsValid() && s.source != source, source
	}
	return moved
}

// twoTrips is the time in which a live server can be expected to reply, kept
// within bounds.
func (s *server) twoTrips(least, most time.Duration) time.Duration {
	rtt := s.rtt
	if rtt == 0 {
		rtt = assumedRTT
	}
	return min(max(2*rtt, least), most)
}

// checkAfter is the silence after which a probe is sent, to tell a slow name
// from a dead server. With no server to turn to there is no hurry to know.
func (s *server) checkAfter() time.Duration {
	if len(s.group.servers) == 1 {
		return 500 * time.Millisecond
	}
	return s.twoTrips(100*time.Millisecond, 250*time.Millisecond)
}

// patience is the silence after which the next server takes over.
func (s *server) patience() time.Duration {
	return s.checkAfter() + s.twoTrips(200*time.Millisecond, 350*time.Millisecond)
}

// lastChance is how long a lookup waits for s when every server is dead: just
// enough that the first lookup after an outage succeeds.
func (s *server) lastChance() time.Duration {
	wait := s.twoTrips(50*time.Millisecond, 250*time.Millisecond)
	if s.TLS {
		wait *= 2 // for the handshakes
	}
	return wait
}

func (s *server) probeDue(now instant) bool { return now >= s.probedAt+probeEvery }

func (s *server) measure(rtt time.Duration) {
	if s.rtt == 0 {
		s.rtt = max(rtt, 1)
	}
	s.rtt += (rtt - s.rtt) / 8 // RFC 6298 section 2.3
}

// heard notes a sign of life.
func (s *server) heard() {
	s.signs++
	s.probedAt = 0
	if s.health == up {
		return
	}
	s.health, s.problem = up, ""
	g := s.group
	if s.loggedDead {
		s.loggedDead = false
		g.f.log.Info("upstream server is back", "server", s.Server)
	}
	if g.provisional {
		// What stand-ins said must not hide what this server knows.
		g.provisional = false
		g.f.cache.removeIf(func(e *entry) bool {
			if e.key.group != g || !e.provisional {
				return false
			}
			behind := e.server.rank > s.rank
			g.provisional = g.provisional || !behind
			return behind
		})
	}
}

// demote lowers the server's health to h, if it was better.
func (s *server) demote(h health, problem string, now instant) {
	if h <= s.health {
		return
	}
	s.health, s.problem = h, problem
	f := s.group.f
	f.wakeBy(now, now) // other flights may be waiting for it
	if h == dead && s.mayLog(now) {
		s.loggedDead = true
		f.log.Warn("upstream server is unreachable", "server", s.Server, "reason", problem)
	}
}

func (s *server) mayLog(now instant) bool {
	if now < s.loggedAt+logEvery {
		return false
	}
	s.loggedAt = now
	return true
}

// reconsider forgets what may have been true only of the former network.
func (s *server) reconsider() {
	s.signs++
	s.health = min(s.health, silent)
	s.probedAt, s.plainUntil, s.knowsEDNS = 0, 0, false
	s.stream.retire()
}
