package sleepproxy_test

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mdlayher/packet"
	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

// leaveAlone does to a sleeper all that must not wake it, and wants no error in return.
func leaveAlone(t *testing.T, client *lab.Host, addr netip.Addr) {
	t.Helper()
	addr = inScope(client, addr)
	if result := client.Run("ping", "-c1", "-W0.2", addr.String()); result.Code != 1 || strings.Contains(result.Stdout, "From") {
		t.Errorf("ping: %s", result)
	}
	dnstest.ErrorContains(t, client.Do(func() error {
		_, err := net.DialTimeout("tcp", netip.AddrPortFrom(addr, 22).String(), 200*time.Millisecond)
		return err
	}), "timeout")
	conn := dnstest.Must(client.Dial("udp", netip.AddrPortFrom(addr, 445).String()))
	defer conn.Close()
	dnstest.Must(conn.Write([]byte("the other protocol")))
}

func TestAvahiFindsASilentHostAndOnlyAConnectionWakesIt(t *testing.T) {
	t.Parallel()
	for name, subnets := range map[string]lab.Subnets{"IPv4": lab.IPv4Only, "IPv6": lab.IPv6Only} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			lan := lab.NewLink(t, subnets)
			pi, nas, laptop := startProxy(t, lan), newMac(t, "nas", lan), lab.NewHost(t, "laptop", lan)
			nas.sleep(pi, 7200)
			pi.awaitSleepers("nas.local. asleep")
			dnstest.Contains(t, pi.Dotlocal("status").Stdout, "Sleep proxy on eth0", "asleep, "+nas.hardware.String(), nas.Addr().String(), "wakes for: tcp/445")

			laptop.StartBus()
			laptop.StartAvahi(lab.Avahi{Bus: true})
			lab.Eventually(t, "Avahi to browse the sleeper and the offer", func() bool {
				found := laptop.MustRun("avahi-browse", "--all", "--resolve", "--terminate", "--parsable", "--no-db-lookup")
				return strings.Contains(found, ";nas;_smb._tcp;local;nas.local;") && strings.Contains(found, `;445;"share=films"`) &&
					strings.Contains(found, `;80-70-70-70\.0\032pi;_sleep-proxy._udp;local;pi.local;`)
			})
			dnstest.Contains(t, laptop.MustRun("avahi-resolve", "--address", nas.Addr().String()), "nas.local")
			found := strings.Fields(laptop.MustRun("avahi-resolve", "--name", "nas.local"))
			if len(found) != 2 || !slices.Contains(dnstest.Texts(nas.addrs()), found[1]) {
				t.Errorf("Avahi resolves %q", found)
			}
			for _, addr := range nas.addrs() {
				leaveAlone(t, laptop, addr)
				dnstest.Equal(t, "answered with the proxy's MAC", knowsAt(laptop, addr, macOf(t, pi.Host)), true)
			}
			dnstest.Equal(t, "magic packets", len(nas.magicPackets()), 0)

			nas.wakesFor(laptop, nas.Addr())
			lab.Eventually(t, "every address to be handed back", func() bool {
				return !slices.ContainsFunc(nas.addrs(), func(addr netip.Addr) bool { return !knowsAt(laptop, addr, nas.hardware) })
			})

			nas.seq++
			group := map[bool]netip.AddrPort{true: lab.Group4, false: lab.Group6}[subnets.V4.IsValid()]
			nas.StartPeer().Send(group, lab.Pack(&dns.Msg{MsgHdr: dns.MsgHdr{Response: true, Authoritative: true}, Extra: nas.options()}))
			pi.awaitSleepers()
		})
	}
}

// isICMPError knows unreachables and redirects.
func isICMPError(frame []byte) bool {
	switch string(frame[12:14]) {
	case "\x08\x00":
		return frame[23] == unix.IPPROTO_ICMP && (frame[34] == 3 || frame[34] == 5)
	case "\x86\xdd":
		return frame[20] == unix.IPPROTO_ICMPV6 && (frame[54] == 1 || frame[54] == 137)
	}
	return false
}

