// Package sleepproxy stands in for the sleeping machines of one link, as Apple's sleep
// proxy does (section 16 of draft-cheshire-dnsext-multicastdns-02). It takes their
// registrations, answers ARP and neighbour discovery for them, and wakes them when
// they are wanted. A Responder, in another process, answers multicast DNS.
package sleepproxy

import (
	"context"
	"net/netip"
	"strconv"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
)

// Phase is how far the proxy has come with a sleeper.
type Phase string

// The phases.
const (
	// Probing: it has not yet been found silent, so nothing is answered for it.
	Probing Phase = "probing"
	Asleep  Phase = "asleep"
	// Waking is Asleep after a magic packet, with probes that look for its return.
	Waking Phase = "waking"
	// leaving: its registration has ended, but it is still owed its addresses or a wake-up.
	leaving Phase = "leaving"
)

// Port is where a service listens.
type Port struct {
	TCP    bool // or else UDP
	Number uint16
}

func (p Port) String() string {
	if p.TCP {
		return "tcp/" + strconv.Itoa(int(p.Number))
	}
	return "udp/" + strconv.Itoa(int(p.Number))
}

// Sleeper describes a registered machine.
type Sleeper struct {
	MAC       inet.MAC
	Seq       uint8
	Name      wire.Name
	Phase     Phase
	Addresses []netip.Addr
	Ports     []Port
	// Registered counts its records. Answers has those to answer with at present.
	Registered int
	Answers    []wire.Record
	// Lease is what remains of it.
	Lease   time.Duration
	Wakeups int
}

// Responder answers multicast DNS on the link.
type Responder interface {
	// Offer publishes the proxy's service until ctx ends or it fails, and then forgets all
	// sleepers. An error that matches fs.ErrPermission is final.
	Offer(ctx context.Context, port uint16, listener Listener) error
	// Hold adds or replaces a sleeper, and returns the names that it may not have.
	Hold(context.Context, Sleeper) (refused []wire.Name, err error)
	// Release forgets a sleeper. goodbye takes its records out of the link's caches.
	Release(ctx context.Context, mac inet.MAC, goodbye bool) error
}

// Listener is told what a Responder learns.
type Listener interface {
	// Accepted comes first: sleepers may be held from now on.
	Accepted()
	// OwnerHeard reports an owner option.
	OwnerHeard(mac inet.MAC, seq uint8)
	// Returned reports that a sleeper claims its own name, without that option.
	Returned(mac inet.MAC)
	// NameLost reports that another machine has one of a sleeper's names.
	NameLost(mac inet.MAC)
}
