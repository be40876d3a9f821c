package daemon

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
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

// sighting is a lookup that waits for its monitor.
type sighting struct {
	resolve.Event
	at      time.Time
	answers int
}

func (c *commands) monitor(ctx context.Context, args control.NameArgs, send func(control.MonitorReply) error) error {
	defer c.monitors.Add(-1)
	if c.monitors.Add(1) > maxMonitors {
		return fmt.Errorf("%d monitors are running already", maxMonitors)
	}
	queueC := make(chan *sighting, monitorQueue)
	var dropped atomic.Uint64
	// Observers are told one at a time, so a queue with room keeps it.
	defer c.d.resolver.Observe(func(e resolve.Event) {
		switch {
		case !e.Request.Question.Name.Under(args.Name):
		case len(queueC) == cap(queueC):
			dropped.Add(1)
		default:
			queueC <- newSighting(e)
		}
	})()
	for reply := (control.MonitorReply{}); ; {
		// This fails for a client that has stopped reading, which gives the stub
		// its fast path back.
		if err := send(reply); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case s := <-queueC:
			reply.Lookups = append(reply.Lookups[:0], s.describe())
		}
		for len(queueC) > 0 && len(reply.Lookups) < monitorBatch {
			reply.Lookups = append(reply.Lookups, (<-queueC).describe())
		}
		reply.Dropped = dropped.Swap(0)
	}
}

// newSighting copies what it keeps, so that no queue holds on to large messages.
func newSighting(e resolve.Event) *sighting {
	s := &sighting{Event: e, at: time.Now(), answers: len(e.Answer.Answers)}
	kept, size := slices.Clone(e.Answer.Answers[:min(s.answers, monitorRecords)]), 0
	for i := range kept {
		if size += kept[i].Len(); size > monitorBytes {
			kept = slices.Delete(kept, i, len(kept))
			break
		}
		kept[i].Data = strings.Clone(kept[i].Data)
	}
	s.Answer.Answers, s.Answer.Authority, s.Answer.Additional = kept, nil, nil
	return s
}

func (s *sighting) describe() control.Lookup {
	l := control.Lookup{
		Time: s.at, Door: string(s.Frontend), Name: s.Request.Question.Name, Type: s.Request.Question.Type,
		Rcode: s.Answer.Rcode.String(), Answers: control.NewRecords(s.Answer.Answers), AnswerCount: s.answers,
		Source: s.Answer.Source, Cached: s.Answer.Cached, Rule: s.Decision.Rule, Route: s.Decision.Route,
		Millis: float64(s.Took.Microseconds()) / 1000,
	}
	if s.Request.Client.IsValid() {
		l.Client = wire.Printable(s.Request.Client.String())
	}
	if s.Answer.Server.IsValid() {
		l.Server = s.Answer.Server.String()
	}
	if e := s.Answer.Error; e != nil {
		l.Error = &wire.ExtendedError{Code: e.Code, Text: wire.Printable(e.Text)}
	}
	return l
}