func TestAProxyThatIsTheRouterKeepsItsKernelOutOfTheWay(t *testing.T) {
	t.Parallel()
	lan, guests := lab.NewLink(t, lab.DualStack), lab.NewLink(t, lab.SecondNet)
	pi, laptop, guest := startProxy(t, lan, guests), lab.NewHost(t, "laptop", lan), lab.NewHost(t, "guest", guests)
	pi.Sysctl("net/ipv4/ip_forward", "1")
	pi.Sysctl("net/ipv6/conf/all/forwarding", "1")
	guest.UseGateway(pi.Host)
	var macs []*mac
	var asleep []string
	for i := range 6 {
		m := newMac(t, fmt.Sprint("nas", i), lan)
		m.UseGateway(pi.Host)
		m.sleep(pi, 7200)
		macs, asleep = append(macs, m), append(asleep, m.Name+".local. asleep")
	}
	pi.awaitSleepers(asleep...)
	pi.MustRun("ip", "neighbour", "flush", "all")
	dnstest.Contains(t, pi.MustRun("ip", "-6", "maddress"), fmt.Sprintf("ff02::1:ff00:%d", macs[0].V6().As16()[15]))

	seen := startTap(t, laptop)
	for _, addr := range macs[0].addrs() {
		leaveAlone(t, laptop, addr)
	}
	dnstest.Equal(t, "ICMP errors", seen.where(isICMPError), nil)
	dnstest.Equal(t, "forwarded", macs[0].where(func(frame []byte) bool { return bytes.Contains(frame, []byte("the other protocol")) }), nil)
	leaveAlone(t, pi.Host, macs[0].V4())
	leaveAlone(t, guest, macs[0].V6())

	// A SYN in a VLAN is for another link's machine, unless the tag gives only a priority.
	syn := slices.Concat([]byte{8, 0, 0x45, 0, 0, 40, 10: 64, unix.IPPROTO_TCP, 13: 0}, laptop.V4().AsSlice(), macs[0].V4().AsSlice(), []byte{0x80, 0, 1, 0xbd, 12: 0x50, 2, 19: 0})
	sendTagged := func(tag ...byte) {
		frame := slices.Concat(macOf(t, pi.Host), macOf(t, laptop), []byte{0x81, 0}, tag, syn)
		dnstest.Must(seen.conn.WriteTo(frame, &packet.Addr{HardwareAddr: frame[:6]}))
	}
	sendTagged(0, 7)
	leaveAlone(t, laptop, macs[0].V4())
	dnstest.Equal(t, "magic packets", len(macs[0].magicPackets()), 0)
	sendTagged(0xa0, 0)
	lab.Eventually(t, "the magic packets", func() bool { return len(macs[0].magicPackets()) == 2 })

	macs[1].wakesFor(laptop, macs[1].NICs[0].LinkLocal)
	macs[2].wakesFor(pi.Host, macs[2].V4())
	macs[3].wakesFor(pi.Host, macs[3].V6())
	macs[4].wakesFor(guest, macs[4].V4())
	macs[5].wakesFor(guest, macs[5].V6())
}

// resolves asks the link, from a host that has no cache.
func resolves(h *lab.Host, name string) bool {
	conn := h.ListenUDP("udp4", h.V4().String()+":0")
	defer conn.Close()
	dnstest.Must(conn.WriteToUDPAddrPort(lab.Pack(lab.Question(name, dns.TypeANY)), lab.Group4))
	_ = conn.SetReadDeadline(time.Now().Add(500 * time.Millisecond))
	_, err := conn.Read(make([]byte, 1500))
	return err == nil
}

func TestRegistrationsSurviveARestartOfEitherProcess(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	pi, nas, laptop := startProxy(t, lan), newMac(t, "nas", lan), lab.NewHost(t, "laptop", lan)
	port := pi.status().Service.Port
	rules := func() int {
		return strings.Count(pi.MustRun("ip", "-4", "rule")+pi.MustRun("ip", "-6", "rule"), "blackhole")
	}
	awaitAnswers := func() {
		t.Helper()
		pi.awaitSleepers("nas.local. asleep")
		lab.Eventually(t, "an answer", func() bool { return resolves(laptop, "nas.local.") })
		dnstest.Equal(t, "port", pi.status().Service.Port, port)
		dnstest.Equal(t, "rules", rules(), 3)
	}

	nas.sleep(pi, 7200)
	pi.serve.Kill()
	pi.MustRun("ip", "rule", "add", "priority", "353", "iif", "eth0", "to", "192.0.2.77", "blackhole") // another leftover
	pi.startServing()
	awaitAnswers()

	pi.daemon.Kill()
	leaveAlone(t, laptop, nas.V4())
	dnstest.Equal(t, "answered without the daemon", knowsAt(laptop, nas.V4(), macOf(t, pi.Host)), true)
	pi.daemon = pi.StartDaemon("")
	awaitAnswers()

	pi.serve.Signal(unix.SIGHUP) // as when its terminal is closed
	stopped := pi.serve.Wait()
	if stopped.Code != 0 || strings.Contains(stopped.Stderr, "cannot filter") {
		t.Error(stopped)
	}
	dnstest.Equal(t, "rules after a stop", rules(), 0)
	lab.Eventually(t, "the address to be handed back", func() bool { return knowsAt(laptop, nas.V4(), nas.hardware) })
	pi.startServing()
	awaitAnswers()
	nas.wakesFor(laptop, nas.V4())
}

