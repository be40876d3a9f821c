package upstream

import (
	"time"

	"dotlocal/internal/dns/wire"
)

// health is what is known of a server. Any reply makes it up.
type health uint8

const (
	up health = iota
	// silent has let a question and a probe go unanswered. It is still asked,
	// but so is the next.
	silent
	// dead has been silent for as long as libc waits, or was refused by the
	// network. It is asked once a second.
	dead
)

func (h health) String() string { return [...]string{"up", "silent", "dead"}[h] }

const (
	// minOverdue allows for scheduling on a link whose round trip is next to nothing.
	minOverdue = 20 * time.Millisecond
	// probeEvery is the least time between probes of a server that is not up.
	// Lookups cause them, so an idle machine sends none.
	probeEvery = time.Second
)

// wellKnown is a name that any resolver has cached, or refuses at once.
var wellKnown = wire.MustName("a.root-servers.net")

// checkAfter is the silence after which a probe is sent, to tell a slow name
// from a dead server. With no server to turn to there is no hurry to know.
func (s *server) checkAfter() time.Duration {
	if len(s.group.servers) == 1 {
		return max(500*time.Millisecond, s.overdueAfter())
	}
	return max(100*time.Millisecond, s.overdueAfter())
}

// silentAfter gives the probe its time too.
func (s *server) silentAfter() time.Duration {
	if len(s.group.servers) == 1 {
		return s.checkAfter() + max(400*time.Millisecond, s.overdueAfter())
	}
	return s.checkAfter() + max(200*time.Millisecond, s.overdueAfter())
}

// deadAfter counts from the first probe, which has no EDNS to be dropped for.
func (s *server) deadAfter() time.Duration {
	return max(s.checkAfter()+s.window, s.silentAfter()+s.overdueAfter())
}

// noteQuery starts the clock by which the server is judged.
func (s *server) noteQuery(now instant) {
	// Silence means nothing if nobody was listening, as after an overload.
	unwatched := s.health != dead && s.openTries == 0 && now-s.sentAt > probeEvery
	if s.quietSince == 0 || unwatched {
		s.quietSince, s.probes = now, 0
	}
	s.sentAt = now
}

// judge demotes a server that has been quiet for too long, and says when to
// judge it again.
func (s *server) judge(now instant) (next instant) {
	switch quiet := now - s.quietSince; {
	case s.quietSince == 0 || s.health == dead:
		return never
	case quiet >= s.deadAfter():
		s.demote(dead, s.whySilent(), now)
		return never
	case quiet >= s.silentAfter():
		s.demote(silent, s.whySilent(), now)
		return s.quietSince + s.deadAfter()
	}
	return s.quietSince + s.silentAfter()
}

// probeAt is when a quiet server gets its next probe.
func (s *server) probeAt() instant {
	switch {
	case s.quietSince == 0 || s.health == dead:
		return never
	case s.probes == 0:
		return s.quietSince + s.checkAfter()
	case s.probes == 1:
		return s.quietSince + s.silentAfter()
	}
	return s.probedAt + max(probeEvery, s.overdueAfter())
}

func (s *server) probeDue(now instant) bool { return now >= s.probedAt+probeEvery }

// probeQuestion varies, since some routers drop whatever is not of type A, or
// not one of their own names. stuck is the question that is not being answered.
func (s *server) probeQuestion(stuck wire.Question) wire.Question {
	switch {
	case s.probes == 0 && s.health != dead:
		return wire.NewQuestion(wire.Name{}, wire.TypeNS)
	case s.probes%2 == 0:
	case s.answered.Type != 0 && s.answered != stuck:
		return s.answered
	case stuck.Type != wire.TypeA:
		return wire.NewQuestion(stuck.Name, wire.TypeA)
	}
	return wire.NewQuestion(wellKnown, wire.TypeA)
}

// probe asks s what it can answer or refuse without delay.
func (fe *fetch) probe(s *server, now instant) {
	t := fe.newTry(s, liveness)
	t.question, t.plain = s.probeQuestion(t.question), !s.Encrypted()
	s.probedAt = now
	s.probes++
	if !fe.f.shortOfSockets() {
		t.send(now)
	}
}

// judge watches the servers and streams that owe the fetch a reply.
func (fe *fetch) judge(now instant) (next instant) {
	next = never
	for i := 0; i < len(fe.tries); i++ { //nolint:intrange // probes join the list meanwhile
		t := fe.tries[i]
		if t.kind == canary {
			continue
		}
		if at := t.stallsAt(); now >= at {
			t.transport().Bypass()
		} else {
			next = min(next, at)
		}
		if t.kind != question || t.overTCP() {
			continue
		}
		s := t.server
		next = min(next, s.judge(now))
		if now >= s.probeAt() {
			fe.probe(s, now)
		}
		next = min(next, s.probeAt())
	}
	return next
}

// heard notes a sign of life.
func (s *server) heard(now instant) {
	s.signs++
	s.quietSince, s.probedAt, s.probes, s.problem = 0, 0, 0, ""
	if s.health == up {
		return
	}
	s.health = up
	g := s.group
	g.f.wakeBy(now, now) // fetches that went past it may want to ask it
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
	f.wakeBy(now, now) // other fetches may be waiting for it
	if h == dead && s.mayLog(now) {
		s.loggedDead = true
		f.log.Warn("upstream server is unreachable", "server", s.Server, "reason", problem)
	}
}

// bestHealth is that of the healthiest server.
func bestHealth(servers []*server) health {
	best := dead
	for _, s := range servers {
		best = min(best, s.health)
	}
	return best
}
