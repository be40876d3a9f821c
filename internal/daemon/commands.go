package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"dotlocal/internal/diag/explain"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/state"
	"dotlocal/internal/upstream"
)

const (
	// cacheBatch keeps each reply of a dump small.
	cacheBatch = 256
	// doubtTTL is the most that a record in doubt has left (RFC 6762 section 10.4).
	doubtTTL    = 10
	verdictWait = (doubtTTL + 1) * time.Second
	verdictPoll = 100 * time.Millisecond
)

// commands is the part that serves the operator's commands.
type commands struct {
	d        *daemon
	monitors atomic.Int32
	// dumping lets only one copy of the caches exist at a time.
	dumping sync.Mutex
}

func newCommands(d *daemon) part {
	c := &commands{d: d}
	control.Status.Handle(d.control, d.status)
	control.Reload.Handle(d.control, c.reload)
	control.Flush.Handle(d.control, c.flush)
	control.Reconfirm.Handle(d.control, c.reconfirm)
	control.Switch.Handle(d.control, c.switchLinks)
	control.Trace.Handle(d.control, c.trace)
	control.Cache.HandleStream(d.control, c.cache)
	control.Monitor.HandleStream(d.control, c.monitor)
	return c
}

func (*commands) apply(*state.Machine) error { return nil }

func (*commands) close() {}

func (c *commands) reload(context.Context, control.None) (control.ReloadReply, error) {
	if err := c.d.reload(); err != nil {
		return control.ReloadReply{}, fmt.Errorf("%w\nthe old configuration stays in force", err)
	}
	c.d.changing.Lock()
	defer c.d.changing.Unlock()
	return control.ReloadReply{ConfigFiles: control.List(c.d.machine.Load().Config.Files), Warnings: c.d.warningsLocked()}, nil
}

func (c *commands) trace(ctx context.Context, args control.TraceArgs) (control.TraceReply, error) {
	return explain.Tracer{State: c.d.machine.Load(), Plan: c.d.plan.Load(), Lookup: c.d.trace, Hosts: c.d.resolver}.Trace(ctx, args)
}

// onLink returns the name under which the link's cache holds name.
func (c *commands) onLink(name wire.Name) wire.Name {
	return c.d.plan.Load().Policy.Decide(name, wire.TypeANY).Name
}

func (c *commands) flush(_ context.Context, args control.NameArgs) (control.FlushReply, error) {
	reply := control.FlushReply{LinkRecords: c.d.multicast.Flush(c.onLink(args.Name))}
	if args.Name.IsRoot() {
		reply.UpstreamAnswers = c.d.forwarder.Flush()
		c.d.resolver.ForgetFailures()
	} else {
		reply.UpstreamAnswers = c.d.forwarder.FlushName(args.Name)
	}
	return reply, nil
}

func (c *commands) cache(_ context.Context, args control.NameArgs, send func(control.CacheReply) error) error {
	c.dumping.Lock()
	defer c.dumping.Unlock()
	link := slices.DeleteFunc(c.d.multicast.Dump(), func(f mdns.Found) bool { return !f.Name.Under(args.Name) })
	for batch := range slices.Chunk(link, cacheBatch) {
		var reply control.CacheReply
		for _, f := range batch {
			reply.Link = append(reply.Link, control.NewRecord(f.Record, c.d.linkName(f.Link)))
		}
		if err := send(reply); err != nil {
			return err
		}
	}
	upstream := slices.DeleteFunc(c.d.forwarder.Dump(), func(e upstream.CacheEntry) bool { return !e.Name.Under(args.Name) })
	for batch := range slices.Chunk(upstream, cacheBatch) {
		var reply control.CacheReply
		for _, e := range batch {
			reply.Upstream = append(reply.Upstream, control.CachedAnswer{
				Name: e.Name, Type: e.Type, DNSSECOK: e.DNSSECOK, CheckingDisabled: e.CheckingDisabled,
				Rcode: e.Rcode, Server: e.Server, TTL: e.TTL, Stale: e.Stale, Answers: control.NewRecords(e.Answers),
			})
		}
		if err := send(reply); err != nil {
			return err
		}
	}
	return nil
}

func (c *commands) reconfirm(ctx context.Context, args control.ReconfirmArgs) (control.ReconfirmReply, error) {
	name, t := c.onLink(args.Name), cmp.Or(args.Type, wire.TypeANY)
	reply := control.ReconfirmReply{Name: args.Name, Records: []control.Reconfirmed{}}
	doubted := c.d.multicast.Peek(name, t, mdns.AllLinks)
	for _, f := range doubted {
		reply.Records = append(reply.Records, control.Reconfirmed{Record: control.NewRecord(f.Record, c.d.linkName(f.Link)), Verdict: control.Pending})
	}
	c.d.multicast.Reconfirm(mdns.Dispute{Name: name, Type: t, Link: mdns.AllLinks})

	// A record was heard again if its TTL goes up, or if it outlives the doubt.
	identity := func(f mdns.Found) mdns.Found {
		return mdns.Found{Record: wire.Record{Type: f.Type, Data: f.FoldedData()}, Link: f.Link}
	}
	least := slices.Repeat([]uint32{doubtTTL}, len(doubted))
	for began, pending := time.Now(), len(doubted); args.Wait && pending > 0; {
		left := map[mdns.Found]uint32{}
		outlived := time.Since(began) > verdictWait
		for _, f := range c.d.multicast.Peek(name, t, mdns.AllLinks) {
			left[identity(f)] = f.TTL
		}
		for i, f := range doubted {
			r := &reply.Records[i]
			switch ttl, cached := left[identity(f)]; {
			case r.Verdict != control.Pending:
			case !cached:
				r.Verdict, r.TTL, pending = control.Dropped, 0, pending-1
			case ttl > least[i] || outlived:
				r.Verdict, r.TTL, pending = control.Confirmed, ttl, pending-1
			default:
				least[i] = ttl
			}
		}
		select {
		case <-ctx.Done():
			return reply, ctx.Err()
		case <-time.After(verdictPoll):
		}
	}
	return reply, nil
}

func (c *commands) switchLinks(_ context.Context, args control.SwitchArgs) (control.SwitchReply, error) {
	if err := checkSwitch(c.d.machine.Load(), args); err != nil {
		return control.SwitchReply{}, err
	}
	c.d.change(func(s *state.Machine) {
		s.Switches = s.Switches.With(args.Link, args.On)
		if args.Reset {
			delete(s.Switches, args.Link)
		}
	})
	reply := control.SwitchReply{Links: []string{}, Unused: c.d.unusedLinks(c.d.machine.Load())}
	for _, i := range c.d.multicast.Links() {
		reply.Links = append(reply.Links, wire.Printable(i.Name))
	}
	slog.Info("multicast DNS was switched", "links", reply.Links)
	return reply, nil
}

// checkSwitch refuses an unknown link, so that a slip does not leave the real one on.
func checkSwitch(machine *state.Machine, args control.SwitchArgs) error {
	_, switched := machine.Switches[args.Link]
	names := map[string]bool{}
	for _, i := range machine.Interfaces {
		names[wire.Printable(i.Name)] = true
	}
	switch at := slices.IndexFunc(machine.Interfaces, func(i netlink.Interface) bool { return i.Name == args.Link }); {
	case args.Link == state.AllLinks || switched:
	case at < 0:
		return fmt.Errorf("there is no link %q; this machine has %s", args.Link, strings.Join(slices.Sorted(maps.Keys(names)), ", "))
	case machine.Interfaces[at].Loopback:
		return errors.New("multicast DNS never runs on the loopback interface")
	}
	return nil
}
