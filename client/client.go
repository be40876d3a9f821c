// Package client looks names up and browses for services through the dotlocal
// daemon on this machine. It needs no privilege and no cgo, and takes the same
// path as every other lookup, with the daemon's caches and policy.
//
// Names and text are safe to print: a byte that is not is written as \DDD, as in a
// zone file. Every function takes names in that form too.
package client

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
)

// Errors to test for with [errors.Is]. After any other, a later try may succeed
// unless the argument was wrong.
var (
	// ErrNotFound says that the name does not exist.
	ErrNotFound = errors.New("no such name")
	// ErrNoData says that the name exists, but has no record of the type.
	ErrNoData = errors.New("no record of that type")
	// ErrNoDaemon says that the daemon does not run, or stopped during the call.
	ErrNoDaemon = control.ErrNoDaemon
)

// Record is a resource record.
type Record struct {
	// Name has no final dot.
	Name string
	// Type is a mnemonic, such as "SRV".
	Type string
	TTL  time.Duration
	// Data is as a zone file has it. A link-local IPv6 address has its zone.
	Data string
	// Link is the interface on which the record was heard; "" if on none.
	Link string
}

// Lookup returns the records of a type, such as "TXT" or "TYPE65", after any CNAME
// records that lead to them.
func Lookup(ctx context.Context, name, recordType string) ([]Record, error) {
	t, err := wire.ParseType(recordType)
	if err != nil {
		return nil, fmt.Errorf("look up %q: %w", name, err)
	}
	answers, err := query(ctx, name, t)
	var records []Record
	for _, r := range answers {
		records = append(records, Record{Name: r.Name.Short(), Type: r.Type.String(), TTL: time.Duration(r.TTL) * time.Second, Data: r.Data, Link: r.Link})
	}
	return records, err
}

// LookupHost returns the addresses of both families. A link-local IPv6 address
// from a link has that link as its zone.
func LookupHost(ctx context.Context, name string) ([]netip.Addr, error) {
	const bothFamilies = 0
	answers, err := query(ctx, name, bothFamilies)
	var addrs []netip.Addr
	for _, r := range answers {
		if addr, err := netip.ParseAddr(r.Data); err == nil && r.Type.IsAddress() {
			addrs = append(addrs, addr)
		}
	}
	return addrs, err
}

// LookupAddr returns the names of an address, without final dots.
func LookupAddr(ctx context.Context, addr netip.Addr) ([]string, error) {
	if !addr.IsValid() {
		return nil, errors.New("look up an address: it is the zero netip.Addr")
	}
	answers, err := query(ctx, wire.ReverseName(addr.Unmap()).String(), wire.TypePTR)
	var names []string
	for _, r := range answers {
		if name, err := wire.ParseName(r.Data); err == nil && r.Type == wire.TypePTR {
			names = append(names, name.Short())
		}
	}
	return names, err
}

// query returns answers that include one of type t, or else an error.
func query(ctx context.Context, name string, t wire.Type) ([]api.Record, error) {
	var reply api.QueryReply
	parsed, err := wire.ParseName(name)
	if err == nil {
		reply, err = control.Query.Call(ctx, api.QueryArgs{Name: parsed, Type: t})
	}
	if err == nil && !reply.Found {
		err = whyNotFound(reply)
	}
	if err != nil {
		return nil, fmt.Errorf("look up %q: %w", name, err)
	}
	return reply.Answers, nil
}

func whyNotFound(reply api.QueryReply) error {
	switch {
	case reply.Rcode == wire.NXDomain.String():
		return ErrNotFound
	case reply.Rcode == wire.NoError.String():
		return ErrNoData
	case reply.Error != nil && reply.Error.Text != "":
		return fmt.Errorf("%s (%s)", wire.Printable(reply.Error.Text), reply.Rcode)
	}
	return fmt.Errorf("failed (%s)", reply.Rcode)
}
