package sleepproxy

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"sync"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/base/wake"
)

const (
	// The pause before an offer is made again doubles from the one to the other.
	firstRetry, lastRetry = 100 * time.Millisecond, 2 * time.Second
	// tellInterval lets the messages of one registration lead to few calls.
	tellInterval = 20 * time.Millisecond
	// callTimeout ends the wait for a responder that has hung.
	callTimeout = 30 * time.Second
)

// keepOffering keeps the responder up to date, through its restarts, until ctx ends.
// Meanwhile the sleepers' addresses are answered for all the same.
func (p *proxy) keepOffering(ctx context.Context, responder Responder, port uint16) error {
	var logged string
	for pause := firstRetry; ; pause = min(2*pause, lastRetry) {
		start := time.Now()
		err := p.offer(ctx, responder, port)
		if time.Since(start) > lastRetry {
			pause, logged = firstRetry, ""
		}
		if errors.Is(err, fs.ErrPermission) {
			return err
		}
		if ctx.Err() == nil && err.Error() != logged {
			logged = err.Error()
			slog.Warn("cannot offer the service; trying on", "error", err)
		}
		if !pauseFor(ctx, pause) {
			return nil
		}
	}
}

// offer returns why the offer has ended.
func (p *proxy) offer(ctx context.Context, responder Responder, port uint16) error {
	ctx, cancel := context.WithCancelCause(ctx)
	var teller sync.WaitGroup
	teller.Go(func() { cancel(p.keepTelling(ctx, responder)) })
	cancel(responder.Offer(ctx, port, p))
	teller.Wait()
	p.loop.Locked(func() { p.pending = nil })
	return context.Cause(ctx)
}

// Accepted implements Listener.
func (p *proxy) Accepted() {
	p.loop.Locked(func() {
		p.pending = map[inet.MAC]bool{}
		for mac := range p.machine.sleepers {
			p.pending[mac] = false
		}
		slog.Info("offering the service", "link", p.machine.link.Name, "sleepers", len(p.pending))
	})
	wake.Send(p.changedC)
}

func (p *proxy) keepTelling(ctx context.Context, responder Responder) error {
	for pauseFor(ctx, tellInterval) {
		select {
		case <-ctx.Done():
		case <-p.changedC:
			if err := p.tell(ctx, responder); err != nil {
				return err
			}
		}
	}
	return nil
}

// tell passes on what is pending. Releases go first, as they may free a name.
func (p *proxy) tell(ctx context.Context, responder Responder) error {
	var released []change
	var held []Sleeper
	p.loop.Do(func(now time.Time) {
		for mac, goodbye := range p.pending {
			if s, ok := p.machine.describe(now, mac); ok {
				held = append(held, s)
			} else {
				released = append(released, change{mac, goodbye})
			}
		}
		clear(p.pending)
	})
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	for _, c := range released {
		if err := responder.Release(ctx, c.mac, c.goodbye); err != nil {
			return err
		}
	}
	for _, s := range held {
		refused, err := responder.Hold(ctx, s)
		if err != nil {
			return err
		}
		if len(refused) > 0 {
			p.loop.Do(func(now time.Time) { p.machine.namesRefused(now, s.MAC, refused) })
		}
	}
	return nil
}

// pauseFor reports whether d has passed before ctx has ended.
func pauseFor(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
