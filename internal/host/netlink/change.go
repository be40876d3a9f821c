package netlink

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// This file changes IPv4 addresses, routes and rules, which takes CAP_NET_ADMIN.
// Adding what is there, or removing what is not, is no error.

// change sends one request to the routing socket.
func change(kind netlink.HeaderType, flags netlink.HeaderFlags, header []byte, encode func(*netlink.AttributeEncoder)) error {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return fmt.Errorf("open netlink: %w", err)
	}
	defer conn.Close()
	_, err = conn.Execute(request(kind, flags|netlink.Acknowledge, header, encode))
	return err
}

// dumpOnce is dump on a socket of its own.
func dumpOnce(kind netlink.HeaderType, headerLen int) ([]netlink.Message, error) {
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	defer conn.Close()
	return dump(conn, kind, headerLen)
}

func request(kind netlink.HeaderType, flags netlink.HeaderFlags, header []byte, encode func(*netlink.AttributeEncoder)) netlink.Message {
	encoder := netlink.NewAttributeEncoder()
	encode(encoder)
	encoded, _ := encoder.Encode() // only an oversize attribute fails
	return netlink.Message{Header: netlink.Header{Type: kind, Flags: flags | netlink.Request}, Data: slices.Concat(header, encoded)}
}

func unless(err, harmless error) error {
	if errors.Is(err, harmless) {
		return nil
	}
	return err
}

// Address is an IPv4 address of an interface.
type Address struct {
	Index  int
	Prefix netip.Prefix
	// Metric is 0 before Linux 4.18.
	Metric uint32
	// Label is the interface's name, unless the address was given another.
	Label                 string
	Deprecated, Secondary bool
}

// Addresses returns those of every interface.
func Addresses() ([]Address, error) {
	messages, err := dumpOnce(unix.RTM_GETADDR, unix.SizeofIfAddrmsg)
	if err != nil {
		return nil, fmt.Errorf("list addresses: %w", err)
	}
	var list []Address
	for _, m := range messages {
		if a, ok := parseAddress(m.Data); ok && a.prefix.Addr().Is4() {
			more := parseAttributes(m.Data[unix.SizeofIfAddrmsg:])
			list = append(list, Address{
				Index: a.index, Prefix: a.prefix, Metric: more.number(unix.IFA_RT_PRIORITY), Label: more.text(unix.IFA_LABEL),
				Deprecated: a.flags&unix.IFA_F_DEPRECATED != 0, Secondary: a.flags&unix.IFA_F_SECONDARY != 0,
			})
		}
	}
	return list, nil
}

func (a Address) header() []byte {
	return binary.NativeEndian.AppendUint32([]byte{unix.AF_INET, byte(a.Prefix.Bits()), 0, unix.RT_SCOPE_LINK}, uint32(a.Index))
}

// Add gives the interface a, with link scope and no route, or updates it.
func (a Address) Add() error {
	ip := a.Prefix.Addr().AsSlice()
	preferred := uint32(math.MaxUint32) // for ever
	if a.Deprecated {
		preferred = 0
	}
	return change(unix.RTM_NEWADDR, netlink.Create|netlink.Replace, a.header(), func(e *netlink.AttributeEncoder) {
		e.Bytes(unix.IFA_LOCAL, ip)
		e.Bytes(unix.IFA_BROADCAST, binary.BigEndian.AppendUint32(nil, binary.BigEndian.Uint32(ip)|math.MaxUint32>>a.Prefix.Bits()))
		e.Uint32(unix.IFA_FLAGS, unix.IFA_F_NOPREFIXROUTE)
		e.Uint32(unix.IFA_RT_PRIORITY, a.Metric)
		e.Do(unix.IFA_CACHEINFO, func() ([]byte, error) {
			return binary.Append(nil, binary.NativeEndian, unix.IfaCacheinfo{Prefered: preferred, Valid: math.MaxUint32}) //nolint:misspell // The kernel's spelling.
		})
	})
}

// Remove takes a from the interface, and leaves the other addresses of its subnet.
func (a Address) Remove() error {
	others, _ := Addresses() // without them a goes all the same
	var err error
	if slices.ContainsFunc(others, func(o Address) bool {
		return o.Index == a.Index && o.Secondary && o.Prefix != a.Prefix && o.Prefix.Masked() == a.Prefix.Masked()
	}) {
		err = promoteSecondaries(a.Index)
	}
	return errors.Join(err, unless(change(unix.RTM_DELADDR, 0, a.header(), func(e *netlink.AttributeEncoder) {
		e.Bytes(unix.IFA_LOCAL, a.Prefix.Addr().AsSlice())
	}), unix.EADDRNOTAVAIL))
}

