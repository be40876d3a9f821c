package sleepproxy

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
)

// Limits for one link, beside sleep.MaxRecords. A sleeper has no share of its own in the
// records: whoever wanted more would only have to name another MAC.
const (
	maxSleepers = 256
	// maxAddresses keeps the kernel's filter within its 4,096 instructions.
	maxAddresses           = 1024
	maxAddressesPerSleeper = 32
	maxRecordBytes         = 2 << 20
)

// receiveUpdate takes a datagram from the proxy's port, and replies to a neighbour's.
func (m *machine) receiveUpdate(now time.Time, d inet.Datagram) {
	if d.Link != m.link.Index || d.Source.Port() == 0 || !m.link.isUnicastTo(d.Dest) || !m.link.OnLink(d.Source.Addr()) {
		return
	}
	r, err := sleep.ParseRegistration(d.Data)
	if errors.Is(err, sleep.ErrNotUpdate) {
		return
	}
	r.Lease = min(r.Lease, sleep.MaxLease)
	reply := sleep.Reply{ID: r.ID, Rcode: wire.FormErr}
	if err == nil {
		reply.Rcode = wire.Refused
		err = m.register(now, r, d.Source.Addr())
	}
	if err == nil {
		reply.Rcode, reply.Lease = wire.NoError, r.Lease
	} else if m.refusalLog.Allow(now) {
		slog.Warn("refused a registration", "from", d.Source.Addr(), "reason", err)
	}
	m.out.replies = append(m.out.replies, inet.Outgoing{Link: d.Link, To: d.Source, From: d.Dest, Data: reply.Pack()})
}

func (l *segment) isUnicastTo(dest netip.Addr) bool {
	return slices.ContainsFunc(l.Addrs, func(p netip.Prefix) bool { return p.Addr() == dest })
}

// register takes all of one message that can be used, or none of it. Messages of the same
// sleep add up, whatever their IDs and however often they come.
func (m *machine) register(now time.Time, r sleep.Registration, from netip.Addr) error {
	if !r.Owner.WakeMAC.IsUnicast() || r.Owner.WakeMAC == m.link.MAC || r.Owner.MAC == m.link.MAC {
		return fmt.Errorf("%s is not another machine's MAC", r.Owner.WakeMAC)
	}
	s := m.sleepers[r.Owner.MAC]
	if s == nil || s.phase == leaving || s.owner.Seq != r.Owner.Seq {
		s = &sleeper{owner: r.Owner}
	}
	records, err := m.usable(s, r.Records)
	if err != nil {
		return err
	}
	if err := m.checkRoom(s, records); err != nil {
		return err
	}
	before := len(s.addresses)
	s.owner, s.registered, s.expires, s.awakeSince = r.Owner, now, now.Add(r.Lease), time.Time{}
	m.add(s, records)
	// A message from elsewhere, such as another proxy, is no sign that it is awake.
	if a := m.addresses[from]; !s.answering() || len(s.addresses) > before || a != nil && a.sleeper == s {
		m.startProbing(s, now.Add(probeInterval))
	}
	m.changed(s)
	m.out.unsaved = true
	return nil
}

// usable returns the records that the proxy will hold. A machine may well have addresses
// in subnets that the proxy's has not, so those are only left out, unless it has no other.
func (m *machine) usable(s *sleeper, records []wire.Record) ([]wire.Record, error) {
	var kept recordSet
	var foreign netip.Addr
	hasAddress := len(s.addresses) > 0
	for _, r := range records {
		if !isAnswer(r) {
			continue
		}
		if ip, ok := addressOf(r); ok {
			held := m.addresses[ip]
			switch {
			case m.link.isReserved(ip):
				return nil, fmt.Errorf("%s is this machine's address or a router's", ip)
			case held != nil && held.sleeper.owner.MAC != s.owner.MAC && held.sleeper.phase != leaving:
				return nil, fmt.Errorf("%s is registered by %s", ip, held.sleeper.owner.MAC)
			case !m.link.canHold(ip):
				foreign = ip
				continue
			}
			hasAddress = true
		}
		kept.put(r)
	}
	if foreign.IsValid() && !hasAddress {
		return nil, fmt.Errorf("%s is not a host's address on this link", foreign)
	}
	return kept.list, nil
}

// isAnswer reports whether r is for multicast DNS to answer with. The responder makes
// NSEC records of its own. NULL ones describe TCP connections to keep alive, with their
// sequence numbers, and are for the proxy's eyes only.
func isAnswer(r wire.Record) bool {
	return r.Type != wire.TypeNSEC && r.Type != wire.Type(dns.TypeNULL) && (r.Name.Below(wire.Local) || mdns.IsReverse(r.Name))
}

// checkRoom fails if s may not have the records as well as its own.
func (m *machine) checkRoom(s *sleeper, records []wire.Record) error {
	sleepers, count, bytes, own := 1, len(s.records.list), s.records.bytes, len(s.addresses)
	for _, r := range records {
		if s.records.has(r) {
			continue
		}
		count, bytes = count+1, bytes+r.Len()
		if _, ok := reverseOf(r); ok {
			own++
		}
	}
	addresses := own
	for mac, other := range m.sleepers {
		if mac != s.owner.MAC {
			sleepers, addresses = sleepers+1, addresses+len(other.addresses)
			count, bytes = count+len(other.records.list), bytes+other.records.bytes
		}
	}
	switch {
	case sleepers > maxSleepers:
		return fmt.Errorf("more than %d sleepers", maxSleepers)
	case count > sleep.MaxRecords:
		return fmt.Errorf("more than %d records", sleep.MaxRecords)
	case bytes > maxRecordBytes:
		return fmt.Errorf("more than %d bytes of records", maxRecordBytes)
	case own > maxAddressesPerSleeper:
		return fmt.Errorf("more than %d addresses for one machine", maxAddressesPerSleeper)
	case addresses > maxAddresses:
		return fmt.Errorf("more than %d addresses", maxAddresses)
	}
	return nil
}

// add gives s the records, and the place of any earlier sleep of the same machine.
func (m *machine) add(s *sleeper, records []wire.Record) {
	if s.ports == nil {
		s.ports = map[Port]bool{}
	}
	for _, r := range records {
		s.records.put(r)
		if port, ok := portOf(r); ok {
			s.ports[port] = true
		}
		if ip, ok := reverseOf(r); ok {
			m.addAddress(s, ip)
		}
	}
	if earlier := m.sleepers[s.owner.MAC]; earlier != nil && earlier != s {
		s.lastWake = earlier.lastWake
		m.forget(earlier)
	}
	m.sleepers[s.owner.MAC] = s
}

func (m *machine) addAddress(s *sleeper, ip netip.Addr) {
	a := m.addresses[ip]
	switch {
	case a == nil:
		a = &address{ip: ip}
	case a.sleeper == s:
		return
	default:
		a.sleeper.addresses = slices.DeleteFunc(a.sleeper.addresses, func(other *address) bool { return other == a })
	}
	a.sleeper, a.onLink = s, m.link.canHold(ip)
	m.addresses[ip], s.addresses = a, append(s.addresses, a)
	m.out.rewatch = true
}
