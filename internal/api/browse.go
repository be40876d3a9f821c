package api

import (
	"cmp"
	"net/netip"
	"slices"

	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
)

// BrowseArgs say what to follow.
type BrowseArgs struct {
	dnssd.Selector
	// Watch says that the client will stay, so that DNS Push is worth seeking.
	Watch bool `json:"watch,omitempty"`
}

// Instance is a service as one link or domain shows it. Its text is printable.
type Instance struct {
	// Name is the full name; Instance, Type and Domain are its parts.
	Name     wire.Name `json:"name"`
	Instance string    `json:"instance"`
	Type     string    `json:"type"`
	Domain   string    `json:"domain"`
	Link     string    `json:"link,omitempty"`
	// Host is empty while no SRV record is known.
	Host      string       `json:"host"`
	Port      uint16       `json:"port"`
	Addresses []netip.Addr `json:"addresses"`
	TXT       []string     `json:"txt"`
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

// BrowseEvent is a change of one instance.
type BrowseEvent struct {
	Change Change `json:"event"`
	Instance
}

// BrowseUpdate is the news of one moment.
type BrowseUpdate struct {
	Events []BrowseEvent `json:"events,omitempty"`
	// Held are the changes among instances that are held back for their details,
	// which a client that stops listening lists as they are. One is Removed here
	// when it is Added in Events.
	Held []BrowseEvent `json:"held,omitempty"`
	// Warning says why the list may be incomplete.
	Warning string `json:"warning,omitempty"`
}

// ApplyEvents brings a list that is sorted by [Instance.Compare] up to date.
func ApplyEvents(list []Instance, events []BrowseEvent) []Instance {
	for _, e := range events {
		i, known := slices.BinarySearchFunc(list, e.Instance, Instance.Compare)
		if known {
			list = slices.Delete(list, i, i+1)
		}
		if e.Change != Removed {
			list = slices.Insert(list, i, e.Instance)
		}
	}
	return list
}

// AsAdded returns the events that add instances, such as those that are still held
// back when a client stops listening.
func AsAdded(instances []Instance) []BrowseEvent {
	var events []BrowseEvent
	for _, i := range instances {
		events = append(events, BrowseEvent{Change: Added, Instance: i})
	}
	return events
}
