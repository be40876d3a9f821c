// Package avahibus serves org.freedesktop.Avahi, the D-Bus interface of avahi-daemon.
// docs/avahi.md has what clients see, and where that differs from Avahi.
//
// The server at "/" makes objects, each of which belongs to one client (object.go).
// Arguments are checked in the order in which Avahi does it, so that a call with
// several faults gets the same error.
package avahibus

import (
	"context"
	"math"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/godbus/dbus/v5"

	"dotlocal/internal/api"
	"dotlocal/internal/api/quota"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/bus"
)

// Name is the name on the bus. Those of interfaces and errors begin with it too.
const Name = "org.freedesktop.Avahi"

const (
	serverPath      dbus.ObjectPath = "/"
	serverInterface                 = Name + ".Server"

	// Programs choose their calls by these, so they name the interface and not dotlocal.
	apiVersion    uint32 = 0x0204
	versionString        = "avahi 0.8"
)

// Service is what the front asks of the daemon.
type Service interface {
	api.Finder
	api.LocalRecords
	publishingService
}

// Front serves the name whenever there is a bus.
type Front struct {
	*bus.Server
	service Service
	cookie  uint32
	objects atomic.Int64
}

// Start serves in the background until Close or the end of ctx.
func Start(ctx context.Context, service Service) *Front {
	f := &Front{service: service, cookie: 1 + rand.Uint32N(math.MaxUint32)} // 0 means none
	var current atomic.Pointer[server]
	f.Server = bus.Start(ctx, bus.Options{
		Name: Name,
		Open: func(conn *bus.Conn) bus.Objects {
			s := newServer(f, conn)
			current.Store(s)
			return s
		},
		Mismatch: func(call *bus.Call, usual *bus.Error) *bus.Error { return current.Load().mismatch(call, usual) },
	})
	return f
}

// Objects counts the clients' browsers, resolvers and entry groups.
func (f *Front) Objects() int { return int(f.objects.Load()) }

// server is the tree of objects on one connection to the bus.
type server struct {
	front   *Front
	service Service
	conn    *bus.Conn
	root    []*bus.Interface
	// budget counts each user's objects.
	budget     *quota.Quota
	publishing publishing

	// mu guards the rest, and what each client holds. Nothing is called under it.
	mu         sync.Mutex
	clients    map[*bus.Client]*client
	lastClient uint64
	objects    map[dbus.ObjectPath]*object
}

func newServer(f *Front, conn *bus.Conn) *server {
	s := &server{
		front: f, service: f.service, conn: conn, budget: quota.New(objectLimits),
		clients: map[*bus.Client]*client{}, objects: map[dbus.ObjectPath]*object{},
	}
	lookups, prepares := s.lookupMethods()
	methods := slices.Concat(s.generalMethods(), s.startPublishing(), lookups)
	signals := []bus.Signal{{Name: "StateChanged", Args: "i state, s error"}}
	s.root = []*bus.Interface{
		{Name: serverInterface, Methods: methods, Signals: signals},
		{Name: serverInterface + "2", Methods: slices.Concat(methods, prepares), Signals: signals},
	}
	return s
}

// Object implements [bus.Objects].
func (s *server) Object(path dbus.ObjectPath) (bus.Object, bool) {
	if path == serverPath {
		return bus.Object{Interfaces: s.root}, true
	}
	if o := s.objectAt(path); o != nil {
		return bus.Object{Interfaces: o.kind.interfaces}, true
	}
	return bus.Object{}, false
}

// mismatch fails as Avahi does, which looks at the caller first, and knows no method
// by arguments of other types.
func (s *server) mismatch(call *bus.Call, usual *bus.Error) *bus.Error {
	if o := s.objectAt(call.Path); o != nil && o.client.Client != call.Client {
		return errAccessDenied.busError()
	}
	if usual.Name == bus.InvalidArgs {
		return &bus.Error{Name: bus.UnknownMethod, Message: usual.Message}
	}
	return usual
}

func (s *server) generalMethods() []bus.Method {
	constant := func(name string, out bus.Args, value any) bus.Method {
		return bus.Method{Name: name, Out: out, Handle: func(call *bus.Call) { call.Reply(value) }}
	}
	return []bus.Method{
		constant("GetVersionString", "s version", versionString),
		constant("GetAPIVersion", "u version", apiVersion),
		constant("GetDomainName", "s name", formatName(wire.Local)),
		constant("GetLocalServiceCookie", "u cookie", s.front.cookie),
		// The stub answers for .local, with or without the modules.
		constant("IsNSSSupportAvailable", "b yes", true),
		{Name: "GetAlternativeHostName", In: "s name", Out: "s name", Handle: conversion(alternativeHostName)},
		{Name: "GetAlternativeServiceName", In: "s name", Out: "s name", Handle: conversion(alternativeServiceName)},
		{Name: "GetNetworkInterfaceNameByIndex", In: "i index", Out: "s name", Handle: conversion(interfaceName)},
		{Name: "GetNetworkInterfaceIndexByName", In: "s name", Out: "i index", Handle: conversion(interfaceIndex)},
	}
}

// conversion handles a method that is a function of its one argument.
func conversion[In, Out any](convert func(In) (Out, error)) func(*bus.Call) {
	return func(call *bus.Call) {
		var in In
		call.Args(&in)
		out, err := convert(in)
		if err != nil {
			call.Fail(err)
			return
		}
		call.Reply(out)
	}
}

func interfaceName(index int32) (string, error) {
	i, err := net.InterfaceByIndex(int(index))
	if err != nil {
		return "", errOS.because(err)
	}
	return bus.Text(i.Name), nil
}

func interfaceIndex(name string) (int32, error) {
	i, err := net.InterfaceByName(name)
	if err != nil {
		return 0, errOS.because(err)
	}
	return int32(i.Index), nil
}
