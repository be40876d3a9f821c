package state

import (
	"slices"

	"dotlocal/internal/config"
	"dotlocal/resolvconf"
)

// Querying returns the options of resolv.conf that apply to u. The servers of a
// [[route]] were never libc's, so use-vc and rotate say nothing about them.
func (s *Machine) Querying(u *Upstreams) resolvconf.Querying {
	q := s.DNS.Querying
	ofRoute := func(r config.Route) bool {
		return u.Link == 0 && len(r.Servers) > 0 && slices.Equal(s.notSelf(r.Servers), u.Servers)
	}
	if slices.ContainsFunc(s.Config.Routes, ofRoute) && u.Origin != s.DNS.Source {
		q.UseVC, q.Rotate = false, false
	}
	return q
}
