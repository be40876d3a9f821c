// Package resolvebus serves the interfaces of systemd-resolved: org.freedesktop.resolve1
// on the system bus, and its two varlink sockets. docs/resolved.md lists the differences.
//
// The lookups of both protocols share their checks, in request.go, and their errors.
package resolvebus

import (
	"context"
	"net"
	"sync"
	"sync/atomic"

	"dotlocal/internal/api"
	"dotlocal/internal/api/quota"
	"dotlocal/internal/front/bus"
	"dotlocal/internal/front/varlink"
)

// Where clients find the front.
const (
	BusName = "org.freedesktop.resolve1"
	// Dir holds the sockets, each named as its interface is.
	Dir           = "/run/systemd/resolve"
	LookupSocket  = Dir + "/" + lookupInterface
	MonitorSocket = Dir + "/" + monitorInterface
)

// Service is what the front asks.
type Service interface {
	api.RecordFinder
	api.Counter
	api.LinkSettings
}

// Front is safe for concurrent use.
type Front struct {
	service Service
	varlink *varlink.Server
	// conn is the latest connection to the bus, if there has been one.
	conn atomic.Pointer[bus.Conn]
	// asking bounds the questions that polkit has yet to answer.
	asking *quota.Quota

	mu sync.Mutex
	// changedC is closed at the next change. It is nil while nobody waits for that.
	changedC chan struct{}
}

// New returns a front that serves nothing yet. version is the daemon's.
func New(service Service, version string) *Front {
	return &Front{service: service, varlink: varlink.NewServer(version), asking: quota.New(askingLimits)}
}

// BusOptions serve the front on the system bus.
func (f *Front) BusOptions() bus.Options {
	return bus.Options{Name: BusName, Open: func(conn *bus.Conn) bus.Objects {
		f.conn.Store(conn)
		f.signalChanges(conn)
		return &tree{service: f.service, manager: f.managerInterface(), link: f.linkInterface()}
	}}
}

// Serve answers on ln, which stands for LookupSocket or MonitorSocket, until ctx ends
// or ln is closed. It needs no bus.
func (f *Front) Serve(ctx context.Context, socket string, ln net.Listener) {
	iface := f.lookupInterface()
	if socket == MonitorSocket {
		iface = f.monitorInterface()
	}
	f.varlink.Serve(ctx, ln, iface)
}

// Changed says that [api.LinkSettings.DNSConfig] may have. It does not wait.
func (f *Front) Changed() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.changedC != nil {
		close(f.changedC)
		f.changedC = nil
	}
}

// config returns what is in force, and a channel that is closed when that may have changed.
func (f *Front) config() (api.DNSConfig, <-chan struct{}) {
	f.mu.Lock()
	if f.changedC == nil {
		f.changedC = make(chan struct{})
	}
	changedC := f.changedC
	f.mu.Unlock()
	return f.service.DNSConfig(), changedC
}
