package dnssec

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/dns/wire"
)

// fetcher runs the fetches of one validation side by side, each once.
type fetcher struct {
	ctx    context.Context
	source Source
	// turn is not held while a reply is awaited.
	turn *turn

	mu      sync.Mutex
	fetches map[wire.Question]*fetch
	cancel  context.CancelFunc
	running sync.WaitGroup
}

type fetch struct {
	done  chan struct{}
	reply *wire.Message
	err   error
}

// start begins a fetch, unless it has begun. It returns nil past the bound.
func (f *fetcher) start(name wire.Name, t wire.Type) *fetch {
	q := wire.NewQuestion(name.Fold(), t)
	f.mu.Lock()
	defer f.mu.Unlock()
	if known := f.fetches[q]; known != nil || len(f.fetches) >= maxFetches {
		return known
	}
	if f.fetches == nil {
		f.fetches = map[wire.Question]*fetch{}
		f.ctx, f.cancel = context.WithCancel(f.ctx)
	}
	fe := &fetch{done: make(chan struct{})}
	f.fetches[q] = fe
	f.running.Go(func() {
		defer close(fe.done)
		if !guard.Run("key fetch", func() { f.run(fe, q) }) {
			fe.err = errors.New("internal error")
		}
	})
	return fe
}

func (f *fetcher) run(fe *fetch, q wire.Question) {
	fe.reply, fe.err = fetchUsable(f.ctx, f.source, q.Name, q.Type)
	if fe.err == nil && q.Type == wire.TypeDS && has(fe.reply.Answers, q.Name, wire.TypeDS) {
		f.start(q.Name, wire.TypeDNSKEY) // while the zones above are being checked
	}
}

// get waits for a reply.
func (f *fetcher) get(name wire.Name, t wire.Type) (*wire.Message, *fault) {
	wanted := rrset{name: name, rrtype: t}
	fe := f.start(name, t)
	if fe == nil {
		return nil, wanted.tooCostly(maxFetches, "queries for keys")
	}
	f.turn.yield()
	<-fe.done
	if fe.err == nil {
		return fe.reply, nil
	}
	code := wire.ErrorIndeterminate
	if t == wire.TypeDNSKEY {
		code = wire.ErrorDNSKEYMissing
	}
	return nil, wanted.fault(Unavailable, code, "cannot be fetched: %v", fe.err)
}

// stop ends the fetches that turned out not to be needed.
func (f *fetcher) stop() {
	if f.cancel != nil {
		f.cancel()
		f.running.Wait()
	}
}

func fetchUsable(ctx context.Context, source Source, name wire.Name, t wire.Type) (*wire.Message, error) {
	m, err := source.Fetch(ctx, name, t)
	if err == nil && !isAnswer(m) {
		return nil, fmt.Errorf("the server answered %v", m.Rcode)
	}
	return m, err
}

func isAnswer(m *wire.Message) bool { return m.Rcode == wire.NoError || m.Rcode == wire.NXDomain }
