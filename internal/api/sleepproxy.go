package api

import (
	"context"
	"net/netip"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/base/lists"
	"dotlocal/internal/dns/wire"
)

// SleepProxySection is there while a sleep proxy runs on this machine.
const SleepProxySection Section[SleepProxyStatus] = "sleep_proxy"

// SleepProxy is the responder's part in "dotlocal sleep-proxy serve". The caller decides
// who is asleep; the daemon stores nothing.
type SleepProxy interface {
	// OfferSleepProxy publishes the service on one link until ctx ends, and then lets go
	// of the link's sleepers, without goodbyes. A link has one offer at most. The first
	// event is OfferAccepted.
	OfferSleepProxy(ctx context.Context, args SleepOfferArgs, send func(SleepEvent) error) error
	// HoldSleeper adds a sleeper to a link that has an offer, or replaces it.
	HoldSleeper(context.Context, SleepHoldArgs) (SleepHoldReply, error)
	// ReleaseSleeper forgets a sleeper. One that is not known is no error.
	ReleaseSleeper(context.Context, SleepReleaseArgs) error
}

// SleepOfferArgs describe a proxy's service.
type SleepOfferArgs struct {
	Link string `json:"link"`
	// Instance is cut to fit a label. In it, %h stands for this machine's name.
	Instance string `json:"instance"`
	Port     uint16 `json:"port"`
}

// SleepEventKind is what a SleepEvent tells.
type SleepEventKind string

// The kinds.
const (
	// OfferAccepted: sleepers may be held from now on.
	OfferAccepted SleepEventKind = "accepted"
	// OwnerHeard: a multicast DNS packet had the owner option of a sleeper, with Seq.
	// If that is not the sleeper's own number, its records have been given up.
	OwnerHeard SleepEventKind = "owner"
	// OwnerReturned: a packet from one of the sleeper's addresses has claimed one of
	// its names, without an owner option. Its records have been given up.
	OwnerReturned SleepEventKind = "returned"
	// NameLost: another machine has taken Name, so the sleeper should be
	// woken to settle that. Its records have been given up.
	NameLost SleepEventKind = "conflict"
)

// SleepEvent is news for a proxy. A sleeper whose records were given up stays in the
// status. It is not answered for again until it is held with no records, or another Seq.
type SleepEvent struct {
	Kind SleepEventKind `json:"kind"`
	// MAC is the sleeper's primary one.
	MAC  inet.MAC  `json:"mac"`
	Seq  uint8     `json:"seq"`
	Name wire.Name `json:"name"`
}

// SleepHoldArgs are all that the daemon knows of a sleeper.
type SleepHoldArgs struct {
	Link    string  `json:"link"`
	Sleeper Sleeper `json:"sleeper"`
	// Seq is that of the registration's owner option.
	Seq uint8 `json:"seq"`
	// Records are announced and answered for at once, without probes. Those that an
	// earlier call had and this one lacks end without goodbyes. With none, the sleeper
	// is only listed and listened for.
	Records []RawRecord `json:"records"`
}

// SleepHoldReply tells what is not answered for.
type SleepHoldReply struct {
	// Refused are the names whose records were left out: this machine's own, another
	// sleeper's, and those that multicast DNS is not for.
	Refused []wire.Name `json:"refused"`
}

// SleepReleaseArgs name a sleeper.
type SleepReleaseArgs struct {
	Link string   `json:"link"`
	MAC  inet.MAC `json:"mac"`
	// Goodbye takes its records out of the link's caches. That is for a sleeper that
	// has gone, and not for one that has returned.
	Goodbye bool `json:"goodbye"`
}

// RawRecord is a record of class IN, with its data as on the wire, uncompressed.
type RawRecord struct {
	Name   wire.Name `json:"name"`
	Type   wire.Type `json:"type"`
	Unique bool      `json:"unique,omitempty"`
	TTL    uint32    `json:"ttl"`
	Data   []byte    `json:"data"`
}

// RawRecords converts records for JSON.
func RawRecords(records []wire.Record) []RawRecord {
	return lists.Map(records, func(r wire.Record) RawRecord {
		return RawRecord{Name: r.Name, Type: r.Type, Unique: r.Flush, TTL: r.TTL, Data: []byte(r.Data)}
	})
}

// WireRecords undoes RawRecords.
func WireRecords(raw []RawRecord) []wire.Record {
	return lists.Map(raw, func(r RawRecord) wire.Record {
		return wire.Record{Name: r.Name, Type: r.Type, Class: wire.ClassIN, Flush: r.Unique, TTL: r.TTL, Data: string(r.Data)}
	})
}

// SleepProxyStatus lists the proxies on this machine.
type SleepProxyStatus struct {
	Links []SleepProxyLink `json:"links"`
}

// SleepProxyLink describes the proxy on one link.
type SleepProxyLink struct {
	Link     string        `json:"link"`
	Service  PublishedName `json:"service"`
	Sleepers []Sleeper     `json:"sleepers"`
}

// Sleeper describes a registered machine, in its proxy's words.
type Sleeper struct {
	// MAC is the primary one of its owner option.
	MAC       inet.MAC     `json:"mac"`
	Name      wire.Name    `json:"name"`
	State     SleeperState `json:"state"`
	Addresses []netip.Addr `json:"addresses"`
	// Ports wake it, such as "tcp/445".
	Ports []string `json:"ports"`
	// Records counts those that it has registered.
	Records int       `json:"records"`
	Expires time.Time `json:"expires"`
	Wakeups int       `json:"wakeups"`
}

// SleeperState is how far a proxy has come with a sleeper.
type SleeperState string

// The states.
const (
	// SleeperProbing: it has registered, and has not yet been found silent.
	SleeperProbing SleeperState = "probing"
	SleeperAsleep  SleeperState = "asleep"
	// SleeperWaking: it has been sent the magic packet.
	SleeperWaking SleeperState = "waking"
)
