package responder_test

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

const (
	llmnrPort  = 5355
	llmnrGroup = "224.0.0.252:5355"
)

func llmnrQuestion(name string, kind uint16) *dns.Msg {
	m := lab.Question(name, kind)
	m.RecursionDesired = false // the T bit
	return m
}

// llmnrSocket sends from a host's eth0, and reads the replies.
type llmnrSocket struct {
	*net.UDPConn
	t *testing.T
}

func newLLMNRSocket(t *testing.T, h *lab.Host) llmnrSocket {
	return llmnrSocket{h.ListenUDP("udp4", h.V4().String()+":0"), t}
}

func (s llmnrSocket) send(to string, m *dns.Msg) {
	s.t.Helper()
	if _, err := s.WriteToUDPAddrPort(lab.Pack(m), netip.MustParseAddrPort(to)); err != nil {
		s.t.Fatal(err)
	}
}

func (s llmnrSocket) read() (*dns.Msg, netip.AddrPort) {
	s.t.Helper()
	buf, m := make([]byte, dns.MaxMsgSize), new(dns.Msg)
	_ = s.SetReadDeadline(time.Now().Add(lab.Patience))
	n, from, err := s.ReadFromUDPAddrPort(buf)
	if err == nil {
		err = m.Unpack(buf[:n])
	}
	if err != nil {
		s.t.Fatal(err)
	}
	return m, from
}

func TestLLMNRTakesUDPOnlyAtItsGroupAndTCPOnlyFromTheLink(t *testing.T) {
	t.Parallel()
	lan, far := lab.NewLink(t, lab.IPv4Only), lab.NewLink(t, lab.Subnets{V4: lab.SecondNet.V4})
	pi, laptop, stranger := lab.NewHost(t, "pi", lan), lab.NewHost(t, "laptop", lan), lab.NewHost(t, "stranger", far)
	router := lab.NewRouter(t, "router", lan, far)
	pi.UseGateway(router)
	stranger.UseGateway(router)
	pi.StartDaemon(llmnrResponder).WaitFor("answering by LLMNR")
	recorder, socket, direct := lan.Record(), newLLMNRSocket(t, laptop), fmt.Sprint(pi.V4(), ":", llmnrPort)
	for _, to := range []string{direct, "224.0.0.251:5355", "224.0.0.1:5355", "192.0.2.255:5355"} {
		socket.send(to, llmnrQuestion("pi.", dns.TypeANY))
	}
	// It has an error code, and fills a jumbo frame.
	query := llmnrQuestion("pi.", dns.TypeA).SetEdns0(1232, false)
	query.Rcode = dns.RcodeRefused
	padding := &dns.EDNS0_PADDING{}
	query.IsEdns0().Option = []dns.EDNS0{padding}
	padding.Padding = make([]byte, 9194-len(lab.Pack(query)))
	socket.send(llmnrGroup, query)
	reply, from := socket.read()
	if reply.Id != query.Id || reply.Rcode != 0 || len(reply.Answer) != 1 || from.String() != direct {
		t.Errorf("from %s:\n%v", from, reply)
	}
	replies := recorder.Packets().From(pi).Where(func(p lab.Packet) bool { return p.From.Port() == llmnrPort })
	if len(replies) != 1 || replies[0].HopLimit != 255 {
		t.Errorf("replies: %v", replies)
	}

	ask := func(h *lab.Host, more ...string) lab.Result {
		return h.Run(append([]string{"dig", "+tcp", "+keepopen", "+norecurse", "+tries=1", "-p", "5355", "@" + pi.V4().String()}, more...)...)
	}
	dnstest.Contains(t, ask(laptop, "pi.", "A", "pi.", "MX").Stdout, "IN\tA\t192.0.2.1", "IN\tSOA\tpi. ")
	dnstest.Contains(t, ask(laptop, "+edns=1", "+noednsnegotiation", "pi.").Stdout, "status: BADVERS")
	stranger.MustRun("ping", "-c1", pi.V4().String())
	dnstest.Contains(t, ask(stranger, "+time=1", "pi.").Stdout, "timed out")
}

