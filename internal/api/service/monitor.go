package service

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/resolve"
)

const (
	maxMonitors = 8
	// monitorQueue is how far a monitor may fall behind before it loses lookups.
	monitorQueue = 512
	monitorBatch = 64
	// Of an answer a monitor gets the records that fit both bounds.
	monitorRecords, monitorBytes = 16, 2048
)

// queuedLookup is a lookup that waits for its monitor.
type queuedLookup struct {
	resolve.Event
	at      time.Time
	answers int
}

// Monitor implements [api.Monitor].
func (s *Service) Monitor(ctx context.Context, args api.NameArgs, send func(api.MonitorReply) error) error {
	defer s.monitors.Add(-1)
	if s.monitors.Add(1) > maxMonitors {
		return fmt.Errorf("%d monitors are running already", maxMonitors)
	}
	queueC := make(chan *queuedLookup, monitorQueue)
	var dropped atomic.Uint64
	// Observers are told one at a time, so a queue with room keeps it.
	defer s.parts.Resolver.Observe(func(e resolve.Event) {
		switch {
		case !e.Request.Question.Name.Under(args.Name):
		case len(queueC) == cap(queueC):
			dropped.Add(1)
		default:
			queueC <- newQueuedLookup(e)
		}
	})()
	for reply := (api.MonitorReply{}); ; {
		// This fails for a client that has stopped reading, which gives the stub
		// its fast path back.
		if err := send(reply); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case first := <-queueC:
			reply.Lookups = append(reply.Lookups[:0], first.describe())
		}
		for len(queueC) > 0 && len(reply.Lookups) < monitorBatch {
			reply.Lookups = append(reply.Lookups, (<-queueC).describe())
		}
		reply.Dropped = dropped.Swap(0)
	}
}

// newQueuedLookup copies what it keeps, so that no queue holds on to large messages.
func newQueuedLookup(e resolve.Event) *queuedLookup {
	q := &queuedLookup{Event: e, at: time.Now(), answers: len(e.Answer.Answers)}
	kept, size := slices.Clone(e.Answer.Answers[:min(q.answers, monitorRecords)]), 0
	for i := range kept {
		size += kept[i].Len()
		if size > monitorBytes {
			kept = slices.Delete(kept, i, len(kept))
			break
		}
		kept[i].Data = strings.Clone(kept[i].Data)
	}
	q.Answer.Answers, q.Answer.Authority, q.Answer.Additional = kept, nil, nil
	return q
}

func (q *queuedLookup) describe() api.Lookup {
	l := api.Lookup{
		Time: q.at, Frontend: string(q.Frontend), Name: q.Request.Question.Name, Type: q.Request.Question.Type,
		Rcode: q.Answer.Rcode.String(), Answers: api.NewRecords(q.Answer.Answers), AnswerCount: q.answers,
		Source: q.Answer.Source, Cached: q.Answer.Cached, Rule: q.Decision.Rule, Route: q.Decision.Route,
		Millis: float64(q.Took.Microseconds()) / 1000,
	}
	if q.Request.Client.IsValid() {
		l.Client = wire.Printable(q.Request.Client.String())
	}
	if q.Answer.Server.IsValid() {
		l.Server = q.Answer.Server.String()
	}
	if e := q.Answer.Error; e != nil {
		l.Error = &wire.ExtendedError{Code: e.Code, Text: wire.Printable(e.Text)}
	}
	return l
}
