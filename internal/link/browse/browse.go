package browse

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"time"

	"dotlocal/internal/api/quota"
	"dotlocal/internal/base/clock"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

const (
	// resolveGrace is how long a new instance is held back for its details, so
	// that it is reported once and not piece by piece.
	resolveGrace = time.Second
	// maxAddrs are reported for one instance.
	maxAddrs = 16
)

// sessionCost stands for a browser's own memory, with a TLS session.
var sessionCost = quota.Cost{Bytes: 32 << 10}

// Instance is a service as one link or domain shows it. Its text is printable.
type Instance struct {
	// Name is the full name; Instance, Type and Domain are its parts.
	Name     wire.Name
	Instance string
	Type     string
	Domain   string
	Link     string
	// Host is empty while no SRV record is known.
	Host      string
	Port      uint16
	Addresses []netip.Addr
	TXT       []string
}

// Compare orders instances by type, name and link.
func (i Instance) Compare(o Instance) int {
	return cmp.Or(dnssd.CompareInstances(i.Name, o.Name), cmp.Compare(i.Link, o.Link))
}

// Change is what happened to an instance.
type Change string

// The changes.
const (
	Added   Change = "added"
	Changed Change = "changed"
	Removed Change = "removed"
)

// Event is a change of one instance.
type Event struct {
	Change Change
	Instance
}

// Update is the news of one moment.
type Update struct {
	Events []Event
	// Held are the changes among instances that are held back for their details,
	// which a client that stops listening lists as they are. One is Removed here
	// when it is Added in Events.
	Held []Event
	// Warning says why the list may be incomplete.
	Warning string
}

// Browser follows the instances that a selector selects.
type Browser struct {
	Selector dnssd.Selector
	Source   Source
	Account  quota.Account
	// LinkName names the link with an index, and gives "" for 0.
	LinkName func(index int) string

	view    *View
	known   map[instanceKey]*tracked
	warning string
}

type instanceKey struct {
	name wire.Name
	link int
}

type resolved struct {
	Instance
	complete bool
}

type tracked struct {
	since time.Time
	// shown and held are the instance as Update.Events and Update.Held last gave
	// it, or nil.
	shown, held *Instance
}

// Run reports changes until ctx ends or send fails.
func (b *Browser) Run(ctx context.Context, send func(Update) error) error {
	root, err := b.Selector.Name()
	if err != nil {
		return err
	}
	if !b.Account.Take(sessionCost) {
		return ErrLimit
	}
	defer b.Account.Return(sessionCost)
	b.view, b.known = NewView(b.Source, b.Account), map[instanceKey]*tracked{}
	defer b.view.Close()
	for {
		var found map[instanceKey]resolved
		var problem error
		b.view.Read(func() { found, problem = b.find(root) })
		update, wait := b.compare(time.Now(), found)
		if problem == nil && b.view.Limited() {
			problem = ErrLimit
		}
		if problem != nil && problem.Error() != b.warning {
			b.warning, update.Warning = problem.Error(), problem.Error()
		}
		if len(update.Events)+len(update.Held) > 0 || update.Warning != "" {
			if err := send(update); err != nil {
				return err
			}
		}
		if !b.view.Wait(ctx, wait) {
			return nil
		}
	}
}

// find returns the instances, and any reason why root could not be read.
func (b *Browser) find(root wire.Name) (map[instanceKey]resolved, error) {
	pointers, err := b.view.Records(root, wire.TypePTR)
	if b.Selector.Type.IsRoot() {
		pointers = b.ofAllTypes(pointers)
	}
	found := map[instanceKey]resolved{}
	// The oldest come first, so that newcomers take no room from them.
	for _, p := range slices.Backward(pointers) {
		name, _ := p.Target()
		kind, domain := splitType(name.Parent())
		// A neighbour must not make us look up names elsewhere.
		if dnssd.IsType(kind) && (p.Link == 0 || domain.Equal(b.Selector.Domain) || domain.Equal(wire.Local)) {
			found[instanceKey{name.Fold(), p.Link}] = b.resolve(name, p.Link)
		}
	}
	return found, err
}

func splitType(name wire.Name) (kind, domain wire.Name) {
	domain = name.Parent().Parent()
	kind, _ = name.Trim(domain)
	return kind, domain
}

// ofAllTypes follows the pointers to service types, of which only the first two
// labels count (RFC 6763 section 9).
func (b *Browser) ofAllTypes(types []mdns.Found) (pointers []mdns.Found) {
	seen := map[wire.Name]bool{}
	for _, t := range types {
		target, _ := t.Target()
		kind, _ := splitType(target.Fold())
		if name, ok := kind.Join(b.Selector.Domain); ok && dnssd.IsType(kind) && !seen[kind] {
			seen[kind] = true
			more, _ := b.view.Records(name, wire.TypePTR)
			pointers = append(pointers, more...)
		}
	}
	return pointers
}

