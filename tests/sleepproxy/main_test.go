// Package sleepproxy_test runs the sleep proxy and its client on real kernels, beside
// Avahi and a client that is written on miekg/dns alone.
package sleepproxy_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mdlayher/packet"
	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.Main(m, lab.Peers, lab.Packages{"avahi-utils", "dbus-daemon"}) }

// proxyHost runs the daemon and the proxy, on eth0.
type proxyHost struct {
	*lab.Host

	t             *testing.T
	daemon, serve *lab.Process
}

func startProxy(t *testing.T, links ...*lab.Link) *proxyHost {
	p := &proxyHost{Host: lab.NewHost(t, "pi", links...), t: t}
	p.daemon = p.StartDaemon("")
	p.startServing()
	return p
}

func (p *proxyHost) startServing(flags ...string) {
	p.serve = p.Start(append([]string{lab.Binary(p.t), "sleep-proxy", "serve", "eth0"}, flags...)...)
	p.serve.WaitFor("offering the service")
}

// proxyStatus is a link's entry in the status, as scripts see it.
type proxyStatus struct {
	Service  struct{ Port uint16 }
	Sleepers []struct {
		Name, State string
		Records     int
	}
}

func (p *proxyHost) status() proxyStatus {
	p.t.Helper()
	var s struct {
		Features struct {
			SleepProxy struct{ Links []proxyStatus } `json:"sleep_proxy"`
		}
	}
	result := p.Dotlocal("status", "--json")
	if err := json.Unmarshal([]byte(result.Stdout), &s); err != nil {
		p.t.Fatalf("%v: %s", err, result)
	}
	return append(s.Features.SleepProxy.Links, proxyStatus{})[0]
}

// awaitSleepers waits for the status to list just these, each as "nas.local. asleep".
func (p *proxyHost) awaitSleepers(want ...string) {
	p.t.Helper()
	p.serve.WaitUntil(fmt.Sprint("the sleepers ", want), func() bool {
		var got []string
		for _, s := range p.status().Sleepers {
			got = append(got, s.Name+" "+s.State)
		}
		slices.Sort(got)
		if !slices.Equal(got, want) {
			time.Sleep(200 * time.Millisecond) // each look starts a process
		}
		return slices.Equal(got, want)
	})
}

func macOf(t *testing.T, h *lab.Host) (mac net.HardwareAddr) {
	t.Helper()
	dnstest.Equal(t, "error", h.Do(func() error {
		i, err := net.InterfaceByName("eth0")
		if err == nil {
			mac = i.HardwareAddr
		}
		return err
	}), nil)
	return mac
}

// fallSilent has a host hear and say nothing, as in a suspend. Its interface stays up.
func fallSilent(h *lab.Host) {
	const chains = "{\nchain in { type filter hook input priority 0; policy drop; }\nchain out { type filter hook output priority 0; policy drop; }\n}\n"
	h.Firewall("table inet asleep " + chains + "table arp asleep " + chains)
}

// resume undoes fallSilent. The kernel announces nothing.
func resume(h *lab.Host) { h.Firewall("") }

// tap records the frames that a host's eth0 sends and gets, in front of its firewall.
type tap struct {
	conn *packet.Conn

	mu     sync.Mutex
	frames [][]byte
}

func startTap(t *testing.T, h *lab.Host) *tap {
	w := new(tap)
	dnstest.Equal(t, "error", h.Do(func() (err error) {
		w.conn, err = packet.Listen(&net.Interface{Index: h.NICs[0].Index}, packet.Raw, unix.ETH_P_ALL, nil)
		return err
	}), nil)
	var reader sync.WaitGroup
	reader.Go(func() {
		for buf := make([]byte, 2048); ; {
			n, _, err := w.conn.ReadFrom(buf)
			if err != nil {
				return
			}
			w.mu.Lock()
			w.frames = append(w.frames, bytes.Clone(buf[:n]))
			w.mu.Unlock()
		}
	})
	t.Cleanup(func() {
		_ = w.conn.Close()
		reader.Wait()
	})
	return w
}

func (w *tap) where(keep func(frame []byte) bool) [][]byte {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(w.frames), func(frame []byte) bool { return !keep(frame) })
}

func (w *tap) magicPackets() [][]byte {
	return w.where(func(frame []byte) bool { return frame[12] == 0x08 && frame[13] == 0x42 })
}

// mac is a machine that registers as Apple's do, and has a service on TCP port 445.
type mac struct {
	*lab.Host
	*tap

	t        *testing.T
	hardware net.HardwareAddr
	seq      byte
}

const macPassword = "secret"

func newMac(t *testing.T, name string, link *lab.Link) *mac {
	h := lab.NewHost(t, name, link)
	h.Listen("tcp", ":445")
	return &mac{Host: h, tap: startTap(t, h), t: t, hardware: macOf(t, h)}
}

