package avahibus

import (
	"encoding/binary"
	"math"
	"slices"
	"strings"

	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
)

type publishFlags uint32

const (
	publishUnique publishFlags = 1 << iota
	publishNoProbe
	publishNoAnnounce
	publishMultiple
	publishNoReverse
	publishNoCookie
	publishUpdate
	publishWideArea
	publishMulticast
)

// entryArgs are those with which every call that publishes begins.
type entryArgs struct {
	iface, protocol int32
	flags           publishFlags
	name            string
}

func (a *entryArgs) pointers() []any {
	return []any{&a.iface, &a.protocol, (*uint32)(&a.flags), &a.name}
}

// scope checks the interface, the protocol and the flags.
func (a *entryArgs) scope(allowed publishFlags) (dnssd.Scope, error) {
	scope, err := parseScope(a.iface, a.protocol)
	if err == nil && a.flags&^(allowed|publishWideArea|publishMulticast) != 0 {
		err = errInvalidFlags
	}
	return scope, err
}

// checkMulticast refuses what would go to a unicast DNS server.
func (a *entryArgs) checkMulticast(name wire.Name) error {
	onLink := name.Under(wire.Local) || name.Under(wire.InAddrArpa) || name.Under(wire.IP6Arpa)
	if a.flags&publishMulticast == 0 && (a.flags&publishWideArea != 0 || !onLink) {
		return errNotSupported
	}
	return nil
}

func (a *entryArgs) place(e *dnssd.Entry, scope dnssd.Scope) {
	e.Scope, e.NoProbe, e.NoAnnounce = scope, a.flags&publishNoProbe != 0, a.flags&publishNoAnnounce != 0
}

func (a *entryArgs) addressEntries(address string) ([]dnssd.Entry, error) {
	addr, ok := parseAddress(address)
	if !ok {
		return nil, errInvalidAddress
	}
	scope, err := a.scope(publishNoReverse | publishNoAnnounce | publishNoProbe | publishUpdate)
	if err != nil {
		return nil, err
	}
	name, err := parseHostName(a.name)
	if err != nil {
		return nil, err
	}
	forward, reverse := dnssd.AddressEntries(name, addr)
	a.place(&forward, scope)
	a.place(&reverse, scope)
	if a.flags&publishNoReverse != 0 {
		return []dnssd.Entry{forward}, a.checkMulticast(name)
	}
	return []dnssd.Entry{forward, reverse}, a.checkMulticast(name)
}

// serviceArgs are those of the calls about a service.
type serviceArgs struct {
	entryArgs
	typ, domain, host string
	port              uint16
	txt               [][]byte
}

func (a *serviceArgs) pointers() []any { return append(a.entryArgs.pointers(), &a.typ, &a.domain) }

// instance is a service's full name, with its parts.
type instance struct {
	scope             dnssd.Scope
	name, typ, domain wire.Name
}

// instance checks all but the domain's place, which checkDomain does later.
func (a *serviceArgs) instance(allowed publishFlags) (i instance, err error) {
	i.scope, err = a.scope(allowed)
	if err != nil {
		return i, err
	}
	if !isInstance(a.name) {
		return i, errInvalidServiceName
	}
	i.typ, err = parseType(a.typ)
	if err != nil {
		return i, err
	}
	i.domain, err = parseDomain(a.domain)
	if err != nil {
		return i, err
	}
	i.name, err = joinName(a.name, i.typ, i.domain)
	return i, err
}

// checkDomain refuses a service outside local, whatever the flags say.
func (a *serviceArgs) checkDomain(domain wire.Name) error {
	if !domain.Under(wire.Local) {
		return errNotSupported
	}
	if _, fits := dnssd.Enumeration.Join(domain); !fits {
		return errInvalidDomainName
	}
	return a.checkMulticast(domain)
}

// texts checks the domain, and then the strings of the TXT record.
func (a *serviceArgs) texts(domain wire.Name) ([]string, error) {
	if err := a.checkDomain(domain); err != nil {
		return nil, err
	}
	texts := make([]string, len(a.txt))
	for i, text := range a.txt {
		if len(text) == 0 || len(text) > wire.MaxString {
			return nil, errInvalidRecord
		}
		texts[i] = string(text)
	}
	return texts, nil
}

