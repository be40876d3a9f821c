package querier

import (
	"math"
	"time"
)

// instant is a time.Time in a third of the space, which counts with several in
// each cached record. Zero means "not yet".
type instant int64

const never instant = math.MaxInt64

func instantOf(t time.Time) instant { return instant(t.UnixNano()) }

func (i instant) add(d time.Duration) instant { return i + instant(d) }
func (i instant) sub(o instant) time.Duration { return time.Duration(i - o) }

// time returns the zero Time for never.
func (i instant) time() time.Time {
	if i == never {
		return time.Time{}
	}
	return time.Unix(0, int64(i))
}

func seconds(ttl uint32) time.Duration { return time.Duration(ttl) * time.Second }
