package bus

import (
	"context"
	"encoding/binary"
	"io"
	"sync"

	"dotlocal/internal/base/wake"
)

// maxBacklog is how many bytes may wait for the bus before senders wait too.
const maxBacklog = 256 << 10

// outbox is the one queue of messages to the bus. It gives them their serials.
type outbox struct {
	wakeC chan struct{}

	mu      sync.Mutex
	backlog []byte
	serial  uint32
	// roomC is closed when a full backlog is taken.
	roomC chan struct{}
}

func newOutbox() *outbox {
	return &outbox{wakeC: make(chan struct{}, 1), roomC: make(chan struct{})}
}

// full returns nil, or a channel that is closed once there is room.
func (o *outbox) full() <-chan struct{} {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.backlog) < maxBacklog {
		return nil
	}
	return o.roomC
}

// put queues a message once there is room.
func (o *outbox) put(ctx context.Context, frame []byte) error {
	for roomC := o.full(); roomC != nil; roomC = o.full() {
		select {
		case <-roomC:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	o.push(frame)
	return nil
}

// push queues a message at once, and returns its serial.
func (o *outbox) push(frame []byte) uint32 {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.serial = max(o.serial+1, 1) // 0 is no serial
	binary.LittleEndian.PutUint32(frame[serialOffset:], o.serial)
	o.backlog = append(o.backlog, frame...)
	wake.Send(o.wakeC)
	return o.serial
}

// drain writes what is queued, until ctx ends or w fails.
func (o *outbox) drain(ctx context.Context, w io.Writer) error {
	for {
		select {
		case <-o.wakeC:
		case <-ctx.Done():
			return ctx.Err()
		}
		o.mu.Lock()
		batch := o.backlog
		o.backlog = nil
		if len(batch) >= maxBacklog {
			close(o.roomC)
			o.roomC = make(chan struct{})
		}
		o.mu.Unlock()
		if _, err := w.Write(batch); err != nil {
			return err
		}
	}
}
