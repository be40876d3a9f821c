package publish

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/link/responder"
)

// maxPublished bounds the calls of Publish, each of which has all claims derived anew.
const maxPublished = 128

// publication is a service that a client holds.
type publication struct {
	service  dnssd.Service
	changedC chan struct{}
	// stoppedC is closed when the responder is turned off.
	stoppedC chan struct{}
}

// Publish holds a service until ctx ends, at the cost of the user uid, and sends each
// change of its name or state.
func (p *Publisher) Publish(ctx context.Context, uid uint32, service dnssd.Service, send func(responder.Name) error) error {
	if err := service.Check(); err != nil {
		return err
	}
	name, _ := service.InDomain(service.Type).Child(service.Instance)
	account, cost := p.budget.Account(uid), responder.EntryCost(service.Entries(name)...)
	if !account.Take(cost) {
		return dnssd.ErrQuota
	}
	defer account.Return(cost)
	pub := &publication{service: service, changedC: make(chan struct{}, 1), stoppedC: make(chan struct{})}
	r, err := p.hold(pub)
	if err != nil {
		return err
	}
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		r.published = slices.DeleteFunc(r.published, func(o *publication) bool { return o == pub })
		r.configure()
	}()
	var last responder.Name
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-pub.stoppedC:
			return responder.ErrStopped
		case <-pub.changedC:
		}
		for _, n := range r.driver.Status().Names {
			if n.Origin == pub.service.Origin && n != last {
				last = n
				if send(n) != nil {
					return errors.New("the client does not read")
				}
			}
		}
	}
}

func (p *Publisher) checkOnLocked() error {
	if p.run.isOn() {
		return nil
	}
	file := p.opts.Machine().Config.FileFor("responder.enabled")
	return fmt.Errorf("the responder is off; set enabled = true under [responder] in %s, then run: sudo dotlocal reload", file)
}

func (p *Publisher) hold(pub *publication) (*responderRun, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.checkOnLocked(); err != nil {
		return nil, err
	}
	r := p.run
	if len(r.published) >= maxPublished {
		return nil, fmt.Errorf("%d services are published already, which is the limit", maxPublished)
	}
	r.publishSeq++
	pub.service.Origin, pub.service.Transient = fmt.Sprintf("dotlocal publish #%d", r.publishSeq), true
	r.published = append(r.published, pub)
	r.configure()
	return r, nil
}
