package stub

import (
	"runtime"
	"sync"
	"time"

	"dotlocal/internal/base/pressure"
	"dotlocal/internal/dns/lookup"
)

const (
	// busyWorkers is the size from which reuse and batching pay. Below it, a lookup
	// leaves no goroutine or timer behind.
	busyWorkers = 8
	// maxIdleWorkers bounds the goroutines kept for reuse, and workerIdleTimeout how
	// long they are kept.
	maxIdleWorkers    = 128
	workerIdleTimeout = time.Second
)

// job is a UDP query that must wait, and the way back to its client.
type job struct {
	query *query
	to    peer
}

// workerPool runs the goroutines that wait for a UDP socket's answers. Under load
// it reuses them, since growing a new stack takes a tenth of a forwarded query's
// time, and gathers their replies into batches.
type workerPool struct {
	socket  *udpSocket
	running sync.WaitGroup

	mu     sync.Mutex
	size   int
	idle   []chan job
	timer  *time.Timer // set while it is to stop the idle workers
	closed bool

	outboxMu sync.Mutex
	outbox   *batch // nil, or a goroutine is about to send it
}

// submit hands j to a goroutine. Its query must be in the pending table.
func (p *workerPool) submit(j job) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if last := len(p.idle) - 1; last >= 0 {
		p.idle[last] <- j
		p.idle = p.idle[:last]
		return
	}
	p.size++
	p.running.Add(1)
	go p.work(j)
}

func (p *workerPool) work(j job) {
	defer p.running.Done()
	next := make(chan job, 1)
	for ; j.query != nil; j = <-next {
		p.finish(&j)
		if !p.park(next) {
			return
		}
	}
}

// park reports whether the caller is to wait on next. If not, it has left the pool.
func (p *workerPool) park(next chan job) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || p.size < busyWorkers || len(p.idle) >= pressure.Bound(maxIdleWorkers) {
		p.size--
		return false
	}
	p.idle = append(p.idle, next)
	if p.timer == nil {
		p.timer = time.AfterFunc(workerIdleTimeout, p.stopIdle)
	}
	return true
}

func (p *workerPool) stopIdle() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, next := range p.idle {
		close(next)
	}
	if p.timer != nil {
		p.timer.Stop()
	}
	p.size -= len(p.idle)
	p.idle, p.timer = nil, nil
}

// close returns when every job is done.
func (p *workerPool) close() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.stopIdle()
	p.running.Wait()
}

func (p *workerPool) busy() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.size-len(p.idle) >= busyWorkers
}

var outboxes = sync.Pool{New: func() any { return newBatch(false) }}

// finish waits for the answer and puts the reply in the outbox. The worker that
// opened the outbox sends it, after a turn for the others that are ready, unless
// one of them fills it first.
func (p *workerPool) finish(j *job) {
	answer := p.socket.server.await(j.query)
	opened, full := p.addReply(j, &answer)
	p.send(full)
	if opened {
		if p.busy() {
			runtime.Gosched()
		}
		p.send(p.takeOutbox())
	}
}

// addReply reports whether it opened the outbox, and takes one that is now full.
func (p *workerPool) addReply(j *job, answer *lookup.Answer) (opened bool, full *batch) {
	p.outboxMu.Lock()
	defer p.outboxMu.Unlock()
	opened = p.outbox == nil
	if opened {
		p.outbox = outboxes.Get().(*batch)
	}
	b, i := p.outbox, p.outbox.queued
	if reply := p.socket.server.lateReply(b.buffers[i][:0], j.query, answer); reply != nil {
		b.peers[i] = j.to
		b.queue(i, reply)
	}
	if b.queued == batchSize {
		full, p.outbox = b, nil
	}
	return opened, full
}

// takeOutbox returns nil if another worker has taken it.
func (p *workerPool) takeOutbox() *batch {
	p.outboxMu.Lock()
	defer p.outboxMu.Unlock()
	b := p.outbox
	p.outbox = nil
	return b
}

// send sends and recycles b, which may be nil.
func (p *workerPool) send(b *batch) {
	if b != nil {
		_ = p.socket.raw.Control(func(fd uintptr) { p.socket.send(fd, b) }) // open until the pool is closed
		outboxes.Put(b)
	}
}
