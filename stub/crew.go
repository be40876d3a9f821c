package stub

import (
	"runtime"
	"sync"
	"time"
)

const (
	// busyCrew is the size from which reuse and batching pay. Below it, a lookup
	// leaves no goroutine or timer behind.
	busyCrew = 8
	// maxResting bounds the goroutines kept for reuse, and restTime their stay.
	maxResting = 128
	restTime   = time.Second
)

// errand is a UDP query that must wait, and the way back to its client.
type errand struct {
	query *query
	to    peer
}

// crew runs the goroutines that wait for a UDP socket's answers. Under load it
// reuses them, since growing a new stack takes a tenth of a forwarded query's
// time, and gathers their replies into batches.
type crew struct {
	socket  *udpSocket
	running sync.WaitGroup

	mu      sync.Mutex
	size    int
	resting []chan errand
	timer   *time.Timer // set while it is to dismiss the resting
	closed  bool

	outboxMu sync.Mutex
	outbox   *batch // nil, or a goroutine is about to send it
}

// assign hands e to a goroutine. Its query must have entered the waiting room.
func (c *crew) assign(e errand) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if last := len(c.resting) - 1; last >= 0 {
		c.resting[last] <- e
		c.resting = c.resting[:last]
		return
	}
	c.size++
	c.running.Add(1)
	go c.work(e)
}

func (c *crew) work(e errand) {
	defer c.running.Done()
	next := make(chan errand, 1)
	for ; e.query != nil; e = <-next {
		c.finish(&e)
		if !c.rest(next) {
			return
		}
	}
}

// rest reports whether the caller is to wait on next. If not, it has left the crew.
func (c *crew) rest(next chan errand) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed || c.size < busyCrew || len(c.resting) == maxResting {
		c.size--
		return false
	}
	c.resting = append(c.resting, next)
	if c.timer == nil {
		c.timer = time.AfterFunc(restTime, c.dismiss)
	}
	return true
}

func (c *crew) dismiss() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, next := range c.resting {
		close(next)
	}
	if c.timer != nil {
		c.timer.Stop()
	}
	c.size -= len(c.resting)
	c.resting, c.timer = nil, nil
}

// close returns when every errand is done.
func (c *crew) close() {
	c.mu.Lock()
	c.closed = true
	c.mu.Unlock()
	c.dismiss()
	c.running.Wait()
}

func (c *crew) busy() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.size-len(c.resting) >= busyCrew
}

var outboxes = sync.Pool{New: func() any { return newBatch(false) }}

// finish waits for the answer and puts the reply in the outbox. The first to do
// so sends it, after a turn for the others that are ready.
func (c *crew) finish(e *errand) {
	s := c.socket.server
	answer := s.await(e.query)

	c.outboxMu.Lock()
	first := c.outbox == nil
	if first {
		c.outbox = outboxes.Get().(*batch)
	}
	b, i := c.outbox, c.outbox.queued
	if reply := s.lateReply(b.buffers[i][:0], e.query, &answer); reply != nil {
		b.peers[i] = e.to
		b.queue(i, reply)
	}
	if first && c.busy() {
		c.outboxMu.Unlock()
		runtime.Gosched()
		c.outboxMu.Lock()
	} else if !first && b.queued < batchSize {
		c.outboxMu.Unlock()
		return
	}
	b, c.outbox = c.outbox, nil
	c.outboxMu.Unlock()

	if b != nil {
		_ = c.socket.raw.Control(func(fd uintptr) { c.socket.send(fd, b) }) // open until the crew is done
		outboxes.Put(b)
	}
}
