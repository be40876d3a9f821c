package api

import (
	"context"
	"errors"

	"dotlocal/internal/dns/linkdns"
)

// LinkSettings are the DNS settings of each network interface, by its index. They
// exist only under bus.resolved.
type LinkSettings interface {
	// CheckLink returns the error that SetLink would, so that nobody is asked to
	// authorise a change that cannot be made. SetLink may still fail.
	CheckLink(index int, change linkdns.Change) error
	// SetLink returns once the change is in force and stored. program describes the
	// caller, as in "NetworkManager (pid 12)", and may be empty. An error wraps
	// ErrNoSuchLink, ErrLinkBusy, linkdns.ErrInvalid or linkdns.ErrUnsupported.
	SetLink(ctx context.Context, index int, change linkdns.Change, program string) error
	// Link describes one link, even one that was made a moment ago, for which it
	// may wait for a change of the daemon's state. It fails with ErrNoSuchLink.
	Link(index int) (LinkDNS, error)
	// DNSConfig describes them all. It never waits for a change.
	DNSConfig() DNSConfig
	// ResetServers forgets what was learnt about the servers' health and features.
	ResetServers()
}

// The refusals of a link, for errors.Is.
var (
	ErrNoSuchLink = errors.New("no such link")
	// ErrLinkBusy is for the loopback interface, and those of systemd-networkd.
	ErrLinkBusy = errors.New("the link takes no settings here")
)

// DNSConfig is what is in force.
type DNSConfig struct {
	// Global has index 0. Its servers are those that belong to no link, and its
	// modes those of a link that has none set.
	Global LinkDNS
	// Links has every interface but loopback, by index.
	Links          []LinkDNS
	ResolvConfMode ResolvConfMode
	// StubListener says that the stub is on 127.0.0.53.
	StubListener  bool
	LLMNRHostname string
}

// LinkDNS is the state of one link.
type LinkDNS struct {
	Index int
	Name  string
	// Settings has the modes that are in effect, none of them Unset. Its lists are shared.
	linkdns.Settings
	// Current is the server that is asked first now. Its address is invalid if there is none.
	Current linkdns.Server
	// Accessible parallels Servers: the link can be used, and the server is not known to be dead.
	Accessible []bool
	// Validated says that DNSSEC is on, and Current is not known to strip signatures.
	Validated bool
	Scopes    Scopes
	// SetBy names who gave the settings, and is empty if none is set.
	SetBy string
	// Unused says why the link's servers are not asked, if it has any.
	Unused string
}

// Scopes are the protocols by which a link is asked now.
type Scopes struct{ DNS, LLMNR4, LLMNR6, MDNS4, MDNS6 bool }

// ResolvConfMode says which file /etc/resolv.conf is: "stub", "uplink", "static",
// "missing" or "foreign".
type ResolvConfMode string
