package sleepproxy

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mdlayher/ethernet"
	"github.com/miekg/dns"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/link/ether"
	"dotlocal/internal/link/linktest"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	os.Exit(m.Run())
}

var ip = netip.MustParseAddr

// station is a machine on the simulated link. It builds frames as the proxy does.
func station(id byte) *segment {
	l := &segment{MAC: inet.MAC{2, 0, 0, 0, 0, id}, Up: true}
	l.Index, l.Name = 2, "eth0"
	for _, format := range []string{"192.0.2.%d/24", "2001:db8::%d/64", "fe80::%d/64"} {
		l.Addrs = append(l.Addrs, netip.MustParsePrefix(fmt.Sprintf(format, id)))
		l.Reserved = append(l.Reserved, l.Addrs[len(l.Addrs)-1].Addr())
	}
	return l
}

var (
	self, nas, client = station(1), station(5), station(9)
	nas4, nas6        = ip("192.0.2.5"), ip("2001:db8::5")
	nasOwner          = ownerOf(nas.MAC, 7)
	macNames          = map[inet.MAC]string{self.MAC: "proxy", nas.MAC: "nas", client.MAC: "client", ether.Broadcast: "all"}
)

func ownerOf(mac inet.MAC, seq uint8) sleep.Owner {
	return sleep.Owner{Seq: seq, MAC: mac, WakeMAC: mac}
}

// hostLines returns the records of a host's addresses.
func hostLines(name string, addrs ...netip.Addr) (lines []string) {
	for _, addr := range addrs {
		lines = append(lines, fmt.Sprintf("!%s %s %s", name, wire.AddressType(addr), addr), fmt.Sprintf("!%s PTR %s", wire.ReverseName(addr), name))
	}
	return lines
}

var (
	serviceLines = []string{
		"_smb._tcp.local. PTR NAS._smb._tcp.local.", "!NAS._smb._tcp.local. SRV 0 0 445 nas.local.",
		"!NAS._tftp._UDP.local. SRV 0 0 69 nas.local.", "!NAS._device-info._tcp.local. SRV 0 0 0 nas.local.",
	}
	nasLines = slices.Concat(hostLines("nas.local.", nas4, nas6), serviceLines)
)

// rig is a proxy on a fake clock, and the host and the responder around it.
type rig struct {
	t      *testing.T
	system *linktest.Host
	proxy  *proxy

	mu      sync.Mutex
	start   time.Time
	events  []string
	watched watchList
	replies []inet.Outgoing
	magic   [][]byte
	saves   int
	stored  []storedSleeper
	saveErr error

	held     map[inet.MAC]Sleeper
	goodbyes []inet.MAC
	refuse   []wire.Name
	restartC chan struct{}
}

func simulate(t *testing.T, f func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		f(newRig(t, nil, 0))
		dnstest.Equal(t, "panics", guard.Panics(), 0)
	})
}

func newRig(t *testing.T, sleepers []storedSleeper, elapsed time.Duration) *rig {
	r := &rig{t: t, system: new(linktest.Network).NewHost(), start: time.Now(), restartC: make(chan struct{})}
	r.proxy = newProxy(r.system, r)
	r.proxy.loop.Do(func(now time.Time) { r.proxy.machine.restore(now, sleepers, elapsed) })
	r.proxy.setLink(home())
	var offer sync.WaitGroup
	offer.Go(func() { _ = r.proxy.keepOffering(t.Context(), r, 1234) })
	t.Cleanup(func() {
		offer.Wait()
		r.proxy.stop()
	})
	synctest.Wait()
	return r
}

// home is the proxy's link, with a router.
func home() segment {
	l := *station(1)
	l.Reserved = append(l.Reserved, ip("192.0.2.254"), ip("fe80::254"))
	return l
}

