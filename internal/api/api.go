// Package api is what a front may ask of the daemon, in types of its own.
//
// A front translates one protocol into calls of these interfaces, and decides
// nothing. Package service implements them. The JSON keys are those of the control
// protocol and of the commands' output, so keys may be added, but none may change.
//
// A method that takes a send function calls it from one goroutine, until it is
// done, ctx ends, or send fails. Every ctx names its user with [WithCaller]. Who
// may call what is for the front to check, since each protocol has its own rules.
package api

import "context"

// Service is all that a front may ask. A front takes only the interfaces it uses.
type Service interface {
	Querier
	Browser
	Publisher
	Caches
	Monitor
	Admin
	Reporter
	Sleep
	SleepProxy
}

// Querier looks names up by the same path as the stub.
type Querier interface {
	Query(context.Context, QueryArgs) (QueryReply, error)
	// Trace is Query with the steps that the policy took.
	Trace(context.Context, TraceArgs) (TraceReply, error)
}

// Browser finds DNS-SD services.
type Browser interface {
	// Browse reports services as they come and go, within the caller's quota.
	Browse(ctx context.Context, args BrowseArgs, send func(BrowseUpdate) error) error
}

// Publisher offers DNS-SD services on the links.
type Publisher interface {
	// Publish offers a service until ctx ends, and reports each change of its name
	// or state.
	Publish(ctx context.Context, args PublishArgs, send func(PublishedName) error) error
}

// Caches reaches what was heard from the links and from upstream. Each method takes
// the names under its argument, but Reconfirm takes one name.
type Caches interface {
	// Cache lists the caches in batches. It shows what others have looked up.
	Cache(ctx context.Context, args NameArgs, send func(CacheReply) error) error
	Flush(context.Context, NameArgs) (FlushReply, error)
	// Reconfirm asks the links again for records (RFC 6762 section 10.4).
	Reconfirm(context.Context, ReconfirmArgs) (ReconfirmReply, error)
}

// Monitor shows what everyone looks up.
type Monitor interface {
	// Monitor sends batches of the lookups under a name. The first is empty, and says
	// that it has begun. send must not keep a batch, and should fail for a client
	// that has stopped reading: the stub's fast path is off meanwhile.
	Monitor(ctx context.Context, args NameArgs, send func(MonitorReply) error) error
}

// Admin changes how the daemon runs.
type Admin interface {
	// Reload reads the configuration again. On an error the old one stays in force.
	Reload(context.Context) (ReloadReply, error)
	SwitchLinks(context.Context, SwitchArgs) (SwitchReply, error)
}

// Reporter describes the daemon.
type Reporter interface {
	// Status holds no looked-up names, so any user may see it.
	Status(context.Context) (StatusReply, error)
}
