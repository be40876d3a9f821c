package upstream

import (
	"cmp"
	"time"
)

// No lookup is given up while glibc, asking the servers itself, would still be
// waiting. These are its rules (resolv/res_send.c); docs/forwarding.md has ours.
const (
	defaultTimeout  = 5 * time.Second
	defaultAttempts = 2
	// libcServers is how many servers glibc uses.
	libcServers = 3
	// streamPatience stands for glibc's wait over TCP, which has no limit.
	streamPatience = 30 * time.Second
)

// Timing is resolv.conf's timeout and attempts. Zero means libc's default.
type Timing struct {
	Timeout  time.Duration
	Attempts int
}

func (t Timing) withDefaults() Timing {
	return Timing{cmp.Or(t.Timeout, defaultTimeout), cmp.Or(t.Attempts, defaultAttempts)}
}

// window is how long glibc waits for one of count servers before it turns to the next.
func (t Timing) window(rank, count int) time.Duration {
	if rank == 0 || rank >= libcServers {
		return t.Timeout
	}
	share := t.Timeout << rank / time.Duration(min(count, libcServers))
	return max(share.Truncate(time.Second), time.Second)
}

// round is one attempt of glibc's at count silent servers.
func (t Timing) round(count int) (total time.Duration) {
	for rank := range min(count, libcServers) {
		total += t.window(rank, count)
	}
	return total
}

// resendAfter is when a query on a fast link counts as lost. The repeat then
// costs the client less than a second, and leaves it most of its timeout.
func (t Timing) resendAfter() time.Duration { return min(800*time.Millisecond, t.Timeout/4) }

// linger is how long a query stays open with nobody waiting, so that a late
// reply is cached and shows that its server is alive.
func (t Timing) linger() time.Duration { return 2 * max(t.Timeout, defaultTimeout) }
