// Package accept opens listening sockets, accepts their connections, and says who
// is at the other end.
package accept

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"
)

// pause follows a failed accept, such as one for lack of descriptors.
const pause = 100 * time.Millisecond

// Loop calls handle with each connection to ln, one at a time, until ln is closed.
// It closes ln when ctx ends. No other error stops it. handle owns the connection.
func Loop(ctx context.Context, ln net.Listener, handle func(net.Conn)) {
	defer context.AfterFunc(ctx, func() { _ = ln.Close() })()
	for {
		conn, err := ln.Accept()
		switch {
		case err == nil:
			handle(conn)
		case errors.Is(err, net.ErrClosed):
			return
		default:
			time.Sleep(pause)
		}
	}
}

// Limit bounds the connections that are served at once, on one listener or on
// several together. Its capacity is the bound.
type Limit chan struct{}

// Serve is Loop with a goroutine for each connection, which it awaits. It closes a
// connection when serve returns or ctx ends, and at once if limit is reached.
func Serve(ctx context.Context, ln net.Listener, limit Limit, serve func(net.Conn)) {
	var conns sync.WaitGroup
	defer conns.Wait()
	Loop(ctx, ln, func(conn net.Conn) {
		select {
		case limit <- struct{}{}:
		default:
			_ = conn.Close()
			return
		}
		conns.Go(func() {
			defer func() { <-limit }()
			defer conn.Close()
			defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
			serve(conn)
		})
	})
}
