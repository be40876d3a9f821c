// Package control is the socket between the command line and the daemon.
//
// A client sends one line of JSON, {"version":1,"command":NAME,"args":…}, and
// reads lines until one has "done" or "error". Each line before that has "data".
// Hanging up cancels the command.
package control

import (
	"encoding/json"
	"errors"
)

// SocketPath is open to every user; commands that need root check the peer.
const SocketPath = "/run/dotlocal/control.sock"

const version = 1

// Errors that decide a command's exit status.
var (
	ErrNoDaemon = errors.New("the daemon is not running")
	ErrDenied   = errors.New("permission denied: this command needs root")
)

// Command is a request that the daemon serves, with the types of its arguments
// and of its replies.
type Command[Args, Reply any] struct {
	Name string
	// Root marks a command that changes state or shows what others look up.
	Root bool
	// DaemonGroup opens such a command to a process whose primary group is the daemon's,
	// so that a service which needs it need not run as root.
	DaemonGroup bool
	// large lets a caller who may run it send more than maxRequest.
	large bool
}

// None is the type of absent arguments, and of an empty reply.
type None struct{}

type request struct {
	Version int             `json:"version"`
	Command string          `json:"command"`
	Args    json.RawMessage `json:"args"`
}

type response struct {
	Data   json.RawMessage `json:"data,omitempty"`
	Done   bool            `json:"done,omitempty"`
	Error  string          `json:"error,omitempty"`
	Denied bool            `json:"denied,omitempty"`
}
