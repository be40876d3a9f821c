package api

import (
	"context"
	"net/netip"

	"dotlocal/internal/dns/wire"
)

// Sleep is this machine's own dealings with sleep proxies.
type Sleep interface {
	// RegisterSleep hands the responder's records to the best proxy on each link.
	RegisterSleep(context.Context, SleepRegisterArgs) (SleepRegisterReply, error)
	// Resume tells the proxies that this machine is awake, if it has registered.
	Resume(context.Context) error
}

// SleepRegisterArgs are what the daemon has no right to find out.
type SleepRegisterArgs struct {
	// Passwords has, by link, the 4 or 6 bytes that must follow the magic packet.
	Passwords map[string][]byte `json:"passwords,omitempty"`
}

// SleepRegisterReply is also the output of "dotlocal sleep-proxy register --json".
type SleepRegisterReply struct {
	// Links are those that are answered on and have an Ethernet address.
	Links []SleepRegistration `json:"links"`
}

// SleepRegistration is how it went on one link.
type SleepRegistration struct {
	Link string `json:"link"`
	// Registered is false where no proxy has the records. The four after it are then zero.
	Registered   bool           `json:"registered"`
	Proxy        wire.Name      `json:"proxy"`
	Address      netip.AddrPort `json:"address"`
	LeaseSeconds int64          `json:"lease_seconds"`
	Records      int            `json:"records"`
	// Failures has a message for each proxy that was tried in vain.
	Failures []string `json:"failures"`
}
