package control

import (
	"context"

	"dotlocal/internal/api"
)

// The commands, each of which stands for a method of [api.Service]. Those that
// stream end when the client hangs up.
var (
	Query     = Command[api.QueryArgs, api.QueryReply]{Name: "query"}
	Trace     = Command[api.TraceArgs, api.TraceReply]{Name: "trace"}
	Browse    = Command[api.BrowseArgs, api.BrowseUpdate]{Name: "browse"}
	Status    = Command[None, api.StatusReply]{Name: "status"}
	Publish   = Command[api.PublishArgs, api.PublishedName]{Name: "publish", Root: true}
	Cache     = Command[api.NameArgs, api.CacheReply]{Name: "cache", Root: true}
	Flush     = Command[api.NameArgs, api.FlushReply]{Name: "flush", Root: true}
	Reconfirm = Command[api.ReconfirmArgs, api.ReconfirmReply]{Name: "reconfirm", Root: true}
	Monitor   = Command[api.NameArgs, api.MonitorReply]{Name: "monitor", Root: true}
	Reload    = Command[None, api.ReloadReply]{Name: "reload", Root: true}
	Switch    = Command[api.SwitchArgs, api.SwitchReply]{Name: "mdns", Root: true}

	SleepRegister = Command[api.SleepRegisterArgs, api.SleepRegisterReply]{Name: "sleep-register", Root: true}
	SleepResume   = Command[None, None]{Name: "sleep-resume", Root: true}
)

// The commands of a sleep proxy.
var (
	SleepOffer   = Command[api.SleepOfferArgs, api.SleepEvent]{Name: "sleep-offer", Root: true, DaemonGroup: true}
	SleepHold    = Command[api.SleepHoldArgs, api.SleepHoldReply]{Name: "sleep-hold", Root: true, DaemonGroup: true, large: true}
	SleepRelease = Command[api.SleepReleaseArgs, None]{Name: "sleep-release", Root: true, DaemonGroup: true}
)

// NewServer returns a server of every command.
func NewServer(service api.Service) *Server {
	s := newServer()
	Query.handle(s, service.Query)
	Trace.handle(s, service.Trace)
	Browse.handleStream(s, service.Browse)
	Status.handle(s, withoutArgs(service.Status))
	Publish.handleStream(s, service.Publish)
	Cache.handleStream(s, service.Cache)
	Flush.handle(s, service.Flush)
	Reconfirm.handle(s, service.Reconfirm)
	Monitor.handleStream(s, service.Monitor)
	Reload.handle(s, withoutArgs(service.Reload))
	Switch.handle(s, service.SwitchLinks)
	SleepRegister.handle(s, service.RegisterSleep)
	SleepResume.handle(s, func(ctx context.Context, _ None) (None, error) { return None{}, service.Resume(ctx) })
	SleepOffer.handleStream(s, service.OfferSleepProxy)
	SleepHold.handle(s, service.HoldSleeper)
	SleepRelease.handle(s, func(ctx context.Context, args api.SleepReleaseArgs) (None, error) {
		return None{}, service.ReleaseSleeper(ctx, args)
	})
	return s
}

func withoutArgs[Reply any](run func(context.Context) (Reply, error)) func(context.Context, None) (Reply, error) {
	return func(ctx context.Context, _ None) (Reply, error) { return run(ctx) }
}
