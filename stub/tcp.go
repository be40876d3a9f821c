package stub

import (
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/accept"
	"dotlocal/internal/base/pressure"
)

const (
	// maxConns bounds a server's TCP connections. Clients use TCP for the rare
	// large answer, and for a moment.
	maxConns = 256
	// maxBacklog bounds the replies that all clients together have yet to read.
	maxBacklog = 4 << 20
	// sendBuffer bounds what the kernel holds for one that does not read.
	sendBuffer = 64 << 10
	// acceptPause is the wait for a shortage of descriptors or memory to pass.
	acceptPause = 50 * time.Millisecond
)

// tcpSocket accepts connections.
type tcpSocket struct {
	server    *Server
	listener  *net.TCPListener
	ownership ownership
	stopping  chan struct{}
	stopped   chan struct{}
}

func newTCPSocket(s *Server, l *net.TCPListener, t ownership) *tcpSocket {
	_ = setOption(l, unix.SOL_SOCKET, unix.SO_SNDBUF, sendBuffer) // connections inherit it
	return &tcpSocket{server: s, listener: l, ownership: t, stopping: make(chan struct{}), stopped: make(chan struct{})}
}

func (t *tcpSocket) serve() {
	defer close(t.stopped)
	for {
		c, err := t.listener.AcceptTCP()
		if err == nil {
			t.admit(c)
			continue
		}
		select {
		case <-t.stopping:
			if t.ownership == owned {
				t.acceptQueued()
			}
			_ = t.listener.Close()
			t.server.conns.drain(t)
			return
		case <-time.After(acceptPause):
		}
	}
}

// stop closes the listening socket, and tells its connections to finish.
func (t *tcpSocket) stop() {
	close(t.stopping)
	_ = t.listener.SetDeadline(longAgo)
	<-t.stopped
}

// acceptQueued takes the connections that closing the socket would reset.
func (t *tcpSocket) acceptQueued() {
	_ = accept.Control(t.listener, func(listener int) error {
		for range maxConns {
			fd, _, err := unix.Accept4(listener, unix.SOCK_CLOEXEC)
			if err != nil {
				return err
			}
			f := os.NewFile(uintptr(fd), "")
			if c, err := net.FileConn(f); err == nil {
				t.admit(c.(*net.TCPConn))
			}
			_ = f.Close()
		}
		return nil
	})
}

func (t *tcpSocket) admit(socket *net.TCPConn) {
	if c := newConn(t, socket); t.server.conns.add(c) {
		t.server.running.Go(c.serve)
	} else {
		_ = socket.Close()
	}
}

// connTable bounds the connections and the memory that they hold.
type connTable struct {
	idleTimeout, writeTimeout time.Duration

	ticks   atomic.Uint64 // orders the connections' activity
	backlog atomic.Int64
	evicted atomic.Uint64

	mu    sync.Mutex
	conns map[*conn]struct{}
}

// add takes c in, and when the table is full closes the connection that will be
// missed least. A client that is not allowed displaces nobody.
func (t *connTable) add(c *conn) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for pressure.Full(len(t.conns), maxConns) {
		if c.denied {
			return false
		}
		t.evictLocked((*conn).lessNeeded)
	}
	if t.conns == nil {
		t.conns = map[*conn]struct{}{}
	}
	t.conns[c] = struct{}{}
	return true
}

// shed closes the connection that has the most left to read.
func (t *connTable) shed() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.backlog.Load() > maxBacklog {
		t.evictLocked(func(a, b *conn) bool { return a.backlog.Load() > b.backlog.Load() })
	}
}

func (t *connTable) evictLocked(before func(a, b *conn) bool) {
	var victim *conn
	for c := range t.conns {
		if victim == nil || before(c, victim) {
			victim = c
		}
	}
	if victim != nil {
		delete(t.conns, victim)
		t.evicted.Add(1)
		victim.abort()
	}
}

func (t *connTable) remove(c *conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.conns, c)
}

func (t *connTable) drain(from *tcpSocket) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for c := range t.conns {
		if c.from == from {
			c.drain()
		}
	}
}

func (t *connTable) closeAll() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for c := range t.conns {
		c.abort()
	}
}

func (t *connTable) len() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.conns)
}
