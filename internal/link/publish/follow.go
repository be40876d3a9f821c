package publish

import (
	"log/slog"
	"maps"
	"slices"

	"dotlocal/internal/base/wake"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link"
	"dotlocal/internal/link/responder"
	"dotlocal/internal/state"
)

// follow logs what becomes of the names, stores them, and tells the resolver and
// the clients. It is apart from the driver, since a disk or a change may be slow.
func (p *Publisher) follow(r *responderRun, saved responder.Memory, changedC <-chan struct{}) {
	var last responder.Status
	for {
		select {
		case <-r.ctx.Done():
			p.shareNames()
			return
		case <-changedC:
		}
		status := r.driver.Status()
		p.shareNames()
		if !maps.Equal(status.Memory, saved) {
			saved = p.store(r, saved, status.Memory)
		}
		logNames(last, status)
		last = status
		p.mu.Lock()
		for _, pub := range r.published {
			wake.Send(pub.changedC)
		}
		p.mu.Unlock()
	}
}

// store returns what the file holds afterwards.
func (p *Publisher) store(r *responderRun, saved, memory responder.Memory) responder.Memory {
	err := responder.Save(p.opts.NamesPath, memory)
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil {
		r.storeFailed = ""
		return memory
	}
	if r.storeFailed == "" {
		slog.Warn("cannot store the new name; after a restart a conflict may give another", "error", err)
	}
	r.storeFailed = "cannot store the responder's new name: " + wire.Printable(err.Error())
	return saved
}

// shareNames makes the resolver answer for the names that are this machine's now.
func (p *Publisher) shareNames() {
	set := func(s *state.Machine) {
		s.LinkName, s.LinkAliases = wire.Name{}, nil
		for _, n := range p.names() {
			if n.Kind == responder.KindHost {
				s.LinkName = n.Name
			} else if n.Kind == responder.KindAlias && (n.State == link.StateEstablished || n.State == link.StateNoLink) {
				s.LinkAliases = append(s.LinkAliases, n.Name)
			}
		}
	}
	var want state.Machine
	set(&want)
	if have := p.opts.Machine(); have.LinkName != want.LinkName || !slices.Equal(have.LinkAliases, want.LinkAliases) {
		p.opts.Change(set)
	}
}

func logNames(before, now responder.Status) {
	if now.Other != "" && before.Other == "" {
		slog.Warn("another multicast DNS program runs on this machine; a host name that it answers for is left to it", "program", now.Other)
	}
	type identity struct {
		wanted           wire.Name
		origin, protocol string
	}
	known := make(map[identity]responder.Name, len(before.Names))
	for _, n := range before.Names {
		known[identity{n.Wanted, n.Origin, n.Protocol}] = n
	}
	for _, n := range now.Names {
		old := known[identity{n.Wanted, n.Origin, n.Protocol}]
		if n.Renames > old.Renames {
			slog.Warn("name conflict; renamed", "wanted", n.Wanted.Short(), "name", n.Name.Short())
		}
		if n.Yielded != 0 && n.Yielded != old.Yielded {
			slog.Info("leaving one address type to the other responder on this machine", "name", n.Name.Short(), "type", n.Yielded)
		}
		if n.State == old.State && n.Name == old.Name {
			continue
		}
		switch n.State {
		case link.StateEstablished:
			slog.Info("answering", string(n.Kind), n.Name.Short())
		case link.StateTaken:
			slog.Warn("name conflict; not answering until the name is free", "name", n.Name.Short())
		case link.StateYielded:
			slog.Info("leaving a name to the other responder on this machine", "name", n.Name.Short())
		}
	}
}
