package api

import (
	"context"
	"math"
)

// UnknownUID is the caller that no front has named. No user has this ID, so all
// such callers share one ordinary user's quota.
const UnknownUID = math.MaxUint32

type callerKey struct{}

// WithCaller returns a context for the requests of the user uid.
func WithCaller(ctx context.Context, uid uint32) context.Context {
	return context.WithValue(ctx, callerKey{}, uid)
}

// Caller returns the user whose request ctx belongs to, or [UnknownUID].
func Caller(ctx context.Context) uint32 {
	if uid, ok := ctx.Value(callerKey{}).(uint32); ok {
		return uid
	}
	return UnknownUID
}