// onLink returns the records from one link, and those from unicast DNS.
func (v *View) onLink(name wire.Name, t wire.Type, link int) []mdns.Found {
	found, _ := v.Records(name, t)
	return slices.DeleteFunc(found, func(f mdns.Found) bool { return f.Link != link && f.Link != 0 && link != 0 })
}

// addresses returns a host's addresses, IPv4 first, with zone on those that need one.
func (v *View) addresses(host wire.Name, link int, zone string) []netip.Addr {
	addrs := []netip.Addr{}
	for _, r := range slices.Concat(v.onLink(host, wire.TypeA, link), v.onLink(host, wire.TypeAAAA, link)) {
		if addr, ok := r.Addr(); ok && addr.IsLinkLocalUnicast() {
			addrs = append(addrs, addr.WithZone(zone))
		} else if ok {
			addrs = append(addrs, addr)
		}
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	addrs = slices.Compact(addrs)
	return slices.Clone(addrs[:min(len(addrs), maxAddrs)])
}

// byPriority puts the most preferred SRV record first (RFC 2782).
func byPriority(a, b mdns.Found) int {
	x, _ := a.SRV()
	y, _ := b.SRV()
	return cmp.Or(cmp.Compare(x.Priority, y.Priority), cmp.Compare(y.Weight, x.Weight))
}

func (b *Browser) resolve(name wire.Name, link int) resolved {
	kind, domain := splitType(name.Parent())
	i := Instance{
		Name: name, Instance: wire.Printable(name.First()), Type: kind.Short(), Domain: domain.Short(),
		Link: wire.Printable(b.LinkName(link)), Addresses: []netip.Addr{}, TXT: []string{},
	}
	if records := b.view.onLink(name, wire.TypeSRV, link); len(records) > 0 {
		if srv, ok := slices.MinFunc(records, byPriority).SRV(); ok && !srv.Target.IsRoot() {
			i.Host, i.Port, i.Addresses = srv.Target.Short(), srv.Port, b.view.addresses(srv.Target, link, i.Link)
		}
	}
	texts := b.view.onLink(name, wire.TypeTXT, link)
	if len(texts) > 0 {
		i.TXT = attributes(texts[0].Record)
	}
	return resolved{i, len(texts) > 0 && len(i.Addresses) > 0}
}

// attributes leaves out strings with no key, and repeats of a key (RFC 6763
// section 6.4).
func attributes(txt wire.Record) []string {
	list, seen := []string{}, map[string]bool{"": true}
	texts, _ := txt.Strings()
	for _, text := range texts {
		key, _, _ := strings.Cut(text, "=")
		key = strings.ToLower(key)
		if !seen[key] {
			seen[key], list = true, append(list, wire.Printable(text))
		}
	}
	return list
}

// compare returns what differs from the last report, and when an instance that is
// held back will be due.
func (b *Browser) compare(now time.Time, found map[instanceKey]resolved) (u Update, wait <-chan time.Time) {
	maps.DeleteFunc(b.known, func(key instanceKey, t *tracked) bool {
		_, stays := found[key]
		if !stays {
			u.Events, u.Held = appendChange(u.Events, t.shown, nil), appendChange(u.Held, t.held, nil)
		}
		return !stays
	})
	var next time.Time
	for key, r := range found {
		t := b.known[key]
		if t == nil {
			t = &tracked{since: now}
			b.known[key] = t
		}
		var shown, held *Instance
		if due := t.since.Add(resolveGrace); t.shown == nil && !r.complete && now.Before(due) {
			held, next = &r.Instance, clock.Earliest(next, due)
		} else {
			shown = &r.Instance
		}
		u.Events, u.Held = appendChange(u.Events, t.shown, shown), appendChange(u.Held, t.held, held)
		t.shown, t.held = shown, held
	}
	slices.SortFunc(u.Events, func(a, b Event) int { return a.Compare(b.Instance) })
	if !next.IsZero() {
		wait = time.After(next.Sub(now))
	}
	return u, wait
}

// appendChange appends the event, if any, that leads from before to after. Either
// may be nil.
func appendChange(events []Event, before, after *Instance) []Event {
	switch {
	case reflect.DeepEqual(before, after):
		return events
	case before == nil:
		return append(events, Event{Added, *after})
	case after == nil:
		return append(events, Event{Removed, *before})
	}
	return append(events, Event{Changed, *after})
}
