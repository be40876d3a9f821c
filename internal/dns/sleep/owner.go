// Package sleep is what a sleeping machine and its proxy say to each other, as Apple's
// mDNSResponder says it: the proxy's offer, the registration and its reply, and the
// owner option of draft-cheshire-edns0-owner-option.
package sleep

import (
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
)

// The EDNS options. IANA has given the second code to another use since.
const (
	optionLease wire.OptionCode = 2
	optionOwner wire.OptionCode = 4
)

// Owner says which machine a message speaks for, and of which of its sleeps.
type Owner struct {
	// Seq changes each time that the machine wakes.
	Seq uint8
	// MAC names the machine. WakeMAC is that of its interface on this link: the two are
	// equal where the option has only one.
	MAC, WakeMAC inet.MAC
	// Password follows the magic packet. It has 0, 4 or 6 bytes.
	Password string
}

// The option's version and sequence number come before the addresses.
const (
	ownerHeadLen = 2
	oneMACLen    = ownerHeadLen + len(inet.MAC{})
	twoMACsLen   = oneMACLen + len(inet.MAC{})
)

// Option returns o in its shortest form.
func (o Owner) Option() wire.Option {
	data := append([]byte{0, o.Seq}, o.MAC[:]...)
	if o.WakeMAC != o.MAC || o.Password != "" {
		data = append(append(data, o.WakeMAC[:]...), o.Password...)
	}
	return wire.Option{Code: optionOwner, Data: string(data)}
}

// Record returns the OPT record that carries o in a multicast DNS message, as the last
// of its additional section.
func (o Owner) Record() wire.Record {
	data := o.Option().Data
	return wire.Record{Type: wire.TypeOPT, Class: MessageSize, Data: string([]byte{0, byte(optionOwner), 0, byte(len(data))}) + data}
}

// OwnerOf returns the first owner option of version 0 in e, which may be nil.
func OwnerOf(e *wire.EDNS) (Owner, bool) {
	if e == nil {
		return Owner{}, false
	}
	for _, option := range e.Options {
		if o, ok := parseOwner(option); ok {
			return o, true
		}
	}
	return Owner{}, false
}

func parseOwner(option wire.Option) (o Owner, ok bool) {
	data := option.Data
	if option.Code != optionOwner || len(data) < oneMACLen || data[0] != 0 {
		return Owner{}, false
	}
	o.Seq = data[1]
	copy(o.MAC[:], data[ownerHeadLen:])
	switch len(data) {
	case oneMACLen:
	case twoMACsLen, twoMACsLen + 4, twoMACsLen + 6:
		copy(o.WakeMAC[:], data[oneMACLen:])
		o.Password = data[twoMACsLen:]
	default:
		return Owner{}, false
	}
	if o.WakeMAC == (inet.MAC{}) {
		o.WakeMAC = o.MAC
	}
	return o, o.MAC != inet.MAC{}
}
