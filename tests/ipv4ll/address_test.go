package ipv4ll

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

// newNeighbour returns a host with a fixed address in 169.254/16.
func newNeighbour(t *testing.T, name string, link *lab.Link, addr string) *lab.Host {
	t.Helper()
	h := lab.NewHost(t, name, link)
	h.NICs[0].V4 = netip.MustParseAddr(addr)
	h.NICs[0].AddAddr(netip.PrefixFrom(h.V4(), 16))
	return h
}

// connect returns both ends of a connection to a listener of both families.
func connect(t *testing.T, from, to *lab.Host, addr string) (client, server net.Conn) {
	t.Helper()
	ln := to.Listen("tcp", ":7")
	client, err := from.Dial("tcp", addr+":7")
	if err == nil {
		server, err = ln.Accept()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = client.Close(), server.Close() })
	_ = client.SetDeadline(time.Now().Add(2 * lab.Patience))
	return client, server
}

func TestClaimsDefendsAndGivesWay(t *testing.T) {
	t.Parallel()
	cable := newCable(t)
	laptop, printer := lab.NewHost(t, "laptop", cable), newNeighbour(t, "printer", cable, "169.254.0.9")
	w, before := newWitness(t, printer), network(laptop)
	p := start(t, laptop)
	addr := awaitAddr(t, laptop)
	w.await(2, "broadcast request", addr, addr)
	dnstest.Equal(t, "probes", w.count("broadcast request 0.0.0.0", addr), 3)
	dnstest.Contains(t, laptop.ReadFile(stateFile), addr)

	client, _ := connect(t, printer, laptop, addr)
	w.await(1, "broadcast reply", addr, "169.254.0.9")
	if strings.Contains(p.Stderr(), "stay unicast") {
		t.Log("this kernel's own ARP cannot be turned into broadcasts")
	} else {
		laptop.MustRun("ip", "neighbour", "change", "169.254.0.9", "dev", "eth0", "nud", "probe")
		w.await(1, "broadcast request", addr, "169.254.0.9")
		dnstest.Equal(t, "unicasts", w.count("unicast"), 0)
		dnstest.Equal(t, "replies", w.count("broadcast reply"), 1)
		// A firewall that was saved with the table in it still loads at the next boot.
		printer.Firewall(laptop.MustRun("nft", "list", "ruleset"))
	}

	w.announce(addr)
	w.await(3, "broadcast request", addr, addr)
	dnstest.Equal(t, "address after one conflict", awaitAddr(t, laptop), addr)
	w.announce(addr)
	next := awaitAddr(t, laptop, addr)
	if strings.Contains(p.Stderr(), "cannot reset") {
		t.Skip("this kernel cannot reset connections")
	}
	if _, err := client.Read(make([]byte, 1)); !errors.Is(err, unix.ECONNRESET) {
		t.Errorf("the old address's connection ends with %v", err)
	}
	ping(t, printer, next)
	dnstest.Contains(t, laptop.ReadFile(stateFile), next)
	stop(t, p)
	wantNetwork(t, laptop, before)
}

func TestRepeatsRepliesByBroadcastWhereNftablesCannotBeUsed(t *testing.T) {
	t.Parallel()
	cable := newCable(t)
	laptop, printer := lab.NewHost(t, "laptop", cable), newNeighbour(t, "printer", cable, "169.254.0.9")
	laptop.Firewall("table netdev dotlocal_ipv4ll_2 {}\n")
	w, p := newWitness(t, printer), start(t, laptop)
	addr := awaitAddr(t, laptop)
	ping(t, printer, addr)
	w.await(1, "broadcast reply", addr, "169.254.0.9")
	p.WaitFor("stay unicast")
}

func TestTheLeftoverOfAKillIsProbedForOrRemoved(t *testing.T) {
	t.Parallel()
	cable := newCable(t)
	laptop := lab.NewHost(t, "laptop", cable)
	w := newWitness(t, lab.NewHost(t, "witness", cable))
	remember(laptop, "169.254.7.7")
	p := start(t, laptop)
	dnstest.Equal(t, "address", awaitAddr(t, laptop), "169.254.7.7")
	second := laptop.Dotlocal("ipv4ll", "eth0")
	dnstest.Equal(t, "status of a second", second.Code, 1)
	dnstest.Contains(t, second.Stderr, "already runs on eth0")

	p.Kill()
	laptop.WriteFile(stateFile, "\x00\x00")
	p = start(t, laptop)
	p.WaitFor("ignoring the remembered address")
	awaitNoAddr(t, laptop)
	dnstest.Equal(t, "address after a kill", awaitAddr(t, laptop), "169.254.7.7")
	w.await(6, "broadcast request 0.0.0.0 169.254.7.7")

	p.Kill()
	twin := lab.NewHost(t, "twin", newCable(t))
	twin.NICs[0].AddAddr(lease)
	laptop.NICs[0].AddAddr(lease)
	p = start(t, laptop)
	await(t, laptop, "ip route get 169.254.0.9", "src 192.0.2.77")
	stop(t, p)
	wantNetwork(t, laptop, strings.ReplaceAll(network(twin), peerOf(twin), peerOf(laptop)))
}

