package sleepproxy_test

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

const responderOn = "[responder]\nenabled = true\n"

// foreignProxy is written on miekg/dns alone. It answers at once for all that it has taken,
// and never lets go.
type foreignProxy struct {
	peer *lab.Peer

	mu sync.Mutex
	// records are its own, and then those that it has taken.
	records []string
	// owners has each message's option.
	owners []string
}

func startForeignProxy(t *testing.T, link *lab.Link, name, metrics string, rcode int) *foreignProxy {
	h := lab.NewHost(t, name, link)
	instance := metrics + `\.1\ ` + name + "._sleep-proxy._udp.local."
	p := &foreignProxy{records: []string{
		"_sleep-proxy._udp.local. PTR " + instance, instance + " SRV 0 0 5400 " + name + ".local.", fmt.Sprintf("%s.local. AAAA %s", name, h.NICs[0].LinkLocal),
	}}
	p.peer = h.StartPeer(p.records...)
	conn := h.ListenUDP("udp6", ":5400")
	go func() {
		for buf := make([]byte, 1500); ; {
			n, from, err := conn.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			if m := new(dns.Msg); m.Unpack(buf[:n]) == nil && m.Opcode == dns.OpcodeUpdate {
				_, _ = conn.WriteToUDPAddrPort(lab.Pack(p.take(m, rcode)), from)
			}
		}
	}()
	return p
}

func (p *foreignProxy) take(m *dns.Msg, rcode int) *dns.Msg {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.owners = append(p.owners, ownerOption(m))
	if rcode == dns.RcodeSuccess {
		for _, rr := range m.Ns {
			rr.Header().Class &^= lab.TopBit
			p.records = append(p.records, rr.String())
		}
		p.peer.Set(p.records...)
	}
	reply := new(dns.Msg).SetRcode(m, rcode).SetEdns0(1440, false)
	reply.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_UL{Lease: 7200}}
	return reply
}

func (p *foreignProxy) taken() (records string, owners []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return strings.Join(p.records, "\n"), slices.Clone(p.owners)
}

// ownerOption is what miekg/dns takes for a URI.
func ownerOption(m *dns.Msg) string {
	if m != nil && m.IsEdns0() != nil {
		for _, o := range m.IsEdns0().Option {
			if owner, ok := o.(*dns.EDNS0_ESU); ok {
				return owner.Uri
			}
		}
	}
	return ""
}

func register(t *testing.T, h *lab.Host, code int, want ...string) {
	t.Helper()
	result := h.Dotlocal("sleep-proxy", "register")
	if result.Code != code || slices.ContainsFunc(want, func(text string) bool { return !strings.Contains(result.Stdout+result.Stderr, text) }) {
		t.Fatalf("want status %d and %q: %s", code, want, result)
	}
}

func TestEverythingGoesToTheBestProxyThatTakesItAndNoNameIsLostToIt(t *testing.T) {
	t.Parallel()
	link := lab.NewLink(t, lab.DualStack)
	nas := lab.NewHost(t, "nas", link)
	full := startForeignProxy(t, link, "full", "20-10-10-10", dns.RcodeRefused)
	tv := startForeignProxy(t, link, "tv", "70-35-60-63", dns.RcodeSuccess)
	worse := startForeignProxy(t, link, "worse", "70-35-60-64", dns.RcodeSuccess)
	for i := range 10 {
		service := lab.Service{Instance: fmt.Sprint("File", i), Type: "_smb._tcp", Port: 445, TXT: []string{"x=" + strings.Repeat("x", 200)}}
		nas.WriteFile(fmt.Sprintf("/etc/dotlocal/services/%d.service", i), service.XML())
	}
	nas.StartBus()
	daemon := nas.StartDaemon(responderOn + "[bus]\navahi = true\n")
	command := nas.Start(lab.Binary(t), "publish", "Command", "_http._tcp", "80")
	nas.Start("avahi-publish", "-s", "Bus", "_ipp._tcp", "631").WaitFor("Established")
	command.WaitFor("Command")

	register(t, nas, 0, "Wake-on-LAN is off on eth0", `"20-10-10-10.1 full": the reply was REFUSED`, `with "70-35-60-63.1 tv"`, "for 2h0m0s")
	records, owners := tv.taken()
	want := []string{"SRV\t0 0 80 nas.local.", "SRV\t0 0 631 nas.local.", "PTR\tFile0._smb._tcp.local.", "PTR\tFile9._smb._tcp.local."}
	for _, addr := range append(nas.NICs[0].Addrs(), nas.NICs[0].LinkLocal) {
		want = append(want, "A\t"+addr.String(), dnstest.Must(dns.ReverseAddr(addr.String())))
	}
	for _, text := range want {
		if !strings.Contains(records, text) {
			t.Errorf("no %q in:\n%s", text, records)
		}
	}
	_, refused := full.taken()
	_, unused := worse.taken()
	if len(owners) < 2 || len(slices.Compact(owners)) != 1 || owners[0][2:] != string(macOf(t, nas)) || refused[0] == owners[0] || unused != nil {
		t.Fatalf("the owner options were %x, and at the others %x and %x", owners, refused, unused)
	}

	// It comes back with a new daemon and another address. The proxy has the old one.
	daemon.Kill()
	moved := netip.MustParsePrefix("192.0.2.99/24")
	nas.NICs[0].DeleteAddr(netip.PrefixFrom(nas.V4(), moved.Bits()))
	nas.NICs[0].AddAddr(moved)
	recorder := link.Record()
	daemon = nas.StartDaemon("")
	awake := string([]byte{0, owners[0][1] + 1}) + owners[0][2:]
	daemon.WaitUntil("an announcement with the next sequence number", func() bool {
		return len(recorder.Packets().Where(func(p lab.Packet) bool {
			return ownerOption(p.Msg) == awake && slices.Contains(lab.Data(p.Msg.Answer), moved.Addr().String())
		})) > 0
	})
	if len(recorder.Packets().Where(func(p lab.Packet) bool { return slices.Contains(lab.Data(p.Msg.Answer), nas.V4().String()) })) == 0 {
		t.Error("the proxy never answered with the old address")
	}
	if log := daemon.Stderr(); strings.Contains(log, "conflict") {
		t.Errorf("the daemon's log:\n%s", log)
	}
}

