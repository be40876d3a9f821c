// Package e2e tests the built daemon and modules from the outside, on private
// links. Run "make build" first.
package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.Main(m, lab.Peers) }

// Hosts lines.
const (
	viaStub     = "files dns"
	recommended = "files mdns_minimal [NOTFOUND=return] dns"
)

const (
	// missLimit is the most that a missing name may cost, all sources together.
	missLimit = 2 * time.Second
	// graceLimit is the most that a missing type or family may cost.
	graceLimit = 500 * time.Millisecond
	// atOnce is the most that an answer may take which waits for nothing.
	atOnce = 300 * time.Millisecond
)

// A home is the network of most tests: a laptop that runs dotlocal, a scripted
// device and a router with a scripted DNS server, on one recorded link.
type home struct {
	t                      *testing.T
	lan                    *lab.Link
	laptop, device, router *lab.Host
	peer                   *lab.Peer
	upstream               *lab.Upstream
	recorder               *lab.Recorder
	daemon                 *lab.Process
	names                  atomic.Int32
}

// newHome makes the test parallel and builds a home whose device holds records.
func newHome(t *testing.T, records ...string) *home {
	t.Helper()
	return newHomeOn(t, lab.DualStack, records...)
}

func newHomeOn(t *testing.T, subnets lab.Subnets, records ...string) *home {
	t.Helper()
	t.Parallel()
	h := &home{t: t, lan: lab.NewLink(t, subnets)}
	h.recorder = h.lan.Record()
	h.laptop, h.device, h.router = lab.NewHost(t, "laptop", h.lan), lab.NewHost(t, "device", h.lan), lab.NewHost(t, "router", h.lan)
	h.peer = h.device.StartPeer(records...)
	h.upstream = h.router.StartUpstream("www.example.com. A 203.0.113.80")
	h.search("")
	return h
}

// search gives the laptop a search list, and further lines of resolv.conf.
func (h *home) search(domains string, more ...string) {
	h.t.Helper()
	if domains != "" {
		more = append(more, "search "+domains)
	}
	h.laptop.SetResolvConf(append(more, "nameserver 127.0.0.53")...)
}

// start starts the daemon with the router as its upstream, and more config.
func (h *home) start(config string) *home {
	h.t.Helper()
	h.daemon = h.laptop.StartDaemon(upstreamIs(h.router) + config)
	return h
}

// reload gives the running daemon another config. It takes effect shortly.
func (h *home) reload(config string) {
	h.t.Helper()
	h.laptop.WriteFile(lab.ConfigPath, config)
	h.daemon.Signal(syscall.SIGHUP)
}

func upstreamIs(server *lab.Host) string {
	return fmt.Sprintf("[upstream]\nservers = [%q]\n", server.Addr())
}

// useModules installs our modules on the laptop and sets its hosts line.
func (h *home) useModules(hostsLine string) {
	h.t.Helper()
	h.laptop.InstallModules()
	h.laptop.SetHostsLine(hostsLine)
}

// freshName returns a .local name that nobody has cached.
func (h *home) freshName() string { return fmt.Sprintf("fresh%d.local.", h.names.Add(1)) }

// freshDevice makes the peer an IPv4-only device with a fresh name.
func (h *home) freshDevice() string {
	name := h.freshName()
	h.peer.Set(name + " A 192.0.2.5")
	return name
}

// settle returns once the daemon has read all that the device has sent to the
// IPv4 group.
func (h *home) settle() {
	h.t.Helper()
	marker := h.freshName()
	h.peer.Send(lab.Group4, lab.Pack(lab.Response(marker+" A 192.0.2.254")))
	h.want(marker, dns.TypeA, "192.0.2.254")
}

// eventuallyFindsDevice waits for a change of links to take effect.
func (h *home) eventuallyFindsDevice(when string) {
	h.t.Helper()
	lab.Eventually(h.t, "a new name to resolve "+when, func() bool {
		return len(h.laptop.Ask(h.freshDevice(), dns.TypeA).Answer) == 1
	})
}