func (r *rig) locked(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

func (r *rig) note(format string, args ...any) {
	r.locked(func() { r.events = append(r.events, time.Since(r.start).String()+" "+fmt.Sprintf(format, args...)) })
}

func (r *rig) watch(w watchList)     { r.locked(func() { r.watched = w }) }
func (r *rig) reply(o inet.Outgoing) { r.locked(func() { r.replies = append(r.replies, o) }) }

func (r *rig) setNeighbour(ip netip.Addr, mac inet.MAC) {
	r.note("tell the kernel %s is %s", ip, macNames[mac])
}

func (r *rig) sendFrame(frame []byte) {
	if from := inet.MAC(frame[6:]); from != self.MAC {
		r.t.Errorf("a frame from %s", from)
	}
	switch p, _ := parseFrame(frame).(resolution); {
	case binary.BigEndian.Uint16(frame[ether.OffsetType:]) == 0x0842:
		r.locked(func() { r.magic = append(r.magic, frame[ether.OffsetPayload:]) })
		r.note("wake to %s", macNames[inet.MAC(frame)])
	case p.wanted.IsValid() && !p.claimed.IsValid():
		r.note("probe %s", p.wanted)
	case p.wanted.IsValid():
		r.note("ask %s", p.wanted)
	case p.announcement:
		r.note("announce %s is %s", p.claimed, macNames[p.mac])
	default:
		r.note("answer %s is %s to %s", p.claimed, macNames[p.mac], macNames[inet.MAC(frame)])
	}
}

func (r *rig) save(_ time.Time, sleepers []storedSleeper) (err error) {
	r.locked(func() {
		err = r.saveErr
		if err == nil {
			r.saves, r.stored = r.saves+1, sleepers
		}
	})
	return err
}

func (r *rig) Offer(ctx context.Context, _ uint16, listener Listener) error {
	r.locked(func() { r.held = map[inet.MAC]Sleeper{} })
	defer r.locked(func() { r.held = nil })
	listener.Accepted()
	select {
	case <-ctx.Done():
	case <-r.restartC:
	}
	return errors.New("hung up")
}

func (r *rig) Hold(_ context.Context, s Sleeper) ([]wire.Name, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.held == nil {
		return nil, errors.New("no offer")
	}
	r.held[s.MAC] = s
	return r.refuse, nil
}

func (r *rig) Release(_ context.Context, mac inet.MAC, goodbye bool) error {
	r.locked(func() {
		delete(r.held, mac)
		if goodbye {
			r.goodbyes = append(r.goodbyes, mac)
		}
	})
	return nil
}

func (r *rig) run(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// take returns what has happened since the last time, from which it counts anew.
func (r *rig) take() (events []string) {
	r.locked(func() { events, r.events, r.start = r.events, nil, time.Now() })
	return events
}

func (r *rig) expect(what string, want ...string) {
	r.t.Helper()
	dnstest.Lines(r.t, what, r.take(), want...)
}

// sleeper returns what the responder knows of the NAS.
func (r *rig) sleeper() (s Sleeper) {
	r.run(2 * tellInterval)
	r.locked(func() { s = r.held[nasOwner.MAC] })
	return s
}

func (r *rig) expectPhase(phase Phase) {
	r.t.Helper()
	s := r.sleeper()
	dnstest.Equal(r.t, "phase", s.Phase, phase)
	dnstest.Equal(r.t, "answered for", len(s.Answers) > 0, phase == Asleep || phase == Waking)
}

// hear passes frames through the kernel's filter to the proxy.
func (r *rig) hear(frames ...[]byte) {
	for _, frame := range frames {
		var w watchList
		r.locked(func() { w = r.watched })
		if passes(w.filter(matchKeys), frame) {
			r.proxy.receiveFrame(frame)
		}
	}
}

func passes(filter ether.Filter, frame []byte) bool {
	return filter != nil && dnstest.Must(dnstest.Must(bpf.NewVM(filter)).Run(frame)) > 0
}

// update is a registration as miekg/dns writes it.
func update(owner sleep.Owner, lease uint32, lines ...string) *dns.Msg {
	data := slices.Concat([]byte{0, owner.Seq}, owner.MAC[:], owner.WakeMAC[:], []byte(owner.Password))
	return &dns.Msg{MsgHdr: dns.MsgHdr{Id: 0x1234, Opcode: dns.OpcodeUpdate}, Ns: dnstest.RRs(lines...), Extra: []dns.RR{&dns.OPT{
		Hdr:    dns.RR_Header{Name: ".", Rrtype: dns.TypeOPT, Class: 1440},
		Option: []dns.EDNS0{&dns.EDNS0_UL{Code: dns.EDNS0UL, Lease: lease}, &dns.EDNS0_LOCAL{Code: 4, Data: data}},
	}}}
}

func datagram(m *dns.Msg) inet.Datagram {
	return inet.Datagram{Link: 2, Source: netip.AddrPortFrom(nas4, 5353), Dest: ip("192.0.2.1"), Data: lab.Pack(m)}
}

// exchange returns the reply to d, or nil.
func (r *rig) exchange(d inet.Datagram) (reply *dns.Msg) {
	r.proxy.receiveUpdate(d)
	r.locked(func() {
		for _, o := range r.replies {
			if o.To != d.Source || o.From != d.Dest {
				r.t.Errorf("a reply from %s to %s", o.From, o.To)
			}
			reply = dnstest.Unpack(r.t, o.Data)
		}
		r.replies = nil
	})
	return reply
}

func (r *rig) register(owner sleep.Owner, lines ...string) (rcode int) {
	return r.exchange(datagram(update(owner, 7200, lines...))).Rcode
}

// putToSleep registers the NAS, and waits until the proxy has nothing more to send.
func (r *rig) putToSleep() {
	r.t.Helper()
	dnstest.Equal(r.t, "rcode", r.register(nasOwner, nasLines...), dns.RcodeSuccess)
	r.run(10 * time.Second)
	r.take()
}

// packetTo returns a frame with an IP packet from the client. In IPv4 extra is options;
// in IPv6 it is extension headers, of which protocol names the first.
func packetTo(to netip.Addr, protocol byte, extra, payload []byte) []byte {
	if to.Is4() {
		header := []byte{0: 0x45 + byte(len(extra)/4), 8: 64, 9: protocol, 12: 192, 0, 2, 9}
		return ether.Frame(client.MAC, self.MAC, ethernet.EtherTypeIPv4, slices.Concat(header, to.AsSlice(), extra, payload))
	}
	header := []byte{0: 0x60, 5: byte(len(extra) + len(payload)), protocol, 64}
	return ether.Frame(client.MAC, self.MAC, ethernet.EtherTypeIPv6, slices.Concat(header, ip("2001:db8::9").AsSlice(), to.AsSlice(), extra, payload))
}

func tcpHeader(port uint16, flags byte) []byte {
	return []byte{0x80, 0, byte(port >> 8), byte(port), 12: 0x50, flags, 19: 0}
}

func syn(to netip.Addr, port uint16) []byte {
	return packetTo(to, unix.IPPROTO_TCP, nil, tcpHeader(port, tcpSYN))
}

func udp(to netip.Addr, port uint16) []byte {
	return packetTo(to, unix.IPPROTO_UDP, nil, []byte{0x80, 0, byte(port >> 8), byte(port), 0, 8, 0, 0})
}

// asks is a station's ordinary request for an address.
func asks(l *segment, target netip.Addr) []byte { return l.solicitation(l.sourceFor(target), target) }

// answers is a station's reply to the proxy's request.
func answers(l *segment, target netip.Addr) []byte {
	return l.answer(resolution{mac: self.MAC, claimed: self.sourceFor(target), wanted: target})
}

// checksDuplicate is a station's probe for an address that it means to take.
func checksDuplicate(l *segment, target netip.Addr) []byte {
	if target.Is4() {
		return l.solicitation(netip.IPv4Unspecified(), target)
	}
	unnumbered := segment{MAC: l.MAC, Link: inet.Link{Addrs: []netip.Prefix{netip.MustParsePrefix("::/128")}}}
	return asks(&unnumbered, target)
}
