package querier

import "time"

// FlushUnwatched forgets the misses, and the records of every name that no watch follows.
func (q *Querier) FlushUnwatched(now time.Time) {
	q.tick(now)
	q.misses.Clear()
	for _, l := range q.links {
		for name, n := range l.nodes {
			if len(q.watches[name]) == 0 {
				q.removeNode(n)
			}
		}
	}
}

// FlushUnwatched is Querier.FlushUnwatched.
func (s *Service) FlushUnwatched() { s.loop.Do(s.querier.FlushUnwatched) }
