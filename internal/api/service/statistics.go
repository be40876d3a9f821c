package service

import (
	"dotlocal/internal/api"
	"dotlocal/internal/dns/lookup"
)

// Statistics implements [api.Counter].
func (s *Service) Statistics() api.Statistics {
	s.lookups.mu.Lock()
	defer s.lookups.mu.Unlock()
	now, then := s.count(), &s.lookups.atReset
	// A server's counts end with its group, so their sum can fall.
	then.Timeouts = min(then.Timeouts, now.Timeouts)
	now.Hits -= then.Hits
	now.Misses -= then.Misses
	now.Timeouts -= then.Timeouts
	now.Failures -= then.Failures
	now.Stale -= then.Stale
	now.Verdicts = now.Verdicts.Since(then.Verdicts)
	return now
}

// ResetStatistics implements [api.Counter].
func (s *Service) ResetStatistics() {
	s.lookups.mu.Lock()
	defer s.lookups.mu.Unlock()
	s.lookups.atReset = s.count()
}

// count counts from the daemon's start.
func (s *Service) count() api.Statistics {
	up, links := s.parts.Forwarder.Status(), mdnsStatus(s.parts.Links.Status())
	stats := api.Statistics{
		Pending: uint64(up.InFlight + links.Pending), Cached: uint64(up.Cache.Entries + links.Records),
		Hits:   up.Cache.Hits + s.parts.Stub.Stats().FastPath[string(lookup.FromUpstream)],
		Misses: up.Counts.Misses, Failures: up.Counts.Failures, Stale: up.Cache.StaleHits,
		Verdicts: api.Verdicts(s.parts.Forwarder.ValidationStatus().Verdicts),
	}
	for _, group := range up.Groups {
		for _, server := range group.Servers {
			stats.Timeouts += server.Unanswered
		}
	}
	return stats
}