func TestWhatIsNotTheSleepersIsNotTaken(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	pi := &proxyHost{Host: lab.NewHost(t, "pi", lan), t: t}
	laptop, thief := lab.NewHost(t, "laptop", lan), newMac(t, "thief", lan)
	for _, route := range []string{"default via 192.0.2.254", "default via fe80::9999 dev eth0", "10.0.0.0/8 nexthop via 192.0.2.252 nexthop via 192.0.2.253"} {
		pi.MustRun(strings.Fields("ip route add " + route)...)
	}
	pi.daemon = pi.StartDaemon("")
	pi.startServing("--port", "5354")
	for _, text := range []string{pi.V4().String(), pi.V6().String(), "192.0.2.254", "fe80::9999", "192.0.2.253", "192.0.2.255", "198.51.100.5"} {
		dnstest.Equal(t, text, thief.update(pi, 5354, 7200, thief.addressRecords(netip.MustParseAddr(text))...), dns.RcodeRefused)
	}

	seen := startTap(t, laptop)
	for i, addr := range laptop.NICs[0].Addrs() {
		thief.hardware = net.HardwareAddr{2, 9, 9, 9, 9, byte(i)}
		dnstest.Equal(t, "rcode", thief.update(pi, 5354, 7200, thief.addressRecords(addr)...), dns.RcodeSuccess)
	}
	pi.serve.WaitUntil("both to be dropped", func() bool { return strings.Count(pi.serve.Stderr(), "another machine answers for its address") == 2 })
	pi.awaitSleepers()
	dnstest.Equal(t, "announcements", seen.where(func(frame []byte) bool { return bytes.Contains(frame, []byte("\x05thief")) }), nil)
}

func TestAClaimWakesAndALeaseEnds(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	pi, nas, brief, newcomer := startProxy(t, lan), newMac(t, "nas", lan), newMac(t, "brief", lan), lab.NewHost(t, "newcomer", lan)
	recorder := lan.Record()
	nas.sleep(pi, 7200)
	brief.sleep(pi, 7)
	lab.Eventually(t, "a goodbye", func() bool {
		return len(recorder.Packets().Where(func(p lab.Packet) bool {
			return p.Msg != nil && slices.ContainsFunc(p.Msg.Answer, func(rr dns.RR) bool { return rr.Header().Name == "brief.local." && rr.Header().Ttl == 0 })
		})) > 0
	})
	pi.awaitSleepers("nas.local. asleep")

	// A newcomer that checks first is turned away. One that does not wakes the sleeper.
	newcomer.Sysctl("net/ipv6/conf/eth0/accept_dad", "1")
	newcomer.MustRun("ip", "address", "add", nas.V6().String()+"/64", "dev", "eth0")
	lab.Eventually(t, "the duplicate to be found", func() bool { return strings.Contains(newcomer.MustRun("ip", "address"), "dadfailed") })
	dnstest.Equal(t, "magic packets", len(nas.magicPackets()), 0)
	newcomer.NICs[0].AddAddr(netip.PrefixFrom(nas.V4(), 24))
	newcomer.Run("ping", "-c1", "-W0.2", "-I", nas.V4().String(), pi.V4().String())
	lab.Eventually(t, "the magic packets", func() bool { return len(nas.magicPackets()) == 2 })
	pi.awaitSleepers()
}

func TestTenThousandRecordsAreHeld(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	pi, nas := startProxy(t, lan), newMac(t, "nas", lan)
	port := pi.status().Service.Port
	for i := range 40 {
		var lines []string
		for j := range 250 {
			lines = append(lines, fmt.Sprintf(`!r%d.local. TXT "x"`, i*250+j))
		}
		dnstest.Equal(t, "rcode", nas.update(pi, port, 7200, lines...), dns.RcodeSuccess)
	}
	dnstest.Equal(t, "one more", nas.update(pi, port, 7200, `!more.local. TXT "x"`), dns.RcodeRefused)
	lab.Eventually(t, "an answer", func() bool { return resolves(nas.Host, "r9999.local.") })
}

