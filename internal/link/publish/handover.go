package publish

import (
	"log/slog"
	"path/filepath"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/responder"
)

// handoversPath is where what sleep proxies were given is stored.
func (p *Publisher) handoversPath() string {
	return filepath.Join(filepath.Dir(p.opts.NamesPath), "sleep.json")
}

// CheckOn says what to turn on, unless the responder is on.
func (p *Publisher) CheckOn() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.checkOnLocked()
}

// HandOver returns what to register with a sleep proxy on a link, and stores it for a
// daemon that starts while the proxy still answers.
func (p *Publisher) HandOver(link string, mac inet.MAC) (sleep.Owner, []wire.Record, error) {
	d := p.driver.Load()
	if d == nil {
		return sleep.Owner{}, nil, responder.ErrStopped
	}
	p.storing.Lock()
	defer p.storing.Unlock()
	h, err := d.HandOver(link, mac)
	if err != nil {
		return sleep.Owner{}, nil, err
	}
	if err := responder.SaveHandover(p.handoversPath(), h); err != nil {
		slog.Warn("cannot store the registration; after a restart the sleep proxy may pass for a conflict", "error", err)
	}
	return h.Owner, h.Records, nil
}

// TakeBack tells a link's proxies to drop what they got of a registration that failed.
func (p *Publisher) TakeBack(link string) {
	if d := p.driver.Load(); d != nil {
		d.TakeBack(link)
	}
}

// Wake tells the proxies that this machine is back.
func (p *Publisher) Wake() {
	if d := p.driver.Load(); d != nil {
		d.Wake()
	}
}