// promoteSecondaries sets the sysctl without which a subnet's first address takes
// the later ones with it.
func promoteSecondaries(index int) error {
	const setting = 20 // IPV4_DEVCONF_PROMOTE_SECONDARIES
	header := make([]byte, unix.SizeofIfInfomsg)
	binary.NativeEndian.PutUint32(header[4:], uint32(index))
	return change(unix.RTM_SETLINK, 0, header, func(e *netlink.AttributeEncoder) {
		nest(e, func(e *netlink.AttributeEncoder) { e.Uint32(setting, 1) }, unix.IFLA_AF_SPEC, unix.AF_INET, unix.IFLA_INET_CONF)
	})
}

// nest encodes attributes inside those of path, the outermost first.
func nest(e *netlink.AttributeEncoder, encode func(*netlink.AttributeEncoder), path ...uint16) {
	if len(path) == 0 {
		encode(e)
		return
	}
	e.Nested(path[0], func(inner *netlink.AttributeEncoder) error {
		nest(inner, encode, path[1:]...)
		return nil
	})
}

// Route leads straight to an interface, without a gateway.
type Route struct {
	Index         int
	To            netip.Prefix
	Source        netip.Addr
	Table, Metric uint32
}

// Add replaces any route of the same destination, table and metric.
func (r Route) Add() error { return r.change(unix.RTM_NEWROUTE, netlink.Create|netlink.Replace) }

// Remove removes r, whatever its source.
func (r Route) Remove() error {
	r.Source = netip.Addr{}
	return unless(r.change(unix.RTM_DELROUTE, 0), unix.ESRCH)
}

func (r Route) change(kind netlink.HeaderType, flags netlink.HeaderFlags) error {
	header := [unix.SizeofRtMsg]byte{0: unix.AF_INET, 1: byte(r.To.Bits()), 5: unix.RTPROT_STATIC, 6: unix.RT_SCOPE_LINK, 7: unix.RTN_UNICAST}
	return change(kind, flags, header[:], func(e *netlink.AttributeEncoder) {
		e.Bytes(unix.RTA_DST, r.To.Addr().AsSlice())
		e.Uint32(unix.RTA_OIF, uint32(r.Index))
		e.Uint32(unix.RTA_TABLE, r.Table)
		e.Uint32(unix.RTA_PRIORITY, r.Metric)
		if r.Source.IsValid() {
			e.Bytes(unix.RTA_PREFSRC, r.Source.AsSlice())
		}
	})
}

// Rule has the packets from one address routed by a table.
type Rule struct {
	Priority, Table uint32
	From            netip.Addr
	// To, if valid, narrows it to those destinations.
	To netip.Prefix
	// NoDefault passes over the table's default routes.
	NoDefault bool
}

// Rules returns the rules for packets from one address, without To and NoDefault.
func Rules() ([]Rule, error) {
	messages, err := dumpOnce(unix.RTM_GETRULE, unix.SizeofRtMsg)
	var rules []Rule
	for _, m := range messages {
		rule, ok := parseRoute(m.Data) // the headers have one shape
		a := rule.attributes
		if from := addrOf(a[unix.FRA_SRC]); ok && from.Is4() && int(m.Data[2]) == from.BitLen() {
			rules = append(rules, Rule{Priority: a.number(unix.FRA_PRIORITY), Table: a.number(unix.FRA_TABLE), From: from})
		}
	}
	return rules, err
}

// Add adds r.
func (r Rule) Add() error {
	return unless(r.change(unix.RTM_NEWRULE, netlink.Create|netlink.Excl), unix.EEXIST)
}

// Remove removes r.
func (r Rule) Remove() error { return unless(r.change(unix.RTM_DELRULE, 0), unix.ENOENT) }

func (r Rule) change(kind netlink.HeaderType, flags netlink.HeaderFlags) error {
	// A struct fib_rule_hdr has the shape of a route's header.
	header := [unix.SizeofRtMsg]byte{0: unix.AF_INET, 1: byte(max(r.To.Bits(), 0)), 2: byte(r.From.BitLen()), 7: unix.FR_ACT_TO_TBL}
	return change(kind, flags, header[:], func(e *netlink.AttributeEncoder) {
		e.Uint32(unix.FRA_PRIORITY, r.Priority)
		e.Uint32(unix.FRA_TABLE, r.Table)
		e.Bytes(unix.FRA_SRC, r.From.AsSlice())
		if r.To.IsValid() {
			e.Bytes(unix.FRA_DST, r.To.Addr().AsSlice())
		}
		if r.NoDefault {
			e.Uint32(unix.FRA_SUPPRESS_PREFIXLEN, 0)
		}
	})
}
