package responder

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/host/portowner"
	"dotlocal/internal/link/linktest"
	"dotlocal/internal/link/querier"
)

// driverSim is a querier and a responder, as the daemon runs them.
type driverSim struct {
	*Driver
	host *linktest.Host
}

func startDriver(t *testing.T, network *linktest.Network, addr string) driverSim {
	host := network.NewHost(linktest.Interface(1, addr))
	service := querier.NewOn(host, mdns.Options{Timeout: time.Second, QueryRate: 20})
	service.SetLinks(host.Interfaces)
	d := Start(service, Stored{}, Events{Changed: func() {}, Host: func(HostChange) {}})
	d.findHolder = func() (portowner.Socket, bool) { return portowner.Socket{}, false }
	t.Cleanup(service.Close)
	t.Cleanup(d.Close)
	return driverSim{d, host}
}

func (d driverSim) hostName() string {
	name := d.Status().Names[0]
	return name.Name.String() + " " + string(name.State)
}

func (d driverSim) cached(name string) (data []string) {
	for _, f := range d.service.Peek(wire.MustName(name), wire.TypeA, mdns.AllLinks) {
		data = append(data, f.DataString())
	}
	return data
}

func TestDriverPublishesAndSaysGoodbyeAtClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var network linktest.Network
		pi, peer := startDriver(t, &network, "192.0.2.1/24"), startDriver(t, &network, "192.0.2.2/24")
		pi.Configure(Config{Host: "pi"})
		dnstest.Equal(t, "at first", pi.hostName(), "pi.local. probing")
		time.Sleep(time.Hour)
		dnstest.Lines(t, "sockets", pi.host.Sockets(), "0.0.0.0:5353", "224.0.0.251:5353 on 1", "[::]:5353")
		result := peer.service.Lookup(t.Context(), mdns.Lookup{Name: wire.MustName("pi.local"), Type: wire.TypeA})
		dnstest.Equal(t, "outcome", result.Outcome, mdns.Answered)
		dnstest.Lines(t, "cached", peer.cached("pi.local"), "192.0.2.1")

		pi.Close()
		pi.Configure(Config{Host: "pi"})
		time.Sleep(5 * time.Second)
		dnstest.Lines(t, "cached after Close", peer.cached("pi.local"))
		dnstest.Lines(t, "sockets after Close", pi.host.Sockets(), "224.0.0.251:5353 on 1")
	})
}

func TestDriverRenamesWhenAnotherDefends(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var network linktest.Network
		first, second := startDriver(t, &network, "192.0.2.1/24"), startDriver(t, &network, "192.0.2.2/24")
		for _, d := range []driverSim{first, second} {
			d.Configure(Config{Host: "pi"})
			time.Sleep(time.Minute)
		}
		dnstest.Lines(t, "names", []string{first.hostName(), second.hostName()}, "pi.local. established", "pi-2.local. established")
	})
}

func TestDriverProbesAgainAfterASuspend(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var probes atomic.Int32
		network := linktest.Network{Tap: func(d inet.Datagram) {
			if m, _, _ := wire.ParseMulticast(d.Data); len(m.Authority) > 0 {
				probes.Add(1)
			}
		}}
		pi := startDriver(t, &network, "192.0.2.1/24")
		pi.Configure(Config{Host: "pi"})
		for _, sleep := range []time.Duration{0, time.Hour} {
			time.Sleep(time.Minute)
			dnstest.Equal(t, "probes", probes.Load(), probeCount)
			pi.host.Suspend(sleep)
			pi.service.SetLinks(pi.host.Interfaces)
		}
		time.Sleep(time.Minute)
		dnstest.Equal(t, "probes after the suspend", probes.Load(), 2*probeCount)
	})
}

func TestDriverTakesThePortOnceItIsFree(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pi := startDriver(t, new(linktest.Network), "192.0.2.1/24")
		pi.host.SetFault(func(op linktest.Op, _ int, family inet.Families) error {
			if op == linktest.Unicast && family == inet.IPv6 {
				return unix.EADDRINUSE
			}
			return nil
		})
		pi.Configure(Config{Host: "pi"})
		dnstest.Equal(t, "other", pi.Status().Other, "it does not share port 5353")
		dnstest.Lines(t, "sockets", pi.host.Sockets(), "224.0.0.251:5353 on 1")
		pi.host.SetFault(nil)
		time.Sleep(portCheckInterval + time.Second)
		dnstest.Equal(t, "other", pi.Status().Other, "")
		dnstest.Lines(t, "sockets", pi.host.Sockets(), "0.0.0.0:5353", "224.0.0.251:5353 on 1", "[::]:5353")
	})
}
