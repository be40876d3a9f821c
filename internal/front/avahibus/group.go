package avahibus

import (
	"errors"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/front/bus"
)

// maxAdditions is Avahi's limit on the Add calls of one group.
const maxAdditions = 32

// group is an EntryGroup.
type group struct {
	api.Group
	states    stateQueue
	additions int
}

func (s *server) newGroupKind() *kind {
	const (
		where   = "i interface, i protocol, u flags, "
		service = where + "s name, s type, s domain, "
	)
	change := func(name string, in bus.Args, apply func(*group, *bus.Call) error) bus.Method {
		return bus.Method{Name: name, In: in, Handle: ownerOnly(s, func(g *group, call *bus.Call) { g.states.answer(call, apply(g, call)) })}
	}
	read := func(name string, out bus.Args, value func(*group) any) bus.Method {
		return bus.Method{Name: name, Out: out, Handle: ownerOnly(s, func(g *group, call *bus.Call) { g.states.answer(call, nil, value(g)) })}
	}
	return s.newKind("EntryGroup", []bus.Method{
		change("AddService", service+"s host, q port, aay txt", (*group).addService),
		change("AddServiceSubtype", service+"s subtype", (*group).addSubtype),
		change("UpdateServiceTxt", service+"aay txt", (*group).updateTXT),
		change("AddAddress", where+"s name, s address", (*group).addAddress),
		change("AddRecord", where+"s name, q clazz, q type, u ttl, ay rdata", (*group).addRecord),
		change("Commit", "", func(g *group, _ *bus.Call) error { return g.Commit() }),
		change("Reset", "", func(g *group, _ *bus.Call) error {
			g.Reset()
			return nil
		}),
		read("GetState", "i state", func(g *group) any { return formatGroupState(g.State()) }),
		read("IsEmpty", "b empty", func(g *group) any { return g.IsEmpty() }),
	}, []bus.Signal{{Name: "StateChanged", Args: "i state, s error"}})
}

func (s *server) newGroup(o *object) (resource, error) {
	g := &group{states: stateQueue{start: o.client.Go, send: func(state int32, cause string) { o.signal("StateChanged", state, cause) }}}
	var err error
	g.Group, err = s.service.NewGroup(o.client.Context(), o.client.Name, func(state dnssd.GroupState) { g.states.add(formatGroupState(state)) })
	if errors.Is(err, dnssd.ErrQuota) {
		return nil, errTooManyObjects.because(err)
	}
	return g, refusal(err)
}

func (g *group) close() {
	g.Free()
	g.states.flush() // so that none follows the reply to Free
}

func formatGroupState(state dnssd.GroupState) int32 {
	switch state {
	case dnssd.Registering:
		return stateRegistering
	case dnssd.Established:
		return stateEstablished
	case dnssd.Collided:
		return stateCollision
	}
	return stateUncommitted
}

// counted runs an Add call within maxAdditions, to which updates do not count. Unlike
// Avahi, it starts afresh after a collision, so that a client may rename without end.
func (g *group) counted(flags publishFlags, add func() error) error {
	if flags&publishUpdate != 0 {
		return add()
	}
	if g.IsEmpty() {
		g.additions = 0
	}
	if g.additions == maxAdditions {
		return errTooManyEntries
	}
	err := add()
	if err == nil {
		g.additions++
	}
	return err
}

// put adds entries or, for publishUpdate, replaces them one by one.
func (g *group) put(flags publishFlags, entries ...dnssd.Entry) error {
	if flags&publishUpdate == 0 {
		return g.Add(entries...)
	}
	for _, e := range entries {
		if err := g.Update(e); err != nil {
			return err
		}
	}
	return nil
}

// addService takes publishUpdate, but like Avahi only ever adds.
func (g *group) addService(call *bus.Call) error {
	var a serviceArgs
	call.Args(append(a.pointers(), &a.host, &a.port, &a.txt)...)
	return g.counted(a.flags, func() error {
		entries, err := a.serviceEntries(publishNoCookie | publishUpdate)
		if err != nil {
			return err
		}
		return g.Add(entries...)
	})
}

func (g *group) addSubtype(call *bus.Call) error {
	var a serviceArgs
	var subtype string
	call.Args(append(a.pointers(), &subtype)...)
	return g.counted(a.flags, func() error {
		entry, err := a.subtypeEntry(subtype)
		if err != nil {
			return err
		}
		return g.Add(entry)
	})
}

func (g *group) updateTXT(call *bus.Call) error {
	var a serviceArgs
	call.Args(append(a.pointers(), &a.txt)...)
	entry, err := a.txtEntry()
	if err != nil {
		return err
	}
	return g.Update(entry)
}

func (g *group) addAddress(call *bus.Call) error {
	var a entryArgs
	var address string
	call.Args(append(a.pointers(), &address)...)
	return g.counted(a.flags, func() error {
		entries, err := a.addressEntries(address)
		if err != nil {
			return err
		}
		return g.put(a.flags, entries...)
	})
}

func (g *group) addRecord(call *bus.Call) error {
	var a recordArgs
	call.Args(append(a.pointers(), &a.class, &a.typ, &a.ttl, &a.data)...)
	return g.counted(a.flags, func() error {
		entry, err := a.entry()
		if err != nil {
			return err
		}
		return g.put(a.flags, entry)
	})
}