func TestLLMNRHostWithTwoInterfacesOnALinkIsNoConflict(t *testing.T) {
	t.Parallel()
	for name, subnets := range map[string]lab.Subnets{"IPv4": lab.IPv4Only, "dual stack": lab.DualStack} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			lan := lab.NewLink(t, subnets)
			pi, laptop := lab.NewHost(t, "pi", lan, lan), lab.NewHost(t, "laptop", lan)
			pi.StartDaemon(llmnrResponder).WaitFor("answering by LLMNR")
			socket := newLLMNRSocket(t, laptop)
			lab.Eventually(t, "both replies have the C bit", func() bool {
				socket.send(llmnrGroup, llmnrQuestion("pi.", dns.TypeA))
				first, _ := socket.read()
				second, _ := socket.read()
				return first.Authoritative && second.Authoritative
			})
			recorder := lan.Record()
			laptop.StartDaemon(llmnrQuerier)
			lab.Eventually(t, "both addresses are found", func() bool {
				return slices.Equal(lab.Data(laptop.Ask("pi.", dns.TypeA).Answer), []string{"192.0.2.1", "192.0.2.2"})
			})
			if notices := recorder.Packets().From(laptop).Where(isLLMNRNotice); len(notices) > 0 {
				t.Errorf("notices of conflict: %v", notices)
			}
		})
	}
}

func isLLMNRNotice(p lab.Packet) bool {
	return p.To.Port() == llmnrPort && p.Msg != nil && !p.Msg.Response && p.Msg.Authoritative
}

func TestLLMNRNewAddressFindsAHolderThatCameLater(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	ours, theirs := lab.NewHost(t, "pi", lan), lab.NewHost(t, "pi", lan)
	daemon := ours.StartDaemon(llmnrResponder)
	daemon.WaitFor("answering by LLMNR")
	theirs.Start("llmnrd") // which never checks
	lab.Eventually(t, "llmnrd listens", func() bool { return strings.Contains(theirs.ReadFile("/proc/thread-self/net/igmp"), "FC0000E0") })
	ours.NICs[0].AddAddr(netip.MustParsePrefix("2001:db8:1::77/64"))
	daemon.WaitFor(`msg="lost an LLMNR conflict" name=pi link=eth0 from=192.0.2.2`)
}

func startResolvedWithLLMNR(h *lab.Host) *lab.Process {
	return h.StartResolved(lab.Resolved{MulticastDNS: "no", Extra: "LLMNR=yes"})
}

func TestLLMNRResolvedAndWeResolveEachOther(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	pi, desktop := lab.NewHost(t, "pi", lan), lab.NewHost(t, "desktop", lan)
	recorder := lan.Record()
	startResolvedWithLLMNR(desktop)
	pi.StartDaemon(llmnrQuerier + llmnrResponder).WaitFor("answering by LLMNR")
	desktop.SetHostsLine("resolve")
	lab.Eventually(t, "resolved finds both families", func() bool {
		return strings.Contains(desktop.Run("getent", "ahostsv4", "pi").Stdout, pi.V4().String()) &&
			strings.Contains(desktop.Run("getent", "ahostsv6", "pi").Stdout, pi.V6().String())
	})
	dnstest.Contains(t, desktop.MustRun("getent", "hosts", pi.V4().String()), " pi")

	// It gives each type only over that type's family.
	awaitAddress(t, pi, "desktop.", desktop.V4())
	lab.Eventually(t, "we find its IPv6 address", func() bool {
		return slices.Equal(lab.Data(pi.Ask("desktop.", dns.TypeAAAA).Answer), []string{desktop.V6().String()})
	})
	if notices := recorder.Packets().Where(isLLMNRNotice); len(notices) > 0 {
		t.Errorf("notices of conflict: %v", notices)
	}
}

func TestLLMNRNewcomerLosesWhetherItIsResolvedOrUs(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	late, desktop := lab.NewHost(t, "pi", lan), lab.NewHost(t, "pi", lan)
	early := lab.NewHost(t, "pi", lan)
	early.StartDaemon(llmnrResponder).WaitFor("answering by LLMNR")
	startResolvedWithLLMNR(desktop).WaitFor("Hostname conflict, changing published hostname from 'pi'")
	if got := statusOf(t, early).Features.LLMNR; got.State != "established" {
		t.Errorf("the holder: %+v", got)
	}

	nas := lab.NewHost(t, "nas", lan)
	startResolvedWithLLMNR(nas)
	socket := newLLMNRSocket(t, early)
	lab.Eventually(t, "resolved has verified its name", func() bool {
		socket.send(llmnrGroup, llmnrQuestion("nas.", dns.TypeA))
		reply, _ := socket.read()
		return !reply.RecursionDesired
	})
	late.StartDaemon(llmnrResponder + "hostname = \"nas\"\n").WaitFor("another machine has this name in LLMNR")
}