func TestOtherTrafficNeverReachesTheProcess(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	pi, nas, laptop := startProxy(t, lan), newMac(t, "nas", lan), lab.NewHost(t, "laptop", lan)
	pi.Listen("tcp", ":445")
	nas.sleep(pi, 7200)
	pi.awaitSleepers("nas.local. asleep")
	pi.MustRun("ip", "neighbour", "flush", "all") // or its kernel would soon ask after the sleeper
	// A stopped process leaves in its socket whatever the filter lets through.
	pi.serve.Signal(syscall.SIGSTOP)
	defer pi.serve.Signal(syscall.SIGCONT)
	lab.Eventually(t, "it to stop", func() bool {
		return strings.Contains(pi.ReadFile(fmt.Sprintf("/proc/%d/stat", pi.serve.Pid())), ") T ")
	})
	queued := func() string {
		const rmem = 6
		return strings.Fields(strings.Split(pi.ReadFile("/proc/thread-self/net/packet"), "\n")[1])[rmem]
	}
	before := queued()
	for _, addr := range pi.NICs[0].Addrs() {
		laptop.MustRun("ping", "-c1", addr.String())
		for _, network := range []string{"tcp", "udp"} {
			conn := dnstest.Must(laptop.Dial(network, netip.AddrPortFrom(addr, 445).String()))
			dnstest.Must(conn.Write(make([]byte, 1000)))
			_ = conn.Close()
		}
	}
	dnstest.Equal(t, "an answer", resolves(laptop, "pi.local."), true)
	dnstest.Equal(t, "bytes queued", queued(), before)
	laptop.Run("ping", "-c1", "-W0.2", nas.V4().String())
	lab.Eventually(t, "the request for the sleeper to be queued", func() bool { return queued() != before })
}

func TestTheUnitsUserTakesOverFromRoot(t *testing.T) {
	t.Parallel()
	if lab.Rootless() {
		lab.Unavailable(t, "there is no other user")
	}
	lan := lab.NewLink(t, lab.DualStack)
	pi, nas := &proxyHost{Host: lab.NewHost(t, "pi", lan), t: t}, newMac(t, "nas", lan)
	pi.MustRun("install", "-d", "-o", "1234", "/var/lib/dotlocal-sleep-proxy")
	pi.daemon = pi.StartDaemon("")
	pi.startServing()
	nas.sleep(pi, 7200)
	pi.serve.Stop()

	var group uint32
	dnstest.Must(fmt.Sscan(pi.MustRun("stat", "-c", "%g", "/run/dotlocal"), &group))
	pi.Install(lab.Binary(t), "/usr/bin/dotlocal")
	serveAs := func(gid uint32, capabilities ...uintptr) *lab.Process {
		cmd := pi.Command("/usr/bin/dotlocal", "sleep-proxy", "serve", "eth0")
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 1234, Gid: gid}, AmbientCaps: capabilities}
		return pi.StartCmd(cmd)
	}
	for want, capabilities := range map[string][]uintptr{"CAP_NET_RAW": nil, "the group dotlocal": {unix.CAP_NET_RAW}} {
		result := serveAs(1234, capabilities...).Wait()
		dnstest.Equal(t, "exit status", result.Code, 4)
		dnstest.Contains(t, result.Stderr, want)
	}
	pi.serve = serveAs(group, unix.CAP_NET_RAW, unix.CAP_NET_ADMIN)
	pi.awaitSleepers("nas.local. asleep")
	pi.MustRun("ip", "neighbour", "flush", "all")
	nas.wakesFor(pi.Host, nas.V6())
	if log := pi.serve.Stderr(); strings.Contains(log, "WARN") {
		t.Errorf("it warns:\n%s", log)
	}
}

func TestServeSaysWhyItCannotRun(t *testing.T) {
	t.Parallel()
	pi := startProxy(t, lab.NewLink(t, lab.DualStack))
	for args, want := range map[string]struct {
		code int
		text string
	}{
		"serve":                            {2, "LINK"},
		"serve eth0 --metrics 80-70-70-05": {2, "from 10 to 99"},
		"serve eth9":                       {1, `there is no link "eth9"`},
		"serve lo":                         {1, "not a link with Ethernet addresses"},
		"serve eth0":                       {1, "running on eth0 already"},
	} {
		result := pi.Dotlocal(strings.Fields("sleep-proxy " + args)...)
		dnstest.Equal(t, args, result.Code, want.code)
		dnstest.Contains(t, result.Stderr, want.text)
	}
	pi.NICs[0].Delete()
	dnstest.Contains(t, pi.serve.Wait().Stderr, "the interface eth0 has gone")
}
