package push

import (
	"context"
	"slices"

	"dotlocal/internal/base/wake"
	"dotlocal/internal/dns/wire"
)

// markStale says that the records of a name may differ from what was sent.
func (s *session) markStale(name wire.Name) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.byName[name]) > 0 {
		s.stale[name] = true
		wake.Send(s.wakeC)
	}
}

// sendUpdates keeps the client up to date until the session ends.
func (s *session) sendUpdates(ctx context.Context) {
	p := packer{send: func(msg []byte) error {
		defer s.touch(true)
		return s.write(msg)
	}}
	for err := error(nil); err == nil; {
		select {
		case <-ctx.Done():
			return
		case <-s.wakeC:
			err = s.sendStale(&p)
		}
	}
}

func (s *session) sendStale(p *packer) error {
	s.mu.Lock()
	var groups [][]*subscription
	for name := range s.stale {
		groups = append(groups, slices.Clone(s.byName[name]))
	}
	clear(s.stale)
	s.mu.Unlock()
	for _, group := range groups {
		for _, change := range pendingChanges(group) {
			if err := p.add(change); err != nil {
				return err
			}
		}
	}
	return p.flush()
}

// pendingChanges returns the changes for the subscriptions of one name. One that
// concerns several of them is there once (RFC 8765 section 6.3.1).
//
// Records are removed one by one. Apple's client caps the TTL that marks a collective
// removal before it looks at it, and so keeps the records.
func pendingChanges(group []*subscription) []wire.Record {
	var gone, added []wire.Record
	now, listed := map[recordKey]bool{}, map[recordKey]bool{}
	var before []wire.Record
	for _, sub := range group {
		had := make(map[recordKey]bool, len(sub.sent))
		for _, r := range sub.sent {
			had[keyOf(r)] = true
		}
		before, sub.sent = append(before, sub.sent...), sub.feed.Records()
		for _, r := range sub.sent {
			key := keyOf(r)
			now[key] = true
			if !had[key] && !listed[key] {
				r.TTL = min(max(r.TTL, 1), maxAddTTL) // Apple's client drops a record with 0
				listed[key], added = true, append(added, r)
			}
		}
	}
	for _, r := range before {
		if key := keyOf(r); !now[key] && !listed[key] {
			r.TTL = removeOne
			listed[key], gone = true, append(gone, r)
		}
	}
	return append(gone, added...)
}
