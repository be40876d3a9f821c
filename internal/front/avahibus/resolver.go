package avahibus

import (
	"cmp"
	"errors"
	"slices"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/discovery"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/bus"
)

// resolverKind is a kind of resolver, and the method that does the same once.
type resolverKind struct {
	server       *server
	name, method string
	in, out      bus.Args
	parse        func(*bus.Call) (resolution, error)
}

// resolution is what a call asks for.
type resolution struct {
	target discovery.Target
	// describe returns what follows the place in a result, up to its flags.
	describe func(discovery.Result) ([]any, error)
}

func (s *server) resolverKinds() []resolverKind {
	kind := func(subject string, in, out bus.Args, parse func(*bus.Call) (resolution, error)) resolverKind {
		return resolverKind{s, subject + "Resolver", "Resolve" + subject, placeArgs + in + ", u flags", placeArgs + out + ", u flags", parse}
	}
	const service = "s name, s type, s domain, "
	return []resolverKind{
		kind("HostName", "s name, i aprotocol", "s name, i aprotocol, s address", parseHostResolution),
		kind("Address", "s address", "i aprotocol, s address, s name", parseAddressResolution),
		kind("Service", service+"i aprotocol", service+"s host, i aprotocol, s address, q port, aay txt", parseServiceResolution),
	}
}

func (k resolverKind) asObject() lookupKind {
	return lookupKind{
		name: k.name, in: k.in, signals: []bus.Signal{{Name: "Found", Args: k.out}},
		prepare: func(o *object, call *bus.Call) (search, error) {
			r, err := k.parse(call)
			return k.server.resolve(o.client, r, func(body []any, err error) {
				if err != nil {
					o.signal("Failure", failureOf(err).name())
					return
				}
				o.signal("Found", body...)
			}), err
		},
	}
}

func (s *server) resolveMethod(k resolverKind) bus.Method {
	pending := &kind{name: k.name, isResolver: true}
	return bus.Method{Name: k.method, In: k.in, Out: k.out, Handle: func(call *bus.Call) {
		s.admit(call, pending, func(o *object) error {
			r, err := k.parse(call)
			if err != nil {
				return err
			}
			stop, err := s.resolve(o.client, r, func(body []any, err error) {
				if err != nil {
					call.Fail(failureOf(err))
				} else {
					call.Reply(body...)
				}
				o.client.Go(func() { o.client.inTurn(o.free) }) // a report must not stop its search
			})()
			if err != nil {
				return failureOf(err)
			}
			o.resource = &lookup{stop: stop}
			return nil
		})
	}}
}

func (s *server) resolve(c *client, r resolution, report func(body []any, err error)) search {
	return func() (func(), error) {
		return s.service.FindTarget(c.Context(), r.target, func(result discovery.Result) {
			// Avahi tries the link after DNS, and so has no other error for an address.
			if _, ofDNS := errors.AsType[discovery.DNSError](result.Err); ofDNS && r.target.Kind == discovery.Reverse && r.target.Transport == discovery.ByPolicy {
				result.Err = errTimeout
			}
			if result.Err != nil {
				report(nil, result.Err)
				return
			}
			body, err := r.describe(result)
			report(withPlace(result.Main.Place, append(body, s.resultFlags(c, r.target, result))...), err)
		})
	}
}

func (s *server) resultFlags(c *client, t discovery.Target, result discovery.Result) (flags uint32) {
	for _, part := range result.Parts() {
		flags |= s.recordFlags(part)
	}
	if t.Kind == discovery.Service && flags&resultLocal != 0 {
		flags |= flagIf(s.service.ServiceOrigin(result.Main.Place, t.Name).Owner == c.Name, resultOurOwn)
	}
	return flags
}

// describeAddress gives no protocol and no text for the zero record.
func describeAddress(r wire.Record) (protocol int32, text string) {
	addr, ok := r.Addr()
	if !ok {
		return unspecified, ""
	}
	return formatProtocol(inet.FamilyOf(addr)), addr.String()
}

