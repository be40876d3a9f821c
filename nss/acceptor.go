package nss

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/accept"
)

const (
	// acceptPause is the rest after running out of descriptors or memory.
	acceptPause = 50 * time.Millisecond
	// graceMillis is how long the accept loop itself waits for a request.
	graceMillis = 20
)

// acceptEach calls handle with each connection to ln until ctx ends, and closes
// ln. Given several processors it waits in the kernel, on a thread of its own:
// the runtime's poller would wake a second thread for every connection, and a
// cached lookup costs little but its wake-ups.
func acceptEach(ctx context.Context, ln net.Listener, handle func(socket)) error {
	defer ln.Close()
	listener, err := detach(ln)
	if err != nil {
		return err
	}
	if runtime.GOMAXPROCS(0) == 1 {
		return acceptPolled(ctx, listener, handle)
	}
	defer listener.close()

	var stop [2]int
	if err := unix.Pipe2(stop[:], unix.O_CLOEXEC); err != nil {
		return os.NewSyscallError("pipe", err)
	}
	defer unix.Close(stop[0])
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = unix.Close(stop[1]) })

	return acceptLoop(listener, stop[0], handle)
}

// acceptLoop runs until stop is readable. A client's connect often wakes it
// before that client has sent anything, so it holds the newest connection back
// until the request is there, another client comes, or graceMillis have passed.
func acceptLoop(listener socket, stop int, handle func(socket)) error {
	awaited := []unix.PollFd{
		{Fd: int32(listener), Events: unix.POLLIN},
		{Fd: int32(stop), Events: unix.POLLIN},
		{Fd: -1, Events: unix.POLLIN},
	}
	arrival, stopped, newest := &awaited[0], &awaited[1], &awaited[2]
	for timeout := -1; ; {
		_, err := unix.Poll(awaited, timeout)
		if newest.Fd >= 0 {
			handle(socket(newest.Fd))
			newest.Fd, timeout = -1, -1
		}
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return os.NewSyscallError("poll", err)
		case stopped.Revents != 0:
			return nil
		case arrival.Revents == 0:
			continue
		}
		if conn, err := listener.acceptOne(); err == nil {
			newest.Fd, timeout = int32(conn), graceMillis
		} else if !errors.Is(err, unix.EAGAIN) && !errors.Is(err, errShortage) {
			return err
		}
	}
}

// acceptPolled is for a single processor, which a wait in the kernel would keep
// from all other work for up to 10 ms. It closes listener.
func acceptPolled(ctx context.Context, listener socket, handle func(socket)) error {
	file := os.NewFile(uintptr(listener), "nss listener")
	defer file.Close()
	defer context.AfterFunc(ctx, func() { interrupt(file) })()
	raw, err := file.SyscallConn()
	for err == nil {
		var conn socket
		var acceptErr error
		err = raw.Read(func(uintptr) bool {
			conn, acceptErr = listener.acceptOne()
			return !errors.Is(acceptErr, unix.EAGAIN)
		})
		if errors.Is(acceptErr, errShortage) {
			continue
		}
		if err = cmp.Or(err, acceptErr); err == nil {
			conn.letClientSend()
			handle(conn)
		}
	}
	if ctx.Err() == nil {
		return err
	}
	return nil
}

var errShortage = errors.New("out of descriptors or memory")

// acceptOne gives EAGAIN when nobody is waiting, and errShortage after a pause.
func (s socket) acceptOne() (socket, error) {
	for {
		switch conn, errno := s.accept(); errno {
		case 0:
			return conn, nil
		case unix.EAGAIN:
			return 0, errno
		case unix.EINTR, unix.ECONNABORTED:
		case unix.EMFILE, unix.ENFILE, unix.ENOBUFS, unix.ENOMEM:
			time.Sleep(acceptPause)
			return 0, errShortage
		default:
			return 0, os.NewSyscallError("accept", errno)
		}
	}
}

// detach takes a listener's socket away from the runtime's poller.
func detach(ln net.Listener) (socket, error) {
	if own, ok := ln.(*pathListener); ok {
		ln = own.UnixListener // its Close is still to come, to remove the path
	}
	unixListener, ok := ln.(*net.UnixListener)
	if !ok || ln.Addr().Network() != "unix" {
		return 0, errors.New("not a Unix stream socket")
	}
	var dup int
	err := accept.Control(unixListener, func(fd int) (err error) {
		dup, err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		return err
	})
	if err != nil {
		return 0, fmt.Errorf("copy the socket: %w", err)
	}
	unixListener.SetUnlinkOnClose(false)
	_ = unixListener.Close()
	return socket(dup), nil
}
