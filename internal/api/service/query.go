package service

import (
	"context"
	"fmt"
	"slices"
	"time"

	"dotlocal/internal/api"
	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/resolve"
)

// lookupTimeout ends a lookup before its client gives up on the daemon.
const lookupTimeout = 25 * time.Second

// Query implements [api.Querier].
func (s *Service) Query(ctx context.Context, args api.QueryArgs) (api.QueryReply, error) {
	reply, _, err := s.lookUp(ctx, args)
	return reply, err
}

// lookUp looks a name up, and also returns the steps that it took.
func (s *Service) lookUp(ctx context.Context, args api.QueryArgs) (api.QueryReply, []resolve.Step, error) {
	if t := args.Type; t == wire.TypeOPT || t >= wire.TypeTSIG-1 && t < wire.TypeANY {
		return api.QueryReply{}, nil, fmt.Errorf("%s is not a type that can be looked up", t)
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	began := clock.Now()
	answer, links, steps := s.parts.Resolver.Trace(ctx, args.Name, args.Type)
	reply := api.QueryReply{
		Name: args.Name, Rcode: answer.Rcode.String(), Answers: []api.Record{},
		Found: slices.ContainsFunc(answer.Answers, func(r wire.Record) bool {
			return r.Type == args.Type || args.Type == wire.TypeANY || args.Type == 0 && r.Type.IsAddress()
		}),
		Source: answer.Source, Cached: answer.Cached, Error: answer.Error, DNSSEC: api.NewValidation(answer.Validation),
		Rule: steps[0].Decision.Rule, Reason: steps[0].Decision.Reason,
		Millis: float64(clock.Now().Sub(began).Round(time.Microsecond)) / float64(time.Millisecond),
	}
	if answer.Server.IsValid() {
		reply.Server = answer.Server.String()
	}
	for i, r := range answer.Answers {
		reply.Answers = append(reply.Answers, api.NewRecord(r, s.linkName(links[i])))
	}
	for _, r := range answer.Additional {
		reply.Additional = append(reply.Additional, api.NewRecord(r, ""))
	}
	return reply, steps, nil
}