// describeHost fails for a name that a client could not take.
func describeHost(name wire.Name) (string, error) {
	if !isTextName(name) {
		return "", errInvalidHostName
	}
	return formatName(name), nil
}

func parseHostResolution(call *bus.Call) (resolution, error) {
	var iface, protocol, addressProtocol int32
	var text string
	var flags uint32
	call.Args(&iface, &protocol, &text, &addressProtocol, &flags)
	scope, scopeErr := parseScope(iface, protocol)
	name, nameErr := parseHostName(text)
	family, familyErr := parseProtocol(addressProtocol)
	transport, flagsErr := parseTransport(flags, 0)
	return resolution{
		target: discovery.Target{Where: discovery.Where{Scope: scope, Transport: transport}, Kind: discovery.Host, Name: name, AddressFamily: family},
		describe: func(r discovery.Result) ([]any, error) {
			host, err := describeHost(r.Main.Name)
			protocol, address := describeAddress(r.Main.Record)
			return []any{host, protocol, address}, err
		},
	}, cmp.Or(scopeErr, nameErr, familyErr, flagsErr)
}

func parseAddressResolution(call *bus.Call) (resolution, error) {
	var iface, protocol int32
	var text string
	var flags uint32
	call.Args(&iface, &protocol, &text, &flags)
	addr, ok := parseAddress(text)
	if !ok {
		return resolution{}, errInvalidAddress
	}
	scope, scopeErr := parseScope(iface, protocol)
	transport, flagsErr := parseTransport(flags, 0)
	return resolution{
		target: discovery.Target{Where: discovery.Where{Scope: scope, Transport: transport}, Kind: discovery.Reverse, Name: wire.ReverseName(addr)},
		describe: func(r discovery.Result) ([]any, error) {
			target, _ := r.Main.Target()
			host, err := describeHost(target)
			return []any{formatProtocol(inet.FamilyOf(addr)), addr.String(), host}, err
		},
	}, cmp.Or(scopeErr, flagsErr)
}

func parseServiceResolution(call *bus.Call) (resolution, error) {
	var iface, protocol, addressProtocol int32
	var instance, typeText, domainText string
	var flags uint32
	call.Args(&iface, &protocol, &instance, &typeText, &domainText, &addressProtocol, &flags)
	scope, scopeErr := parseScope(iface, protocol)
	family, familyErr := parseProtocol(addressProtocol)
	domain, domainErr := parseDomain(domainText)
	var instanceErr error
	// Without an instance it is a plain SRV record (RFC 2782).
	if instance != "" && !isInstance(instance) {
		instanceErr = errInvalidServiceName
	}
	serviceType, typeErr := parseType(typeText)
	transport, flagsErr := parseTransport(flags, noText|noAddress)
	name, nameErr := joinName(instance, serviceType, domain)
	return resolution{
		target: discovery.Target{
			Where: discovery.Where{Scope: scope, Transport: transport}, Kind: discovery.Service, Name: name,
			AddressFamily: family, NoText: flags&noText != 0, NoAddress: flags&noAddress != 0,
		},
		describe: func(r discovery.Result) ([]any, error) {
			srv, _ := r.Main.SRV()
			host, err := describeHost(srv.Target)
			protocol, address := describeAddress(r.Address.Record)
			return []any{instance, formatName(serviceType), formatName(domain), host, protocol, address, srv.Port, describeText(r.Text.Record)}, err
		},
	}, cmp.Or(scopeErr, familyErr, domainErr, instanceErr, typeErr, flagsErr, nameErr)
}

// describeText leaves out empty strings. The last comes first, as from avahi-daemon:
// its library turns the list round again.
func describeText(r wire.Record) [][]byte {
	texts, _ := r.Strings()
	list := make([][]byte, 0, len(texts))
	for _, text := range slices.Backward(texts) {
		if text != "" {
			list = append(list, []byte(text))
		}
	}
	return list
}
