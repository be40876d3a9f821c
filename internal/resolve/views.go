package resolve

import (
	"context"
	"sync/atomic"

	"dotlocal/internal/dns/lookup"
	"dotlocal/policy"
)

// LinkRoutes are where the unicast questions go that are limited to one interface.
type LinkRoutes struct {
	// Policy has only that link's domains and subnets, which lead to Servers.
	Policy           *policy.Config
	Servers, Default lookup.Resolver
	// LLMNR says that it is asked there.
	LLMNR bool
}

// OnLink returns s with no servers or domains but those of one interface. It does
// not limit multicast DNS.
func (s *Snapshot) OnLink(index int) *Snapshot {
	link, only := s.Link(index), *s
	only.Policy, only.Default, only.Domains = link.Policy, link.Default, map[*policy.Domain]lookup.Resolver{}
	for i := range link.Policy.Domains {
		only.Domains[&link.Policy.Domains[i]] = link.Servers
	}
	for i := range link.Policy.Networks {
		only.Domains[&link.Policy.Networks[i].Domain] = link.Servers
	}
	if !link.LLMNR {
		only.LLMNR = nil
	}
	return &only
}

// UnicastOnly returns r without multicast DNS, LLMNR or the search list. This
// machine's own names are still answered.
func (r *Resolver) UnicastOnly() lookup.Resolver { return &unicastOnly{r: r} }

type unicastOnly struct {
	r    *Resolver
	last atomic.Pointer[unicastView]
}

type unicastView struct {
	Snapshot
	of *Snapshot
}

func (u *unicastOnly) begin(ctx context.Context, req *lookup.Request) *walk {
	w := u.r.begin(ctx, FromDNS, req)
	view := u.last.Load()
	if view == nil || view.of != w.Snapshot {
		c := *w.Policy
		c.NoMulticast, c.Allow, c.Search, c.SingleLabel = true, nil, nil, policy.SingleLabelUpstream
		view = &unicastView{*w.Snapshot, w.Snapshot}
		view.Policy = &c
		u.last.Store(view)
	}
	w.Snapshot = &view.Snapshot
	return w
}

func (u *unicastOnly) Cached(req lookup.Request) (lookup.Answer, bool) {
	return u.begin(context.Background(), &req).cached()
}

func (u *unicastOnly) Resolve(ctx context.Context, req lookup.Request) lookup.Answer {
	w := u.begin(ctx, &req)
	defer w.end()
	return w.run(question{}).Answer
}
