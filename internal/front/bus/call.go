package bus

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/godbus/dbus/v5"

	"dotlocal/internal/api/quota"
	"dotlocal/internal/base/guard"
)

// Call is a client's call of a method. Only its first answer counts.
type Call struct {
	Client *Client
	Path   dbus.ObjectPath
	// Interface is the method's, even if the client left it out.
	Interface, Member string

	message *message
	object  Object
	method  *Method
	cost    quota.Cost
	// pipelined is set if the client did not wait for its earlier answers.
	pipelined bool
	answered  atomic.Bool
}

// Context is the client's.
func (c *Call) Context() context.Context { return c.Client.ctx }

// Interactive reports whether the client will wait while its user is asked for a password.
func (c *Call) Interactive() bool {
	return c.message.flags&dbus.FlagAllowInteractiveAuthorization != 0
}

// Go lets the client's next call go ahead while handle answers this one.
func (c *Call) Go(handle func(*Call)) { c.Client.conn.tasks.Go(func() { c.run(handle) }) }

func (c *Call) run(handle func(*Call)) {
	if !guard.Run(c.Client.conn.opts.Name, func() { handle(c) }) {
		c.Fail(Errorf(Failed, "Internal error"))
	}
}

func (c *Call) wantsReply() bool { return c.message.flags&dbus.FlagNoReplyExpected == 0 }

// Args stores the arguments, as [dbus.Store] does. The signature has been checked, so
// it panics if they do not fit.
func (c *Call) Args(pointers ...any) {
	body, err := c.message.body()
	if err == nil {
		err = dbus.Store(body, pointers...)
	}
	if err != nil {
		panic(fmt.Errorf("arguments of %s: %w", c.Member, err))
	}
}

// Reply answers with values of the method's Out types. A signal that is sent after it
// has returned arrives after it.
func (c *Call) Reply(values ...any) {
	if got, want := dbus.SignatureOf(values...).String(), c.method.Out.signature(); got != want {
		panic(fmt.Errorf("%s replies with %q, not %q", c.Member, got, want))
	}
	frame, err := encode(newReply(dbus.TypeMethodReply, c.message, values))
	if err != nil {
		c.Fail(err)
		return
	}
	c.answer(frame)
}

// Fail answers with err's [*Error], or else with [Failed].
func (c *Call) Fail(err error) {
	frame, err := encode(newFailure(c.message, err))
	if err != nil {
		frame, _ = encode(newFailure(c.message, err)) // its name was not a valid one
	}
	c.answer(frame)
}

func (c *Call) answer(frame []byte) {
	if c.answered.Swap(true) {
		return
	}
	c.Client.answered(c)
	if c.wantsReply() {
		// A client that only makes blocking calls reads them all, but may never see a ping.
		_ = c.Client.send(frame, c.pipelined)
	}
}

func (c *Call) dispatch() {
	if c.message.frame == nil {
		c.Fail(Errorf(LimitsExceeded, "Refused: %v", errTooLong))
		return
	}
	mismatch := c.findMethod()
	switch choose := c.Client.conn.opts.Mismatch; {
	case mismatch == nil:
		c.method.Handle(c)
	case choose != nil:
		c.Fail(choose(c, mismatch))
	default:
		c.Fail(mismatch)
	}
}

func (c *Call) findMethod() *Error {
	object, exists := c.Client.conn.objects.Object(c.Path)
	if !exists && c.Interface != peerInterface {
		return Errorf(UnknownObject, "There is no object at %s", c.Path)
	}
	c.object = object
	for _, iface := range slices.Concat(object.Interfaces, standardInterfaces()) {
		i := slices.IndexFunc(iface.Methods, func(m Method) bool { return m.Name == c.Member })
		if i < 0 || c.Interface != "" && c.Interface != iface.Name {
			continue
		}
		c.Interface, c.method = iface.Name, &iface.Methods[i]
		if want := c.method.In.signature(); c.message.signature != want {
			return Errorf(InvalidArgs, "%s takes arguments of type %q, not %q", c.Member, want, c.message.signature)
		}
		return nil
	}
	return Errorf(UnknownMethod, "%s has no method %s in interface %q", c.Path, c.Member, c.Interface)
}