func TestRulesThatOutlastTheirAddressAreRemoved(t *testing.T) {
	t.Parallel()
	laptop := lab.NewHost(t, "laptop", newCable(t), newCable(t))
	leave := func(addr string, index int) {
		laptop.MustRun("sh", "-ec", fmt.Sprintf(`ip rule add priority 32760 from %s to 169.254.0.0/16 table %d
			ip rule add priority 32761 from %[1]s table main suppress_prefixlength 0
			ip rule add priority 32762 from %[1]s table %[2]d`, addr, 3927000+index))
	}
	leave("169.254.1.1", laptop.NICs[1].Index) // another process's
	want := laptop.MustRun("ip", "-4", "rule")
	leave("169.254.2.2", laptop.NICs[0].Index)
	leave("169.254.3.3", 999) // an interface that has been unplugged
	laptop.NICs[0].AddAddr(lease)
	p := start(t, laptop)
	p.WaitFor("has a routable address")
	dnstest.Equal(t, "rules", laptop.MustRun("ip", "-4", "rule"), want)
	stop(t, p)
}

func TestItCleansUpThoughNobodyReadsItsLog(t *testing.T) {
	t.Parallel()
	laptop := lab.NewHost(t, "laptop", newCable(t))
	laptop.NICs[0].AddAddr(lease)
	p := laptop.Start("sh", "-ec", `mkfifo /run/log; exec 3<>/run/log 2>/run/log 3<&-; exec "$0" ipv4ll eth0`, lab.Binary(t))
	await(t, laptop, "ip route", "169.254.0.0/16")
	stop(t, p)
	dnstest.Equal(t, "a route is left", strings.Contains(laptop.MustRun("ip", "route"), "169.254"), false)
}

// peerOf returns how "ip" names a host's eth0.
func peerOf(h *lab.Host) string {
	return strings.Fields(h.MustRun("ip", "-br", "link", "show", "eth0"))[0]
}

func TestProbesAgainWhenTheLinkReturns(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ leave, back func(*lab.NIC) }{
		"cable":     {(*lab.NIC).Unplug, (*lab.NIC).Plug},
		"down":      {(*lab.NIC).Down, (*lab.NIC).Up},
		"interface": {(*lab.NIC).Delete, (*lab.NIC).Create},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cable := newCable(t)
			laptop := lab.NewHost(t, "laptop", cable)
			c.leave(laptop.NICs[0])
			p := start(t, laptop, "--wait")
			if name == "interface" {
				p.WaitFor("waiting for the link to appear")
			} else {
				p.WaitFor("waiting for the link to come up")
			}
			c.back(laptop.NICs[0])
			addr := awaitAddr(t, laptop)
			c.leave(laptop.NICs[0])
			awaitNoAddr(t, laptop)
			usurper := newNeighbour(t, "usurper", cable, addr)
			c.back(laptop.NICs[0])
			ping(t, usurper, awaitAddr(t, laptop, addr))
			if strings.Count(p.Stderr(), "claimed") != 2 {
				t.Error("it used the old address without probing")
			}
			stop(t, p)
			dnstest.Equal(t, "rules", strings.Count(laptop.MustRun("ip", "-4", "rule"), "\n"), 3)
		})
	}
}