func (m *mac) addrs() []netip.Addr {
	return slices.DeleteFunc(append(m.NICs[0].Addrs(), m.NICs[0].LinkLocal), func(a netip.Addr) bool { return !a.IsValid() })
}

func (m *mac) addressRecords(addrs ...netip.Addr) (lines []string) {
	for _, addr := range addrs {
		kind := map[bool]string{true: "A", false: "AAAA"}[addr.Is4()]
		lines = append(lines, fmt.Sprintf("!%s.local. %s %s", m.Name, kind, addr), fmt.Sprintf("!%s PTR %s.local.", dnstest.Must(dns.ReverseAddr(addr.String())), m.Name))
	}
	return lines
}

func (m *mac) serviceRecords() []string {
	instance := m.Name + "._smb._tcp.local."
	return []string{
		"_services._dns-sd._udp.local. 4500 PTR _smb._tcp.local.", "_smb._tcp.local. 4500 PTR " + instance,
		"!" + instance + " SRV 0 0 445 " + m.Name + ".local.", "!" + instance + ` 4500 TXT "share=films"`,
	}
}

func (m *mac) options(more ...dns.EDNS0) []dns.RR {
	owner := &dns.EDNS0_LOCAL{Code: 4, Data: slices.Concat([]byte{0, m.seq}, m.hardware, m.hardware, []byte(macPassword))}
	return []dns.RR{&dns.OPT{Hdr: dns.RR_Header{Name: ".", Rrtype: dns.TypeOPT, Class: 1440}, Option: append(more, owner)}}
}

// update sends one message to the proxy, at its link-local IPv6 address if it has one.
func (m *mac) update(p *proxyHost, port uint16, lease uint32, lines ...string) (rcode int) {
	m.t.Helper()
	to := p.V4()
	if p.NICs[0].LinkLocal.IsValid() {
		to = m.scoped(p.NICs[0].LinkLocal)
	}
	reply, err := m.Exchange("udp", netip.AddrPortFrom(to, port).String(), &dns.Msg{
		MsgHdr: dns.MsgHdr{Id: 7, Opcode: dns.OpcodeUpdate}, Compress: true,
		Ns: dnstest.RRs(lines...), Extra: m.options(&dns.EDNS0_UL{Code: dns.EDNS0UL, Lease: lease}),
	})
	if err != nil {
		m.t.Fatalf("register: %v", err)
	}
	return reply.Rcode
}

func (m *mac) scoped(addr netip.Addr) netip.Addr { return inScope(m.Host, addr) }

func inScope(h *lab.Host, addr netip.Addr) netip.Addr {
	if addr.IsLinkLocalUnicast() {
		return addr.WithZone(fmt.Sprint(h.NICs[0].Index))
	}
	return addr
}

// sleep registers in two messages, and falls silent.
func (m *mac) sleep(p *proxyHost, lease uint32) {
	m.t.Helper()
	m.seq++
	port := p.status().Service.Port
	for _, lines := range [][]string{m.serviceRecords(), m.addressRecords(m.addrs()...)} {
		dnstest.Equal(m.t, "rcode", m.update(p, port, lease, lines...), dns.RcodeSuccess)
	}
	fallSilent(m.Host)
}

// wakesFor has a client connect. The machine resumes at the magic packet, and not before.
func (m *mac) wakesFor(client *lab.Host, addr netip.Addr) {
	m.t.Helper()
	before := len(m.magicPackets())
	connectedC := make(chan error, 1)
	go func() {
		connectedC <- client.Do(func() error {
			conn, err := net.DialTimeout("tcp", netip.AddrPortFrom(inScope(client, addr), 445).String(), lab.Patience/2)
			if err == nil {
				_ = conn.Close()
			}
			return err
		})
	}()
	lab.Eventually(m.t, "the magic packets", func() bool { return len(m.magicPackets()) >= before+2 })
	broadcast := bytes.Repeat([]byte{0xff}, 6)
	for i, to := range [][]byte{m.hardware, broadcast} {
		frame := m.magicPackets()[before+i]
		dnstest.Equal(m.t, "destination", frame[:6], to)
		dnstest.Equal(m.t, "payload", frame[14:], slices.Concat(broadcast, bytes.Repeat(m.hardware, 16), []byte(macPassword)))
	}
	resume(m.Host)
	if err := <-connectedC; err != nil {
		m.t.Errorf("the connection to %s: %v", addr, err)
	}
}

// knowsAt reports whether a host's kernel has addr at a MAC.
func knowsAt(h *lab.Host, addr netip.Addr, mac net.HardwareAddr) bool {
	return strings.Contains(h.MustRun("ip", "neighbour", "show", addr.String()), mac.String())
}
