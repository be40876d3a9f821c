package netlink

import (
	"errors"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// blackholePriority comes before the rules of VPNs, and marks a rule as a Blackhole.
const blackholePriority = 353

// Blackhole is a routing rule that drops, without an ICMP error, the packets for one
// address that come in on one interface. Changing rules takes CAP_NET_ADMIN.
type Blackhole struct {
	From string
	To   netip.Addr
}

// Add adds the rule, unless it is there.
func (b Blackhole) Add() error {
	return unless(b.change(unix.RTM_NEWRULE, netlink.Create|netlink.Excl), unix.EEXIST)
}

// Close removes the rule, if it is there.
func (b Blackhole) Close() error { return unless(b.change(unix.RTM_DELRULE, 0), unix.ENOENT) }

func (b Blackhole) change(kind netlink.HeaderType, flags netlink.HeaderFlags) error {
	header := [unix.SizeofRtMsg]byte{0: familyOf(b.To), 1: byte(b.To.BitLen()), 7: unix.FR_ACT_BLACKHOLE}
	return change(kind, flags, header[:], func(e *netlink.AttributeEncoder) {
		e.Uint32(unix.FRA_PRIORITY, blackholePriority)
		e.String(unix.FRA_IIFNAME, b.From)
		e.Bytes(unix.FRA_DST, b.To.AsSlice())
	})
}

// RemoveBlackholes removes every Blackhole of an interface.
func RemoveBlackholes(from string) error {
	messages, err := dumpOnce(unix.RTM_GETRULE, unix.SizeofRtMsg)
	for _, m := range messages {
		rule, ok := parseRoute(m.Data) // the headers have one shape
		a := rule.attributes
		if to := addrOf(a[unix.FRA_DST]); ok && rule.bits == to.BitLen() && to.IsValid() && m.Data[7] == unix.FR_ACT_BLACKHOLE &&
			a.number(unix.FRA_PRIORITY) == blackholePriority && a.text(unix.FRA_IIFNAME) == from {
			err = errors.Join(err, Blackhole{from, to}.Close())
		}
	}
	return err
}
