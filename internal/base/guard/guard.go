// Package guard keeps a panic in one request from ending the process.
package guard

import (
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync/atomic"
)

// maxLogged keeps a packet that can be sent again and again from filling the log.
const maxLogged = 20

var panics atomic.Uint64

// Recover logs and counts a panic, and lets the function that deferred it
// return. where names the kind of request.
func Recover(where string) {
	if v := recover(); v != nil {
		report(where, v)
	}
}

// Run calls f and reports whether it returned without a panic.
func Run(where string, f func()) (ok bool) {
	defer Recover(where)
	f()
	return true
}

func report(where string, v any) {
	if panics.Add(1) <= maxLogged {
		slog.Error("panic in a request", "where", where, "panic", fmt.Sprint(v), "stack", string(debug.Stack()))
	}
}

// Panics returns how many panics were recovered.
func Panics() uint64 { return panics.Load() }