func (a *serviceArgs) serviceEntries(allowed publishFlags) ([]dnssd.Entry, error) {
	i, err := a.instance(allowed)
	if err != nil {
		return nil, err
	}
	s := dnssd.Service{Port: a.port, Link: i.scope.Link, Only: i.scope.Only}
	s.Subdomain, _ = i.domain.Trim(wire.Local)
	if a.host != "" {
		s.Host, err = parseHostName(a.host)
		if err != nil {
			return nil, err
		}
	}
	s.TXT, err = a.texts(i.domain)
	return s.Entries(i.name), err
}

func (a *serviceArgs) txtEntry() (dnssd.Entry, error) {
	i, err := a.instance(publishNoCookie)
	if err != nil {
		return dnssd.Entry{}, err
	}
	texts, err := a.texts(i.domain)
	e := dnssd.Entry{Record: wire.NewTXT(i.name, dnssd.OtherTTL, texts...), Scope: i.scope}
	e.Flush = true
	return e, err
}

// subtypeEntry takes a subtype in full, which need not be one of the service's type.
func (a *serviceArgs) subtypeEntry(text string) (dnssd.Entry, error) {
	i, err := a.instance(0)
	if err != nil {
		return dnssd.Entry{}, err
	}
	subtype, ok := parseName(text)
	_, err = parseType(formatName(subtype.Parent().Parent()))
	name, fits := subtype.Join(i.domain)
	if !ok || err != nil || !fits || !isTypeLabel(subtype.First()) || !strings.EqualFold(subtype.Parent().First(), "_sub") {
		return dnssd.Entry{}, errInvalidServiceSubtype
	}
	return dnssd.Entry{Record: wire.NewPointer(name, wire.TypePTR, dnssd.OtherTTL, i.name), Scope: i.scope}, a.checkDomain(i.domain)
}

// recordArgs are those of AddRecord.
type recordArgs struct {
	entryArgs
	class, typ uint16
	ttl        uint32
	data       []byte
}

func (a *recordArgs) entry() (e dnssd.Entry, err error) {
	name, ok := parseName(a.name)
	if !ok {
		return e, errInvalidDomainName
	}
	data, ok := parseRData(wire.Type(a.typ), a.data)
	if !ok {
		return e, errInvalidRData
	}
	e.Record = wire.Record{Name: name, Type: wire.Type(a.typ), Class: wire.Class(a.class), Flush: a.flags&publishUnique != 0, TTL: a.ttl, Data: data}
	scope, err := a.scope(publishUnique | publishNoProbe | publishNoAnnounce | publishMultiple | publishUpdate)
	// The types from TKEY to AXFR exist only in transactions (RFC 6895 section 3.1).
	const typeTKEY, typeAXFR = 249, 252
	target, _ := e.Target()
	switch {
	case err != nil:
		return e, err
	case e.TTL == 0:
		return e, errInvalidTTL
	case e.Type == wire.TypeANY || e.Class == wire.ClassANY:
		return e, errIsPattern
	case !isTextName(target):
		return e, errInvalidRecord
	case e.Class != wire.ClassIN:
		return e, errInvalidDNSClass
	case e.Type == 0 || e.Type == wire.TypeOPT || e.Type >= typeTKEY && e.Type <= typeAXFR:
		return e, errInvalidDNSType
	}
	a.place(&e, scope)
	// A greater TTL would be read as a goodbye (RFC 2181 section 8).
	e.Multiple, e.TTL = a.flags&publishMultiple != 0, min(e.TTL, math.MaxInt32)
	return e, a.checkMulticast(name)
}

// parseRData takes only what would be read back from a packet, so no compression. Like
// Avahi, it drops the empty strings of a TXT record.
func parseRData(t wire.Type, data []byte) (string, bool) {
	if len(data) == 0 || len(data) > math.MaxUint16 {
		return "", false
	}
	packed := binary.BigEndian.AppendUint16([]byte{0}, uint16(t))
	packed = append(packed, 0, byte(wire.ClassIN), 0, 0, 0, 0)
	packed = append(binary.BigEndian.AppendUint16(packed, uint16(len(data))), data...)
	r, _, err := wire.ParseRecordAt(packed, 0)
	if err != nil || r.Data != string(data) {
		return "", false
	}
	texts, wellFormed := r.Strings()
	switch t {
	case wire.TypeTXT:
		return wire.NewTXT(r.Name, 0, slices.DeleteFunc(texts, func(text string) bool { return text == "" })...).Data, wellFormed
	case wire.TypeHINFO:
		return r.Data, wellFormed && len(texts) == 2
	case wire.TypeA, wire.TypeAAAA:
		_, wellFormed = r.Addr()
		return r.Data, wellFormed
	}
	return r.Data, true
}
