package service

import (
	"context"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/discovery"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/finder"
	"dotlocal/policy"
)

// Finding is a Service that is an [api.Finder] too. Only a front that needs one makes one.
type Finding struct {
	*Service
	finder *finder.Finder
}

// NewFinding returns s with a finder of its own.
func (s *Service) NewFinding() *Finding {
	return &Finding{s, finder.New(finder.Sources{
		Links: s.parts.Links, Resolver: s.parts.Resolver,
		Policy: func() *policy.Config { return s.parts.Resolver.Snapshot().Policy },
		Loopback: func(name wire.Name, t wire.Type, report func(wire.Record, int, bool)) func() {
			return s.WatchLoopback(name, t, func(e api.LoopbackEvent) { report(e.Record, e.Link, e.Removed) })
		},
	})}
}

// FindRecords implements [api.Finder].
func (f *Finding) FindRecords(ctx context.Context, q discovery.Query, report func(discovery.Event)) (stop func(), err error) {
	return f.finder.Browse(api.Caller(ctx), q, report)
}

// FindTarget implements [api.Finder].
func (f *Finding) FindTarget(ctx context.Context, t discovery.Target, report func(discovery.Result)) (stop func(), err error) {
	return f.finder.Resolve(api.Caller(ctx), t, report)
}

// SearchDomains implements [api.Finder].
func (f *Finding) SearchDomains() []wire.Name { return f.finder.SearchDomains() }

// PolicyChanged is for after each change of the state in force. It does not block.
func (f *Finding) PolicyChanged() { f.finder.PolicyChanged() }
