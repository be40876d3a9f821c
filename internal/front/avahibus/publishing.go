package avahibus

import "dotlocal/internal/front/bus"

// publishingService is what entry groups and the host name ask of the daemon.
type publishingService interface{}

// publishing is a server's state for them.
type publishing struct{}

// startPublishing runs once for each connection to the bus, before the name is
// requested. It returns the server's methods for the host name and entry groups.
func (s *server) startPublishing() []bus.Method {
	const running int32 = 2
	return []bus.Method{
		{Name: "GetState", Out: "i state", Handle: func(call *bus.Call) { call.Reply(running) }},
		{Name: "EntryGroupNew", Out: "o path", Handle: func(call *bus.Call) { call.Fail(errNotPermitted) }},
	}
}
