package resolved

import (
	"fmt"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/godbus/dbus/v5"
	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

func TestAMissingOrRestartingBusStopsNoLookup(t *testing.T) {
	l := newNetwork(t).newLaptop()
	l.SetHostsLine("resolve")
	l.daemon = l.StartDaemon(resolvedOn + "[upstream]\nservers = ['192.0.2.1']\n")
	works := func(name, addr string) {
		t.Helper()
		l.wantAddress(name, addr)
		wantText(t, l.MustRun("getent", "ahostsv4", name), addr)
	}
	works("www.example", "192.0.2.80")
	for range 2 {
		bus := l.StartBus()
		l.awaitName(busName)
		l.resolvectl("dns eth1 198.51.100.1")
		l.resolvectl("domain eth1 ~corp.example")
		bus.Signal(syscall.SIGSTOP)
		works("wiki.corp.example", "198.51.100.81")
		bus.Kill()
		works("wiki.corp.example", "198.51.100.81")
	}
}

func TestAReloadTurnsItOffAndOnUnderLoad(t *testing.T) {
	l := newNetwork(t).withDotlocal("")
	conn := l.connect()
	for range 3 {
		for i := range 200 {
			conn.Object(busName, managerPath).Go(manager+".SetLinkDefaultRoute", 0, nil, eth1, i%2 == 0)
		}
		l.WriteFile(lab.ConfigPath, "")
		l.MustRun(lab.Binary(t), "reload")
		if l.Exists(lookupSocket) {
			t.Fatal("the socket outlives the key")
		}
		lab.Eventually(t, "the name to go", func() bool { return strings.Contains(call(conn, managerPath, "FlushCaches"), "ServiceUnknown") })
		l.WriteFile(lab.ConfigPath, resolvedOn)
		l.MustRun(lab.Binary(t), "reload")
		l.awaitName(busName)
		wantText(t, l.varlink("ResolveHostname", `"name":"localhost"`).String(), "[127 0 0 1]")
	}
}

func TestARunningResolvedKeepsItsSocketsAndItsName(t *testing.T) {
	l := newNetwork(t).withResolved()
	daemon := l.StartDaemon(resolvedOn + "[stub]\nlisten = ['127.0.0.55']\n")
	wantText(t, l.Dotlocal("status").Stdout, "is systemd-resolved running?")
	wantText(t, l.MustRun("stat", "-c", "%U", "/run/systemd/resolve"), "systemd-resolve")
	l.resolvectl("dnssec eth0 allow-downgrade")
	l.daemon.Stop()
	lab.Eventually(t, "the name to pass on", func() bool {
		return strings.Contains(l.Run("resolvectl", "dnssec", "eth0").Stdout, "(eth0): no")
	})

	// resolved leaves both sockets behind.
	daemon.Stop()
	l.startDaemon("")
	for _, socket := range []string{lookupSocket, monitorSocket} {
		wantText(t, l.startVarlink(nobody, socket, `{"method":"org.varlink.service.GetInfo"}`).next().String(), "product=dotlocal")
	}
}

func TestSlowLookupsHoldUpNothingAndStayWithinTheQuota(t *testing.T) {
	n := newNetwork(t)
	releaseC := make(chan struct{})
	release := sync.OnceFunc(func() { close(releaseC) })
	defer release()
	n.vpnServer.Handle(func(w dns.ResponseWriter, query *dns.Msg) {
		<-releaseC
		n.vpnServer.Answer(w, query)
	})
	l := n.newLaptop()
	l.SetResolvConf("nameserver 127.0.0.53", "options timeout:30")
	l.StartBus()
	l.startDaemon(resolvedOn)
	l.resolvectl("dns eth0 192.0.2.1")
	l.resolvectl("dns eth1 198.51.100.1")
	l.resolvectl("domain eth1 ~corp.example")

	// The quota is the user's, across connections and protocols. The bus lets one
	// connection wait for 128 replies.
	const quota, connections = 256, 3
	doneC := make(chan *dbus.Call, 2*quota)
	var user *dbus.Conn
	for i := range quota + 1 {
		if i%(quota/connections+1) == 0 {
			user = l.connectAs(nobody)
		}
		user.Object(busName, managerPath).Go(manager+".ResolveHostname", 0, doneC, anyLink, "wiki.corp.example", inet, noFlags)
	}
	wantText(t, fmt.Sprint((<-doneC).Err), "too many lookups")
	wantText(t, l.varlinkAs(nobody, "ResolveHostname", `"name":"www.example"`).Error, "MaxAttemptsReached")
	wantText(t, call(user, managerPath, "GetLink", eth0), "/link/_32")
	wantText(t, call(l.connectAs(daemonUID), managerPath, "ResolveHostname", anyLink, "www.example", inet, noFlags), "[192 0 2 80]")
	release()
	for range quota {
		must(t, (<-doneC).Err)
	}
	wantText(t, call(user, managerPath, "ResolveHostname", anyLink, "www.example", inet, noFlags), "[192 0 2 80]")
}

func TestChangesAreSignalled(t *testing.T) {
	l := newNetwork(t).withDotlocal("[mdns]\nenabled = false\n")
	conn, signalC := l.connect(), make(chan *dbus.Signal, 100)
	must(t, conn.AddMatchSignal(dbus.WithMatchObjectPath(managerPath), dbus.WithMatchMember("PropertiesChanged")))
	conn.Signal(signalC)
	nextServers := func() string {
		t.Helper()
		for {
			lab.Eventually(t, "a signal", func() bool { return len(signalC) > 0 })
			if s := <-signalC; s.Path == managerPath {
				return fmt.Sprint(s.Body[0], " ", describe(s.Body[1].(map[string]dbus.Variant)["DNS"]))
			}
		}
	}
	subscriber := l.startVarlink(nobody, monitorSocket, `{"method":"io.systemd.Resolve.Monitor.SubscribeDNSConfiguration","more":true}`)
	if first := subscriber.next(); !first.Continues || strings.Contains(first.String(), "servers") {
		t.Errorf("got %+v", first)
	}

	l.resolvectl("domain eth1 ~corp.example") // of which the bus hears nothing
	l.resolvectl("dns eth1 198.51.100.1:5353#dns.example")
	wantText(t, nextServers(), manager+" a(iiay) ((3 2 [198 51 100 1]))")
	const server = "{accessible=true address=[198 51 100 1] addressString=198.51.100.1 family=2 ifindex=3 name=dns.example port=5353}"
	const link = "{currentServer=" + server + " defaultRoute=false dnsOverTLS=no dnssec=no dnssecSupported=false ifindex=3 ifname=eth1 llmnr=no mDNS=no " +
		"scopes={{dnsOverTLS=no dnssec=no ifindex=3 ifname=eth1 protocol=dns}} searchDomains={{ifindex=3 name=corp.example routeOnly=true}} servers={" + server + "}}"
	wantText(t, l.varlink("DumpDNSConfiguration", "").String(), link, "{dnsOverTLS=no dnssec=no dnssecSupported=false llmnr=no mDNS=no resolvConfMode=foreign")
	for !strings.Contains(subscriber.next().String(), link) {
		t.Log("an earlier state")
	}

	l.NICs[1].Delete()
	wantText(t, nextServers(), "a(iiay) ()")
	wantText(t, call(conn, linkPath(eth1), "Revert"), "UnknownObject")
}

func TestWhatCannotBeHonouredIsAnError(t *testing.T) {
	l := newNetwork(t).withDotlocal("")
	conn := l.connect()
	wantText(t, call(conn, managerPath, "RegisterService", "id", "%H", "_http._tcp", uint16(80), uint16(0), uint16(0), []map[string][]byte{}), "NotSupported")
	for _, method := range []string{"BrowseServices", "Monitor.DumpCache", "Monitor.DumpServerState", "Monitor.SubscribeQueryResults"} {
		wantText(t, l.varlink(method, "").Error, "MethodNotImplemented")
	}

	// The server has no TLS, and so gets no question.
	l.resolvectl("dnsovertls eth1 yes")
	l.resolvectl("dns eth1 198.51.100.1")
	wantText(t, call(conn, managerPath, "ResolveHostname", anyLink, "www.example", inet, noFlags), "Timeout")
	wantText(t, l.MustRun("busctl", "tree", "--list", busName), "/link/_31", "/link/_32", "/link/_33")
}

func TestAFlushDoesNotDisturbThoseWhoBrowse(t *testing.T) {
	n := newNetwork(t)
	const ptr, srv = "_ipp._tcp.local. 120 PTR a._ipp._tcp.local.", "a._ipp._tcp.local. 120 SRV 0 0 631 printer.local."
	printer := lab.NewHost(t, "printer", n.lan).StartPeer(ptr, srv, "other.local. 120 A 192.0.2.9")
	l := n.withDotlocal("")
	l.Start(lab.Binary(t), "browse", "_ipp._tcp", "--watch").WaitFor("_ipp._tcp")
	l.awaitAddress("other.local", "192.0.2.9")
	lab.Eventually(t, "the service", func() bool { return strings.Contains(l.Dotlocal("cache").Stdout, "PTR") })
	printer.Handle(func(lab.Query) {})
	wantText(t, call(l.connectAs(nobody), managerPath, "FlushCaches"), succeeded)
	if cache := l.Dotlocal("cache").Stdout; !strings.Contains(cache, "PTR") || strings.Contains(cache, "other.local") {
		t.Errorf("after the flush:\n%s", cache)
	}
}
