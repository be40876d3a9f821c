package avahibus

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/godbus/dbus/v5"

	"dotlocal/internal/api/quota"
	"dotlocal/internal/base/guard"
	"dotlocal/internal/front/bus"
)

const (
	// maxClients and maxObjects, of one client, are Avahi's.
	maxClients = 4096
	maxObjects = 1024
	// Resolvers are counted apart. "avahi-browse -r" makes one for each item before it
	// frees any, and 2,000 services on two links in both families are 8,000 items.
	maxResolvers = 8192
)

// objectLimits leave room for others beside a user who has many connections.
var objectLimits = quota.Limits{
	PerUser:  quota.Cost{Count: maxResolvers + 2*maxObjects},
	Root:     quota.Cost{Count: maxResolvers + 2*maxObjects},
	Total:    quota.Cost{Count: 2 * maxResolvers},
	Reserved: quota.Cost{Count: 2 * maxObjects},
	Modest:   quota.Cost{Count: 256},
	Yields:   true,
}

// kind is a class of objects, such as "ServiceBrowser".
type kind struct {
	name       string
	interfaces []*bus.Interface
	isResolver bool
}

// newKind adds Free to methods, which are made with [ownerOnly].
func (s *server) newKind(name string, methods []bus.Method, signals []bus.Signal) *kind {
	free := bus.Method{Name: "Free", Handle: s.withObject(func(o *object, call *bus.Call) {
		o.free()
		call.Reply()
	})}
	return &kind{
		name: name, isResolver: strings.HasSuffix(name, "Resolver"),
		interfaces: []*bus.Interface{{Name: Name + "." + name, Methods: append(slices.Clip(methods), free), Signals: signals}},
	}
}

// resource is the state of an object. Its client's calls, and close, come one at a time.
type resource interface {
	// close ends it for good, at Free or when its client is gone.
	close()
}

// client is a connection that has made an object.
type client struct {
	*bus.Client
	server *server
	id     uint64
	// turn is held for whatever makes, calls or frees one of its objects.
	turn          sync.Mutex
	isCUPSBackend bool // under turn

	// server.mu guards the rest.
	objects    map[*object]bool
	lastObject uint64
	resolvers  int
}

// object is a browser, a resolver or an entry group. A call of a Resolve method is one
// too, but has no path.
type object struct {
	client   *client
	kind     *kind
	path     dbus.ObjectPath
	resource resource
}

func (s *server) objectAt(path dbus.ObjectPath) *object {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.objects[path]
}

// create answers a call with the path of a new object. build must signal nothing. If
// the resource has a method created, that is called after the reply.
func (s *server) create(call *bus.Call, k *kind, build func(*object) (resource, error)) {
	s.admit(call, k, func(o *object) error {
		r, err := build(o)
		if err != nil {
			return err
		}
		s.register(o, r)
		call.Reply(o.path)
		if r, ok := r.(interface{ created() }); ok {
			r.created()
		}
		return nil
	})
}

// admit gives use a new object, within the limits, and fails the call if use fails.
func (s *server) admit(call *bus.Call, k *kind, use func(*object) error) {
	c, err := s.clientOf(call)
	if err != nil {
		call.Fail(err)
		return
	}
	c.turn.Lock()
	defer c.turn.Unlock()
	o := &object{client: c, kind: k}
	if !c.add(o) {
		call.Fail(errTooManyObjects)
		return
	}
	if err := use(o); err != nil {
		o.free()
		call.Fail(err)
	}
}

func (s *server) clientOf(call *bus.Call) (*client, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.clients[call.Client]; c != nil {
		return c, nil
	}
	if len(s.clients) >= maxClients {
		return nil, errTooManyClients
	}
	c := &client{Client: call.Client, server: s, id: s.lastClient, objects: map[*object]bool{}}
	s.lastClient++
	s.clients[c.Client] = c
	c.Go(c.freeAtEnd)
	return c, nil
}

// freeAtEnd does what libavahi-client leaves undone when a program exits.
func (c *client) freeAtEnd() {
	<-c.Context().Done()
	c.turn.Lock()
	defer c.turn.Unlock()
	c.server.mu.Lock()
	objects := slices.Collect(maps.Keys(c.objects))
	delete(c.server.clients, c.Client)
	c.server.mu.Unlock()
	for _, o := range objects {
		o.free()
	}
}

// inTurn calls f between the client's calls.
func (c *client) inTurn(f func()) {
	c.turn.Lock()
	defer c.turn.Unlock()
	guard.Run(Name, f)
}

func (c *client) add(o *object) bool {
	s := c.server
	s.mu.Lock()
	defer s.mu.Unlock()
	full := len(c.objects)-c.resolvers >= maxObjects
	if o.kind.isResolver {
		full = c.resolvers >= maxResolvers
	}
	if full || c.Context().Err() != nil || !s.budget.Account(c.UID).Take(quota.Cost{Count: 1}) {
		return false
	}
	if o.kind.isResolver {
		c.resolvers++
	}
	c.objects[o] = true
	s.front.objects.Add(1)
	return true
}

func (s *server) register(o *object, r resource) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := o.client
	c.lastObject++
	o.resource, o.path = r, dbus.ObjectPath(fmt.Sprintf("/Client%d/%s%d", c.id, o.kind.name, c.lastObject))
	s.objects[o.path] = o
}

// forget takes o off the books, and reports whether it was on them.
func (o *object) forget() bool {
	c, s := o.client, o.client.server
	s.mu.Lock()
	defer s.mu.Unlock()
	if !c.objects[o] {
		return false
	}
	delete(c.objects, o)
	delete(s.objects, o.path)
	if o.kind.isResolver {
		c.resolvers--
	}
	s.budget.Account(c.UID).Return(quota.Cost{Count: 1})
	s.front.objects.Add(-1)
	return true
}

// free needs the client's turn.
func (o *object) free() {
	if o.forget() && o.resource != nil {
		o.resource.close()
	}
}

// signal sends one of the object's signals to its owner. It fails only for an owner
// who is gone, and whose objects are about to be freed.
func (o *object) signal(member string, args ...any) {
	_ = o.client.Signal(o.path, o.kind.interfaces[0].Name+"."+member, args...)
}

func (s *server) withObject(handle func(*object, *bus.Call)) func(*bus.Call) {
	return func(call *bus.Call) {
		o := s.objectAt(call.Path)
		if o == nil || o.client.Client != call.Client {
			call.Fail(errAccessDenied)
			return
		}
		o.client.turn.Lock()
		defer o.client.turn.Unlock()
		if call.Context().Err() != nil {
			call.Fail(errAccessDenied) // its objects may have been freed since
			return
		}
		handle(o, call)
	}
}

// ownerOnly makes the handler for a method of objects whose resource is an R.
func ownerOnly[R resource](s *server, handle func(R, *bus.Call)) func(*bus.Call) {
	return s.withObject(func(o *object, call *bus.Call) {
		r, _ := o.resource.(R)
		handle(r, call)
	})
}