// sent returns what the laptop has multicast.
func (h *home) sent() lab.Packets { return h.recorder.Packets().From(h.laptop).Multicast() }

// want asks the stub and checks the data of the answers. None means NODATA.
func (h *home) want(name string, kind uint16, data ...string) lab.Reply {
	h.t.Helper()
	reply := h.laptop.Ask(name, kind)
	wantData(h.t, reply, data...)
	return reply
}

// wantRcode asks the stub and checks that it fails with rcode.
func (h *home) wantRcode(name string, kind uint16, rcode int) lab.Reply {
	h.t.Helper()
	reply := h.laptop.Ask(name, kind)
	if reply.Rcode != rcode || len(reply.Answer) != 0 {
		h.t.Errorf("want %s, got:\n%v", dns.RcodeToString[rcode], reply)
	}
	return reply
}

func (h *home) wantMiss(name string) lab.Reply {
	h.t.Helper()
	return h.wantRcode(name, dns.TypeA, dns.RcodeNameError)
}

// wantNotUpstream checks that the router heard nothing about domain.
func (h *home) wantNotUpstream(domain string) {
	h.t.Helper()
	if asked := h.upstream.Asked(domain); len(asked) != 0 {
		h.t.Errorf("upstream was asked %v", asked)
	}
}

// wantNotOnLink checks that the laptop multicast no question about domain.
func (h *home) wantNotOnLink(domain string) {
	h.t.Helper()
	if asked := h.sent().Asking(domain); len(asked) != 0 {
		h.t.Errorf("the link was asked: %v", asked[0])
	}
}

func wantData(t *testing.T, reply lab.Reply, data ...string) {
	t.Helper()
	if !hasData(reply, data...) {
		t.Errorf("want NOERROR with %q, got:\n%v", data, reply)
	}
}

func hasData(reply lab.Reply, data ...string) bool {
	return reply.Rcode == dns.RcodeSuccess && slices.Equal(lab.Data(reply.Answer), slices.Sorted(slices.Values(data)))
}

func exchange(t *testing.T, from *lab.Host, network, server string, query *dns.Msg) lab.Reply {
	t.Helper()
	reply, err := from.Exchange(network, server, query)
	if err != nil {
		t.Fatalf("%s to %s: %v", network, server, err)
	}
	return reply
}

func addrPort(addr netip.Addr, port uint16) string { return netip.AddrPortFrom(addr, port).String() }

// attempts is how often a test repeats something that a busy machine can spoil.
const attempts = 5

// succeedsOnce calls try until it succeeds, and reset after each failure.
func succeedsOnce(try func() bool, reset func()) bool {
	for range attempts {
		if try() {
			return true
		}
		reset()
	}
	return false
}

// coolDown keeps a spoiled attempt from spoiling the next. After one late reply
// the daemon takes the link for lossy and waits longer, until it is flushed, and
// its rate limit counts the packets of the last second.
func (h *home) coolDown() {
	h.t.Helper()
	time.Sleep(1100 * time.Millisecond)
	h.laptop.MustRun(lab.Binary(h.t), "flush")
}

// wantWithin fails unless try takes less than limit. Load can only add time, so
// one quick attempt is proof; try must begin from cold each time.
func (h *home) wantWithin(limit time.Duration, what string, try func() time.Duration) {
	h.t.Helper()
	var times []time.Duration
	quick := func() bool {
		times = append(times, try())
		return slices.Min(times) < limit
	}
	if !succeedsOnce(quick, h.coolDown) {
		h.t.Errorf("%s took %v, want under %v", what, times, limit)
	}
}

// wantOnce is wantWithin for an outcome that depends on the test's own timing.
func (h *home) wantOnce(what string, try func() bool) {
	h.t.Helper()
	if !succeedsOnce(try, h.coolDown) {
		h.t.Errorf("in %d attempts, never saw %s", attempts, what)
	}
}
