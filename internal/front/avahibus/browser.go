package avahibus

import (
	"cmp"
	"errors"
	"slices"

	"dotlocal/internal/dns/discovery"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/bus"
)

func (s *server) browserKinds() []lookupKind {
	browser := func(name string, in, item bus.Args, prepare func(*object, *bus.Call) (search, error)) lookupKind {
		item = placeArgs + item + ", u flags"
		return lookupKind{name: name, in: placeArgs + in + ", u flags", prepare: prepare, signals: []bus.Signal{
			{Name: "ItemNew", Args: item}, {Name: "ItemRemove", Args: item}, {Name: "AllForNow"}, {Name: "CacheExhausted"},
		}}
	}
	return []lookupKind{
		browser("DomainBrowser", "s domain, i btype", "s domain", s.prepareDomainBrowser),
		browser("ServiceTypeBrowser", "s domain", "s type, s domain", s.prepareTypeBrowser),
		browser("ServiceBrowser", "s type, s domain", "s name, s type, s domain", s.prepareServiceBrowser),
		browser("RecordBrowser", "s name, q clazz, q type", "s name, q clazz, q type, ay rdata", s.prepareRecordBrowser),
	}
}

// browse turns a query's events into signals. describe returns what follows the place
// in an item's, or nil to leave the item out.
func (s *server) browse(o *object, q discovery.Query, describe func(discovery.Event) []any) search {
	return func() (func(), error) {
		return s.service.FindRecords(o.client.Context(), q, func(e discovery.Event) {
			member := "ItemNew"
			switch e.Change {
			case discovery.CacheRead:
				o.signal("CacheExhausted")
			case discovery.Settled:
				o.signal("AllForNow")
			case discovery.Failed:
				o.signal("Failure", failureOf(e.Err).name())
			case discovery.Removed:
				member = "ItemRemove"
				fallthrough
			case discovery.Added:
				if body := describe(e); body != nil {
					o.signal(member, withPlace(e.Place, body...)...)
				}
			}
		})
	}
}

// pointerQuery checks what the three browsers of DNS-SD's pointers have in common.
func pointerQuery(iface, protocol int32, prefix, domainText string, flags uint32) (discovery.Query, error) {
	scope, scopeErr := parseScope(iface, protocol)
	domain, domainErr := parseDomain(domainText)
	transport, flagsErr := parseTransport(flags, 0)
	if err := cmp.Or(scopeErr, domainErr, flagsErr); err != nil {
		return discovery.Query{}, err
	}
	labels, ok := parseName(prefix)
	if !ok || labels.IsRoot() {
		return discovery.Query{}, errInvalidServiceType
	}
	name, err := joinName("", labels, domain)
	return discovery.Query{Where: discovery.Where{Scope: scope, Transport: transport}, Name: name, Type: wire.TypePTR}, err
}

// targetOf returns the name in a pointer, unless a client could not take it.
func targetOf(pointer wire.Record) (wire.Name, bool) {
	target, ok := pointer.Target()
	return target, ok && isTextName(target)
}

func (s *server) prepareDomainBrowser(o *object, call *bus.Call) (search, error) {
	var iface, protocol, btype int32
	var domain string
	var flags uint32
	call.Args(&iface, &protocol, &domain, &btype, &flags)
	// RFC 6763 section 11.
	labels := [...]string{"b", "db", "r", "dr", "lb"}
	if btype < 0 || int(btype) >= len(labels) {
		return nil, bus.Errorf(bus.UnknownMethod, "There is no domain browser of type %d", btype)
	}
	q, err := pointerQuery(iface, protocol, labels[btype]+"._dns-sd._udp", domain, flags)
	var static []wire.Name
	if btype == 0 {
		static = slices.DeleteFunc(s.service.SearchDomains(), func(d wire.Name) bool { return !isTextName(d) })
	}
	browse := s.browse(o, q, func(e discovery.Event) []any {
		target, ok := targetOf(e.Record)
		if !ok || slices.ContainsFunc(static, target.Equal) {
			return nil
		}
		return []any{formatName(target), sourceFlags(e.Item)}
	})
	return func() (func(), error) {
		for _, d := range static {
			o.signal("ItemNew", withPlace(discovery.Place{}, formatName(d), resultStatic)...)
		}
		return browse()
	}, err
}

