package client

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/front/control"
)

// ErrIncomplete says that some services may be missing, as when the user's quota is
// spent or a domain's server fails. The error that wraps it says why.
var ErrIncomplete = errors.New("the list may be incomplete")

// Service is a DNS-SD service as one link or domain shows it. Name and Link
// together identify it.
type Service struct {
	// Name is the full name. Instance, Type and Domain are its parts, such as
	// "Laser", "_ipp._tcp" and "local".
	Name, Instance, Type, Domain string
	// Link is the interface; "" for a service in unicast DNS.
	Link string
	// Host is "" while the service's details have not come.
	Host  string
	Port  uint16
	Addrs []netip.Addr
	// TXT has strings such as "path=/wiki".
	TXT []string
}

// Change is what happened to a service.
type Change string

// The changes.
const (
	Added   Change = "added"
	Changed Change = "changed"
	Removed Change = "removed"
)

// Event is a change of one service, or else a warning.
type Event struct {
	Change  Change
	Service Service
	// Warning, unless it is nil, wraps [ErrIncomplete], and the other fields are zero.
	Warning error
}

// Browse listens for the time given, and returns the services that are there by
// then, ordered by type, name and link. Two seconds suit a link.
//
// serviceType is a type such as "_ipp._tcp" or "_color._sub._ipp._tcp", and may end
// in a domain other than local. "" stands for all types on the links. With an error
// that wraps [ErrIncomplete], the services that were found are returned too.
func Browse(ctx context.Context, serviceType string, listen time.Duration) ([]Service, error) {
	if listen <= 0 {
		return nil, fmt.Errorf("browse %q: the time to listen must be more than 0", serviceType)
	}
	listening, cancel := context.WithTimeoutCause(ctx, listen, errListened)
	defer cancel()
	var found, held []api.Instance
	var warning error
	err := follow(listening, serviceType, api.BrowseArgs{}, func(u api.BrowseUpdate) error {
		found, held = api.ApplyEvents(found, u.Events), api.ApplyEvents(held, u.Held)
		if u.Warning != "" {
			warning = incomplete(u.Warning)
		}
		return nil
	})
	if !errors.Is(err, errListened) {
		return nil, err
	}
	var services []Service
	for _, i := range api.ApplyEvents(found, api.AsAdded(held)) {
		services = append(services, newService(i))
	}
	return services, warning
}

var errListened = errors.New("the time to listen is over")

// Watch calls each for the services that are there, and then for every change, until
// ctx ends, each fails or the daemon stops. It returns that cause, so never nil.
// serviceType is as for [Browse]. each should return promptly: the daemon hangs up on
// a client that has not read for five seconds.
func Watch(ctx context.Context, serviceType string, each func(Event) error) error {
	return follow(ctx, serviceType, api.BrowseArgs{Watch: true}, func(u api.BrowseUpdate) error {
		for _, e := range u.Events {
			if err := each(Event{Change: Change(e.Change), Service: newService(e.Instance)}); err != nil {
				return err
			}
		}
		if u.Warning != "" {
			return each(Event{Warning: incomplete(u.Warning)})
		}
		return nil
	})
}

// follow never returns nil.
func follow(ctx context.Context, serviceType string, args api.BrowseArgs, each func(api.BrowseUpdate) error) (err error) {
	if serviceType != "" {
		args.Selector, err = dnssd.ParseSelector(serviceType)
	}
	if err == nil {
		err = control.Browse.Stream(ctx, args, each)
	}
	if err == nil {
		err = ErrNoDaemon // it ends a browse only when it stops
	}
	return fmt.Errorf("browse %q: %w", serviceType, err)
}

func incomplete(why string) error { return fmt.Errorf("%w: %s", ErrIncomplete, why) }

func newService(i api.Instance) Service {
	return Service{
		Name: i.Name.Short(), Instance: i.Instance, Type: i.Type, Domain: i.Domain, Link: i.Link,
		Host: i.Host, Port: i.Port, Addrs: i.Addresses, TXT: i.TXT,
	}
}
