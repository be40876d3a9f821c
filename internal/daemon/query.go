package daemon

import (
	"context"
	"fmt"
	"slices"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
	"dotlocal/internal/resolve"
)

// lookupTimeout ends a lookup of a command before the command gives up on the daemon.
const lookupTimeout = 25 * time.Second

func (d *daemon) query(ctx context.Context, args control.QueryArgs) (control.QueryReply, error) {
	reply, _, err := d.trace(ctx, args)
	return reply, err
}

// trace looks a name up, and also returns the steps that it took.
func (d *daemon) trace(ctx context.Context, args control.QueryArgs) (control.QueryReply, []resolve.Step, error) {
	if t := args.Type; t == wire.TypeOPT || t >= wire.TypeTSIG-1 && t < wire.TypeANY {
		return control.QueryReply{}, nil, fmt.Errorf("%s is not a type that can be looked up", t)
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	began := clock.Now()
	answer, links, steps := d.resolver.Trace(ctx, args.Name, args.Type)
	reply := control.QueryReply{
		Name: args.Name, Rcode: answer.Rcode.String(), Answers: []control.Record{},
		Found: slices.ContainsFunc(answer.Answers, func(r wire.Record) bool {
			return r.Type == args.Type || args.Type == wire.TypeANY || args.Type == 0 && r.Type.IsAddress()
		}),
		Source: answer.Source, Cached: answer.Cached, Error: answer.Error,
		Rule: steps[0].Decision.Rule, Reason: steps[0].Decision.Reason,
		Millis: float64(clock.Now().Sub(began).Round(time.Microsecond)) / float64(time.Millisecond),
	}
	if answer.Server.IsValid() {
		reply.Server = answer.Server.String()
	}
	for i, r := range answer.Answers {
		reply.Answers = append(reply.Answers, control.NewRecord(r, d.linkName(links[i])))
	}
	for _, r := range answer.Additional {
		reply.Additional = append(reply.Additional, control.NewRecord(r, ""))
	}
	return reply, steps, nil
}

// linkName returns the name of the interface with an index, or "".
func (d *daemon) linkName(index int) string {
	for _, i := range d.machine.Load().Interfaces {
		if i.Index == index {
			return i.Name
		}
	}
	return ""
}
