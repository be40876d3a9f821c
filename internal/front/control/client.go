package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
	"unicode"
	"unicode/utf8"

	"dotlocal/internal/dns/wire"
)

// callTimeout outlasts the limit that the daemon sets on a lookup, so that only a stalled daemon meets it.
const callTimeout = 30 * time.Second

// maxReply is several times the status of a daemon at all of its limits.
const maxReply = 16 << 20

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
	conn, err := dial(ctx)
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

// dial follows no link: the directory is the daemon's, and the caller may be root.
func dial(ctx context.Context) (net.Conn, error) {
	errReplaced := fmt.Errorf("%w (%s is not a socket of its own)", ErrNoDaemon, SocketPath)
	if info, err := os.Lstat(SocketPath); err == nil && info.Mode().Type() != fs.ModeSocket {
		return nil, errReplaced
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", SocketPath)
	switch {
	case errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED):
		return nil, fmt.Errorf("%w (nothing serves %s)", ErrNoDaemon, SocketPath)
	case err != nil:
		return nil, err
	case conn.RemoteAddr().String() != SocketPath: // the name that the peer has bound
		_ = conn.Close()
		return nil, errReplaced
	}
	return conn, nil
}

func (c Command[Args, Reply]) exchange(conn net.Conn, args Args, each func(Reply) error) error {
	raw, err := json.Marshal(args)
	if err != nil {
		return err
	}
	// If the daemon has hung up early, its reason is there to be read.
	_ = json.NewEncoder(conn).Encode(request{version, c.Name, raw})
	lines := bufio.NewScanner(conn)
	lines.Buffer(nil, maxReply)
	for {
		if !lines.Scan() && errors.Is(lines.Err(), bufio.ErrTooLong) {
			return fmt.Errorf("the daemon's reply is longer than %d bytes", maxReply)
		}
		var r response
		switch err := json.Unmarshal(lines.Bytes(), &r); {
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
		if err := json.Unmarshal(withoutControls(r.Data), &reply); err != nil {
			return fmt.Errorf("unreadable reply; is the daemon another version? %w", err)
		}
		if err := each(reply); err != nil {
			return err
		}
	}
}

// withoutControls writes the control characters in the strings of valid JSON as
// \DDD. A sound daemon sends none, but a terminal must not depend on that.
func withoutControls(data []byte) []byte {
	const shortEscapes, meanings = "bfnrt", "\b\f\n\r\t"
	out := make([]byte, 0, len(data))
	for len(data) > 0 {
		r, size := utf8.DecodeRune(data)
		switch {
		case r < ' ':
			r = ' ' // between tokens
		case r != '\\':
		case data[1] == 'u':
			code, _ := strconv.ParseUint(string(data[2:6]), 16, 16)
			r, size = rune(code), 6
		default:
			size = 2
			if i := strings.IndexByte(shortEscapes, data[1]); i >= 0 {
				r = rune(meanings[i])
			}
		}
		if unicode.IsControl(r) {
			out = append(out, strings.ReplaceAll(wire.Printable(string(r)), `\`, `\\`)...)
		} else {
			out = append(out, data[:size]...)
		}
		data = data[size:]
	}
	return out
}