func TestRegisterWithNobodyToTakeTheRecords(t *testing.T) {
	t.Parallel()
	link := lab.NewLink(t, lab.DualStack)
	pi := startProxy(t, link)
	register(t, pi.Host, 1, "set enabled = true under [responder]")
	pi.WriteFile(lab.ConfigPath, responderOn)
	pi.MustRun(lab.Binary(t), "reload")
	pi.daemon.WaitFor("_sleep-proxy._udp.local")
	register(t, pi.Host, 0, "eth0: no sleep proxy found")
	startForeignProxy(t, link, "full", "99-99-99-99", dns.RcodeRefused).peer.Announce(`_sleep-proxy._udp.local. PTR 99-99-99-99\.1\ full._sleep-proxy._udp.local.`)
	register(t, pi.Host, 1, "REFUSED")
	pi.MustRun(lab.Binary(t), "sleep-proxy", "resume")
	pi.awaitSleepers()
}

func TestOurOwnSleeperIsFoundWokenAndLetGo(t *testing.T) {
	t.Parallel()
	for name, subnets := range map[string]lab.Subnets{"IPv4": lab.IPv4Only, "IPv6": lab.IPv6Only} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			link := lab.NewLink(t, subnets)
			pi, nas, laptop := startProxy(t, link), lab.NewHost(t, "nas", link), lab.NewHost(t, "laptop", link)
			nas.WriteFile("/etc/dotlocal/services/smb.service", lab.Service{Instance: "Films", Type: "_smb._tcp", Port: 445}.XML())
			nas.Listen("tcp", ":445")
			daemon, frames := nas.StartDaemon(responderOn), startTap(t, nas)
			pi.daemon.WaitFor("_sleep-proxy._udp.local")
			register(t, nas, 0, `with "80-70-70-70.0 pi"`, "for 24h0m0s")
			fallSilent(nas)
			pi.awaitSleepers("nas.local. asleep")

			pi.MustRun(lab.Binary(t), "flush")
			lab.Eventually(t, "the proxy's own machine to resolve the sleeper", func() bool {
				return slices.Contains(lab.Data(pi.Ask("nas.local", map[bool]uint16{true: dns.TypeA, false: dns.TypeAAAA}[nas.Addr().Is4()]).Answer), nas.Addr().String())
			})
			connectedC := make(chan error, 1)
			go func() {
				conn, err := laptop.Dial("tcp", net.JoinHostPort(nas.Addr().String(), "445"))
				if err == nil {
					_ = conn.Close()
				}
				connectedC <- err
			}()
			lab.Eventually(t, "the magic packet", func() bool { return len(frames.magicPackets()) > 0 })
			dnstest.Equal(t, "payload", frames.magicPackets()[0][20:], bytes.Repeat(macOf(t, nas), 16))
			resume(nas)
			nas.MustRun(lab.Binary(t), "sleep-proxy", "resume")
			pi.awaitSleepers()
			dnstest.Equal(t, "the connection", <-connectedC, nil)
			daemon.WaitUntil("its names", func() bool { return !strings.Contains(nas.Dotlocal("status", "--json").Stdout, `"probing"`) })
			if log := daemon.Stderr(); strings.Contains(log, "conflict") {
				t.Errorf("the daemon's log:\n%s", log)
			}
		})
	}
}