func (s *server) prepareTypeBrowser(o *object, call *bus.Call) (search, error) {
	var iface, protocol int32
	var domain string
	var flags uint32
	call.Args(&iface, &protocol, &domain, &flags)
	q, err := pointerQuery(iface, protocol, formatName(dnssd.Enumeration), domain, flags)
	return s.browse(o, q, func(e discovery.Event) []any {
		target, isText := targetOf(e.Record)
		serviceType, domain, ok := splitType(target)
		if !isText || !ok {
			return nil
		}
		return []any{formatName(serviceType), formatName(domain), sourceFlags(e.Item)}
	}), err
}

func (s *server) prepareServiceBrowser(o *object, call *bus.Call) (search, error) {
	var iface, protocol int32
	var typeText, domain string
	var flags uint32
	call.Args(&iface, &protocol, &typeText, &domain, &flags)
	q, err := pointerQuery(iface, protocol, typeText, domain, flags)
	// Avahi looks at the type after unknown flags, but before flags that contradict.
	typeIsNext := err == nil || errors.Is(err, errInvalidFlags) && flags == useWideArea|useMulticast
	if serviceType, _ := parseName(typeText); typeIsNext && !isBrowsableType(serviceType) {
		err = errInvalidServiceType
	}
	// CUPS names no domain, and would otherwise never see a Discovery Proxy's.
	q.BrowseDomains = domain == "" && q.Transport == discovery.ByPolicy && q.Link == mdns.AllLinks
	// The dnssd backend of CUPS 2.4 takes LPD for the best of a printer's types, and so
	// offers only an address that may not print. It alone browses _ipp-tls._tcp first.
	o.client.isCUPSBackend = o.client.isCUPSBackend || typeText == "_ipp-tls._tcp"
	q.PreferIPP = o.client.isCUPSBackend && typeText == "_printer._tcp"
	return s.browse(o, q, func(e discovery.Event) []any {
		instance, isText := targetOf(e.Record)
		serviceType, domain, ok := splitType(instance.Parent())
		if !isText || !ok {
			return nil
		}
		flags := sourceFlags(e.Item)
		if e.Change == discovery.Added && isMulticast(e.Item) {
			origin := s.service.ServiceOrigin(e.Place, instance)
			flags |= flagIf(origin.Local, resultLocal) | flagIf(origin.Owner == o.client.Name, resultOurOwn)
		}
		return []any{instance.First(), formatName(serviceType), formatName(domain), flags}
	}), err
}

func (s *server) prepareRecordBrowser(o *object, call *bus.Call) (search, error) {
	var iface, protocol int32
	var text string
	var class, recordType uint16
	var flags uint32
	call.Args(&iface, &protocol, &text, &class, &recordType, &flags)
	name, ok := parseName(text)
	scope, err := parseScope(iface, protocol)
	switch {
	case !ok:
		return nil, errInvalidDomainName
	case err != nil:
		return nil, err
	case wire.Class(class) == wire.ClassANY || wire.Type(recordType) == wire.TypeANY:
		return nil, errIsPattern
	}
	transport, err := parseTransport(flags, 0)
	// Nothing of another class is ever found.
	if wire.Class(class) != wire.ClassIN {
		scope, transport = dnssd.Scope{Link: noLink}, discovery.Multicast
	}
	q := discovery.Query{Where: discovery.Where{Scope: scope, Transport: transport}, Name: name, Type: wire.Type(recordType)}
	return s.browse(o, q, func(e discovery.Event) []any {
		if !isTextName(e.Name) {
			return nil
		}
		flags := sourceFlags(e.Item)
		if e.Change == discovery.Added {
			flags = s.recordFlags(e.Item)
		}
		return []any{formatName(e.Name), class, recordType, []byte(e.Data), flags}
	}), err
}
