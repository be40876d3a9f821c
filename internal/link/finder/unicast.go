package finder

import (
	"dotlocal/internal/dns/discovery"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/browse"
)

// poller asks unicast DNS for one user's feeds, whose slow domains thus delay no other's.
type poller struct {
	*browse.Unicast
	feeds int
}

func (fd *feed) poll(o *origin) (stop func()) {
	f := fd.finder
	p := f.pollers[fd.uid]
	if p == nil {
		p = &poller{Unicast: browse.NewUnicast(f.sources.Resolver)}
		if f.pollers == nil {
			f.pollers = map[uint32]*poller{}
		}
		f.pollers[fd.uid] = p
	}
	p.feeds++
	stopPolling := p.Poll(fd.key.name, fd.key.typ, func(answer lookup.Answer) {
		fd.post(o, func() { fd.takeAnswer(o, answer) })
	})
	return func() {
		stopPolling()
		p.feeds--
		if p.feeds == 0 {
			delete(f.pollers, fd.uid)
			p.Close()
		}
	}
}

// takeAnswer keeps the records that it has while the servers fail.
func (fd *feed) takeAnswer(o *origin, answer lookup.Answer) {
	if browse.IsFailure(answer) {
		fd.fail(failureOf(answer))
		return
	}
	// The link's own answer, with its place, is for a multicast feed to give.
	if answer.Source == lookup.FromLink && mdns.IsReverse(fd.key.name) {
		answer.Answers = nil
	}
	fresh := map[string]bool{}
	for _, r := range answer.Answers {
		if r.Type == fd.key.typ {
			fresh[r.FoldedData()] = true
		}
	}
	had := map[string]bool{}
	for _, i := range fd.items {
		had[i.FoldedData()] = true
	}
	fd.err = nil
	if len(fresh) == 0 {
		fd.err = discovery.DNSError(answer.Rcode)
	}
	for _, r := range answer.Answers {
		if data := r.FoldedData(); r.Type == fd.key.typ && !had[data] {
			had[data] = true
			fd.add(item{Record: r, origin: o})
		}
	}
	fd.removeFunc(func(i item) bool { return !fresh[i.FoldedData()] })
	fd.settle()
}

func failureOf(answer lookup.Answer) error {
	if e := answer.Error; e != nil && (e.Code == wire.ErrorNoReachableAuthority || e.Code == wire.ErrorNetwork) {
		return discovery.ErrTimeout
	}
	return discovery.DNSError(answer.Rcode)
}