func TestStepsBackWithoutCuttingAConnection(t *testing.T) {
	t.Parallel()
	cable := newCable(t)
	laptop, printer := lab.NewHost(t, "laptop", cable), newNeighbour(t, "printer", cable, "169.254.0.9")
	printer.MustRun("ip", "route", "add", "default", "dev", "eth0")
	laptop.StartDaemon(publishing)
	printer.StartDaemon("")
	p := start(t, laptop)
	awaitName := func(want string) {
		t.Helper()
		lab.Eventually(t, "laptop.local to be "+want, func() bool {
			return strings.Join(lab.Data(printer.Ask("laptop.local.", dns.TypeA).Answer), " ") == want
		})
	}
	addr := awaitAddr(t, laptop)
	awaitName(addr)
	client, server := connect(t, printer, laptop, addr)

	recorder := cable.Record()
	laptop.NICs[0].AddAddr(lease)
	awaitName("192.0.2.77")
	await(t, laptop, "ip route get 169.254.0.9", "src 192.0.2.77")
	dnstest.Equal(t, "default route", laptop.MustRun("ip", "route", "show", "default"), "")
	laptop.Dotlocal("query", "printer.local")
	if lab.Within(4*time.Second, func() bool { return len(linkLocals(t, laptop)) == 0 }) {
		t.Fatal("the address went while it was in use")
	}
	queries := recorder.Packets().Asking("printer.local.")
	if len(queries) == 0 || queries[0].From.Addr() != lease.Addr() {
		t.Errorf("new queries: %v", queries)
	}
	_, _ = io.WriteString(server, "still here")
	_ = server.Close()
	if got, err := io.ReadAll(client); string(got) != "still here" {
		t.Errorf("read %q, %v", got, err)
	}
	_ = client.Close()
	awaitNoAddr(t, laptop)
	ping(t, laptop, "169.254.0.9")

	laptop.NICs[0].DeleteAddr(lease)
	awaitName(addr)
	stop(t, p)
}

func TestAlwaysKeepsTheAddressOffTheRouter(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	laptop, router := lab.NewHost(t, "laptop", lan), lab.NewHost(t, "router", lan)
	laptop.UseGateway(router)
	before := network(laptop)
	p := start(t, laptop, "--always")
	addr := awaitAddr(t, laptop)
	await(t, laptop, "ip route get 203.0.113.1 from "+addr, "from "+addr+" dev eth0")
	await(t, laptop, "ip route get 203.0.113.1", "via 192.0.2.2 dev eth0 src 192.0.2.1")
	// As dhclient's script does.
	laptop.NICs[0].DeleteAddr(netip.MustParsePrefix(addr + "/16"))
	dnstest.Equal(t, "address after a flush", awaitAddr(t, laptop), addr)
	stop(t, p)
	wantNetwork(t, laptop, before)
}

func TestEachOfTwoLinksAnswersItsOwnNeighbours(t *testing.T) {
	t.Parallel()
	first, second, lan := newCable(t), newCable(t), lab.NewLink(t, lab.SecondNet)
	laptop, router := lab.NewHost(t, "laptop", first, second, lan), lab.NewHost(t, "router", lan)
	laptop.UseGateway(router)
	router.UseGateway(laptop)
	laptop.Sysctl("net/ipv4/conf/all/rp_filter", "2")
	a, b := newNeighbour(t, "a", first, "169.254.0.9"), lab.NewHost(t, "b", second)
	b.NICs[0].AddAddr(lease)
	b.MustRun("ip", "route", "add", "169.254.0.0/16", "dev", "eth0")
	c := newNeighbour(t, "c", second, "169.254.0.10")
	remember(laptop, "169.254.7.7")
	laptop.WriteFile(strings.Replace(stateFile, "eth0", "eth1", 1), `{"version":1,"address":"169.254.8.8"}`)
	start(t, laptop)
	laptop.Start(lab.Binary(t), "ipv4ll", "eth1")
	ping(t, a, "169.254.7.7")
	ping(t, b, "169.254.8.8")
	ping(t, c, "169.254.8.8")
	ping(t, router, "169.254.8.8") // as a container would
}

func TestRefusals(t *testing.T) {
	t.Parallel()
	h := lab.NewHost(t, "laptop", newCable(t), newCable(t))
	h.MustRun("sh", "-ec", "ip link add br0 type bridge; ip link set eth1 master br0")
	for _, c := range []struct {
		capabilities, args, want string
		status                   int
	}{
		{"+all", "", "LINK is missing", 2},
		{"+all", "eth9", `there is no link "eth9"`, 1},
		{"+all", "--wait ../x", `there is no link "../x"`, 1},
		{"+all", "lo", "not a link with Ethernet addresses", 1},
		{"+all", "eth1", "port of a bridge", 1},
		{"-net_raw", "eth0", "needs CAP_NET_RAW", 4},
		{"-net_admin", "eth0", "needs CAP_NET_ADMIN", 4},
	} {
		result := h.Run(append([]string{"setpriv", "--bounding-set=" + c.capabilities, lab.Binary(t), "ipv4ll"}, strings.Fields(c.args)...)...)
		if result.Code != c.status || !strings.Contains(result.Stderr, c.want) {
			t.Errorf("want %q and status %d: %v", c.want, c.status, result)
		}
	}
}
