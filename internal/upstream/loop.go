package upstream

import (
	"fmt"
	"hash/maphash"
	"strings"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// A loop is proved by a canary: a question that nobody else would ask, sent to
// a server that seems stuck, and then seen among our clients' questions. It is a
// label in front of the stuck name, so every forwarder routes it the same way.
// Unlike an EDNS option, it passes through any software and marks no ordinary
// query. The label is a nonce and its signature: canaries cannot be linked to
// each other, and are recognised however late they come.
const (
	canaryPrefix   = "loop-check-"
	canaryHalfLen  = 16
	canaryLabelLen = len(canaryPrefix) + 2*canaryHalfLen

	// suspectFor is how long a server that was put in front of us gets a canary
	// with each question. It answers some itself, and passes the rest to us.
	suspectFor = 10 * time.Minute
)

// canaryAnswer is a denial, because forwarders retry after a failure.
var canaryAnswer = lookup.Answer{Rcode: wire.NXDomain, Error: errLoop.Error, Source: lookup.FromLocal}

func (f *Forwarder) canaryLabel(nonce string) string {
	return fmt.Sprintf("%s%s%016x", canaryPrefix, nonce, maphash.String(f.canarySeed, nonce))
}

func (f *Forwarder) isCanary(folded wire.Name) bool {
	label := folded.First()
	rest, ok := strings.CutPrefix(label, canaryPrefix)
	return ok && len(label) == canaryLabelLen && label == f.canaryLabel(rest[:canaryHalfLen])
}

// checkLoops sends a canary to each server that may have sent the question back.
func (fe *fetch) checkLoops(now instant) (next instant) {
	next = never
	for _, s := range fe.servers() {
		x := fe.exchange(s)
		if !x.pending() || x.validating || x.checked || s.health == dead {
			continue
		}
		// A question that has gone round joins its own fetch, unless the
		// server has merged it with one that it was already forwarding.
		at := never
		switch {
		case s.looped || s.isInFront() && now < s.loopedAt+suspectFor:
			at = now
		case fe.joined:
			at = x.askedAt + s.checkAfter()
		case s.isInFront():
			at = x.askedAt + s.silentAfter()
		case s.health == silent:
			at = x.askedAt + leadFor
		}
		if now >= at {
			fe.sendCanary(s, now)
		} else {
			next = min(next, at)
		}
	}
	return next
}

// isInFront reports whether there are servers for what s sends back.
func (s *server) isInFront() bool { return s.rank < s.group.front && s.group.hasBehind() }

func (fe *fetch) sendCanary(s *server, now instant) {
	fe.exchange(s).checked = true
	label := fe.f.canaryLabel(fmt.Sprintf("%016x", fe.f.random.Uint64()))
	for parent := fe.key.name; ; parent = parent.Parent() {
		if name, err := parent.Child(label); err == nil {
			t := fe.newTry(s, canary)
			t.question, t.plain = wire.NewQuestion(name, wire.TypeTXT), !s.Encrypted()
			t.send(now)
			return
		}
	}
}

// canaryReturned takes the question away from the server that sent name back.
// The server stays up, for it may do so for only some domains.
func (f *Forwarder) canaryReturned(name wire.Name, now instant) {
	for fe := range f.fetches.all {
		for _, t := range fe.tries {
			if t.kind != canary || t.question.Name != name {
				continue
			}
			t.close()
			fe.guarded(func() {
				fe.cameBack(t.server, now)
				fe.advance(now)
			})
			return
		}
	}
}

func (fe *fetch) cameBack(s *server, now instant) {
	s.heard(now)
	s.loopedAt = now
	fe.exchange(s).refused = true
	if s.isInFront() {
		for _, front := range s.group.servers[:s.group.front] {
			fe.giveUpOn(front, nil)
		}
		if !fe.returned {
			fe.returned, fe.lead, fe.lastResort, fe.joined = true, nil, nil, false
		}
		return
	}
	s.looped = true
	fe.f.drops.Loop++
	if s.mayLog(now) {
		fe.f.log.Warn("forwarding loop: an upstream server sends our questions back to us", "server", s.Server)
	}
	// It is cached, which keeps the other forwarder's retries from going round again.
	fe.giveUpOn(s, &lastResort{errLoop, true})
}
