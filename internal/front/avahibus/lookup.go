package avahibus

import (
	"errors"
	"slices"
	"time"

	"dotlocal/internal/dns/discovery"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/bus"
)

// startDelay is Avahi's. It gives a binding that subscribes to an object's signals only
// after the reply to New the time to do so.
const startDelay = 10 * time.Millisecond

// What a client may ask for.
const (
	useWideArea uint32 = 1 << iota
	useMulticast
	noText
	noAddress
)

// What it is told of a result.
const (
	resultCached uint32 = 1 << iota
	resultWideArea
	resultMulticast
	resultLocal
	resultOurOwn
	resultStatic
)

// placeArgs begin every call and result.
const placeArgs bus.Args = "i interface, i protocol, "

// search begins a browser's or resolver's work.
type search func() (stop func(), err error)

// lookupKind is a kind of browser or resolver.
type lookupKind struct {
	name    string
	in      bus.Args
	signals []bus.Signal
	// prepare checks the arguments.
	prepare func(*object, *bus.Call) (search, error)
}

// lookup is the resource of a browser or resolver.
type lookup struct {
	object *object
	// search is nil once it has begun, or can no longer.
	search search
	stop   func()
	// startsItself is set for one that was made with New, which timer then starts.
	startsItself bool
	timer        *time.Timer
}

// lookupMethods returns the methods of both server interfaces, and those of Server2 alone.
func (s *server) lookupMethods() (common, prepares []bus.Method) {
	kinds := s.browserKinds()
	for _, r := range s.resolverKinds() {
		kinds, common = append(kinds, r.asObject()), append(common, s.resolveMethod(r))
	}
	start := bus.Method{Name: "Start", Handle: ownerOnly(s, func(l *lookup, call *bus.Call) {
		call.Reply()
		l.start()
	})}
	for _, lk := range kinds {
		k := s.newKind(lk.name, []bus.Method{start}, append(slices.Clip(lk.signals), bus.Signal{Name: "Failure", Args: "s error"}))
		maker := func(verb string, startsItself bool) bus.Method {
			return bus.Method{Name: lk.name + verb, In: lk.in, Out: "o path", Handle: func(call *bus.Call) {
				s.create(call, k, func(o *object) (resource, error) {
					search, err := lk.prepare(o, call)
					return &lookup{object: o, search: search, startsItself: startsItself}, err
				})
			}}
		}
		common, prepares = append(common, maker("New", true)), append(prepares, maker("Prepare", false))
	}
	return common, prepares
}

func (l *lookup) created() {
	if l.startsItself {
		l.timer = time.AfterFunc(startDelay, func() { l.object.client.inTurn(l.start) })
	}
}

func (l *lookup) start() {
	search := l.search
	if search == nil {
		return
	}
	l.search, l.timer = nil, nil
	var err error
	l.stop, err = search()
	if err != nil {
		l.object.signal("Failure", failureOf(err).name())
	}
}

func (l *lookup) close() {
	l.search = nil
	if l.timer != nil {
		l.timer.Stop()
	}
	if l.stop != nil {
		l.stop()
	}
}

// parseTransport checks lookup flags, of which those in others are allowed too.
func parseTransport(flags, others uint32) (discovery.Transport, error) {
	switch flags &^ others {
	case 0:
		return discovery.ByPolicy, nil
	case useWideArea:
		return discovery.Unicast, nil
	case useMulticast:
		return discovery.Multicast, nil
	}
	return 0, errInvalidFlags
}

func isMulticast(i discovery.Item) bool { return i.Place.Link != mdns.AllLinks }

// sourceFlags say how an item came.
func sourceFlags(i discovery.Item) uint32 {
	flags := resultWideArea
	if isMulticast(i) {
		flags = resultMulticast
	}
	return flags | flagIf(i.Cached, resultCached)
}

// recordFlags add whether this machine publishes it.
func (s *server) recordFlags(i discovery.Item) uint32 {
	return sourceFlags(i) | flagIf(isMulticast(i) && s.service.RecordOrigin(i.Place, i.Record).Local, resultLocal)
}

func flagIf(set bool, flag uint32) uint32 {
	if set {
		return flag
	}
	return 0
}

// withPlace returns the body of a result.
func withPlace(place discovery.Place, rest ...any) []any {
	return append([]any{formatLink(place.Link), formatProtocol(place.Only)}, rest...)
}

func failureOf(err error) failure {
	if f, ok := errors.AsType[failure](err); ok {
		return f
	}
	rcode, ofDNS := errors.AsType[discovery.DNSError](err)
	// By their numbers in RFC 1035 and RFC 2136.
	rcodes := [...]failure{
		wire.NoError: errNotFound, "DNSFORMERR", "DNSSERVFAIL", "DNSNXDOMAIN", "DNSNOTIMP", "DNSREFUSED",
		"DNSYXDOMAIN", "DNSYXRRSET", "DNSNXRRSET", "DNSNOTAUTH", "DNSNOTZONE",
	}
	switch {
	case ofDNS && int(rcode) < len(rcodes):
		return rcodes[rcode]
	case ofDNS:
		return errInvalidDNSError
	case errors.Is(err, discovery.ErrTimeout):
		return errTimeout
	case errors.Is(err, discovery.ErrLimit):
		return errTooManyObjects
	}
	return errFailure
}
