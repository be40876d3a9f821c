package querier

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"dotlocal/internal/base/inet"
)

// Mode is how a link is queried in one family.
type Mode string

// The modes.
const (
	ModeOff     Mode = "off"
	ModeFull    Mode = "multicast"
	ModeOneShot Mode = "one-shot"
)

// Status describes the querier and its links.
type Status struct {
	Stats
	Links []LinkStatus
}

// LinkStatus describes one link.
type LinkStatus struct {
	Name  string
	Index int
	Addrs []netip.Prefix
	IPv4  Mode
	IPv6  Mode
	LinkStats
	SendErrors uint64
	LastError  string
}

// Status returns the present state.
func (s *Service) Status() Status {
	status := Status{Links: []LinkStatus{}}
	s.loop.Do(func(now time.Time) {
		status.Stats = s.querier.Stats(now)
		for _, l := range s.links {
			ls := LinkStatus{
				Name: l.Name, Index: l.Index, Addrs: l.Addrs, IPv4: l.mode(inet.IPv4), IPv6: l.mode(inet.IPv6),
				LinkStats: status.ByLink[l.Index], SendErrors: l.sendErrors,
			}
			if l.lastError != nil {
				ls.LastError = l.lastError.Error()
			}
			status.Links = append(status.Links, ls)
		}
	})
	slices.SortFunc(status.Links, func(a, b LinkStatus) int { return cmp.Compare(a.Index, b.Index) })
	return status
}

func (l *openLink) mode(family inet.Families) Mode {
	switch {
	case l.OneShot&family != 0:
		return ModeOneShot
	case l.Families&family != 0:
		return ModeFull
	}
	return ModeOff
}
