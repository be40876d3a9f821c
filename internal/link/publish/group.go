package publish

import (
	"sync"

	"dotlocal/internal/api/quota"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/link/responder"
)

// limits bound what clients publish. They count records, of which a plain service has
// four, and groups.
var limits = quota.Limits{
	PerUser:  quota.Cost{Count: 10 << 10, Bytes: 2 << 20},
	Root:     quota.Cost{Count: 12 << 10, Bytes: 3 << 20},
	Total:    quota.Cost{Count: 14 << 10, Bytes: 3 << 20},
	Reserved: quota.Cost{Count: 2 << 10, Bytes: 512 << 10},
	Modest:   quota.Cost{Count: 256, Bytes: 64 << 10},
	Yields:   true,
}

// Group is a client's group of records. It outlasts the responder being turned off.
type Group struct {
	*responder.Group
	release func()
}

// NewGroup returns an empty group, at the cost of the user uid. changed must neither
// block nor call the Publisher.
func (p *Publisher) NewGroup(uid uint32, owner string, changed func(dnssd.GroupState)) (*Group, error) {
	if !p.opts.Machine().Config.Bus.AvahiPublish {
		return nil, dnssd.ErrNotPermitted
	}
	account, cost := p.budget.Account(uid), quota.Cost{Count: 1}
	if !account.Take(cost) {
		return nil, dnssd.ErrQuota
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.groups++
	return &Group{
		Group: p.runLocked().driver.NewGroup(responder.GroupOptions{Owner: owner, Account: account, Changed: changed}),
		release: sync.OnceFunc(func() {
			account.Return(cost)
			p.mu.Lock()
			defer p.mu.Unlock()
			p.groups--
		}),
	}, nil
}

// Free says goodbye, and ends the group.
func (g *Group) Free() {
	g.Group.Free()
	g.release()
}
