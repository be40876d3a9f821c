package upstream

import (
	"context"
	"time"
)

// strippingKnownFor is how long it is taken as known that a server strips
// signatures. The first that it sends ends that. The opposite is not remembered: the
// keys that showed it may have been cached before the server began to.
const strippingKnownFor = 30 * time.Second

// signatureSupport is what a server has shown when asked for a trust anchor's keys.
type signatureSupport struct {
	stripped   bool
	knownUntil instant
}

// strips tells a server that leaves all signatures out from a zone that has lost its own.
func (c *check) strips(ctx context.Context) bool {
	source, s := c.source, c.source.server
	f := s.group.f
	f.mu.Lock()
	was := s.signatures
	f.mu.Unlock()
	if was.stripped && f.now() < was.knownUntil {
		return true
	}
	source.direct = true
	stripped, err := c.trust.strict.Strips(ctx, source, c.key.name)
	if err != nil {
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	now := f.now()
	if stripped && !s.signatures.stripped && s.mayLog(now) {
		effect := "names that must be validated fail unless another server answers"
		if s.group.spec.Validation == AllowDowngrade {
			effect = "its answers are used without validation, as its link allows"
		}
		f.log.Warn("upstream server strips DNSSEC signatures", "server", s.Server, "effect", effect)
	}
	s.signatures = signatureSupport{stripped, now + strippingKnownFor}
	return stripped
}
