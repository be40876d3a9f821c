package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"syscall"
	"time"
)

// callTimeout outlasts the slowest lookup, so that only a stalled daemon meets it.
const callTimeout = 30 * time.Second

// Call runs a command that has one reply.
func (c Command[Args, Reply]) Call(ctx context.Context, args Args) (reply Reply, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, callTimeout, errors.New("the daemon does not answer"))
	defer cancel()
	err = c.Stream(ctx, args, func(r Reply) error {
		reply = r
		return nil
	})
	return reply, err
}

// Stream runs a command and calls each with every reply, until the daemon is
// done, each fails, or ctx ends; then the error is ctx's cause.
func (c Command[Args, Reply]) Stream(ctx context.Context, args Args, each func(Reply) error) error {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", SocketPath)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) {
		return fmt.Errorf("%w (nothing serves %s)", ErrNoDaemon, SocketPath)
	}
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	err = c.exchange(conn, args, each)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

func (c Command[Args, Reply]) exchange(conn net.Conn, args Args, each func(Reply) error) error {
	raw, err := json.Marshal(args)
	if err != nil {
		return err
	}
	// If the daemon has hung up early, its reason is there to be read.
	_ = json.NewEncoder(conn).Encode(request{version, c.Name, raw})
	for lines := json.NewDecoder(conn); ; {
		var r response
		switch err := lines.Decode(&r); {
		case err != nil:
			return fmt.Errorf("%w: it hung up before it was done", ErrNoDaemon)
		case r.Denied:
			return ErrDenied
		case r.Error != "":
			return errors.New(r.Error)
		case r.Done:
			return nil
		}
		var reply Reply
		if err := json.Unmarshal(r.Data, &reply); err != nil {
			return fmt.Errorf("unreadable reply; is the daemon another version? %w", err)
		}
		if err := each(reply); err != nil {
			return err
		}
	}
}
