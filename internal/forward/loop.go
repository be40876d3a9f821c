package forward

import (
	"fmt"
	"hash/maphash"
	"strings"

	"dotlocal/internal/lookup"
	"dotlocal/internal/wire"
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

	// loopTTL keeps the other forwarder's retries from going round again.
	loopTTL = 5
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

func (fl *flight) sendCanary(s *server, now instant) {
	fl.checked.add(s)
	label := fl.f.canaryLabel(fmt.Sprintf("%016x", fl.f.random.Uint64()))
	for parent := fl.key.name; ; parent = parent.Parent() {
		if name, err := parent.Child(label); err == nil {
			t := fl.newTry(s, canary, now)
			t.question, t.lingers = wire.NewQuestion(name, wire.TypeTXT), true
			t.send(now)
			return
		}
	}
}

// canaryReturned takes the question away from the server that sent name back.
// The server stays up, for it may do so for only some domains.
func (f *Forwarder) canaryReturned(name wire.Name, now instant) {
	for fl := range f.flights.all {
		for _, t := range fl.tries {
			if t.kind != canary || t.question.Name != name {
				continue
			}
			s := t.server
			s.heard()
			s.looped = true
			f.drops.Loop++
			if s.mayLog(now) {
				f.log.Warn("forwarding loop: an upstream server sends our questions back to us", "server", s.Server)
			}
			t.close()
			fl.declined.add(s)
			fl.giveUpOn(s, &errLoop)
			fl.guarded(func() { fl.advance(now) })
			return
		}
	}
}

func (fl *flight) rememberLoop(now instant) {
	if !fl.key.group.retired {
		fl.f.cache.put(&fl.key, &outcome{ttl: loopTTL}, now)
	}
}
