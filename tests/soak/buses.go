package main

import (
	"fmt"
	"net"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/godbus/dbus/v5"

	"dotlocal/tests/lab"
)

const (
	avahiName, avahiServer       = "org.freedesktop.Avahi", "org.freedesktop.Avahi.Server"
	resolvedName, resolvedServer = "org.freedesktop.resolve1", "org.freedesktop.resolve1.Manager"
	resolvedPath                 = "/org/freedesktop/resolve1"
	unspecified                  = int32(-1)
)

var busClients = lab.Packages{"avahi-utils"}

// buses floods both bus names, starves a subscriber, and restarts the bus.
func buses(t lab.T) {
	r := newRig(t)
	bus := r.laptop.StartBus()
	daemon := r.laptop.StartDaemon("[responder]\nenabled = true\n[bus]\navahi = true\nresolved = true\n")
	daemon.WaitUntil("own both names", func() bool { return strings.Count(daemon.Stderr(), "serving on the system bus") == 2 })
	r.adopt(daemon)
	for _, flood := range r.busFloods() {
		r.endure(r.allProbes(), func() { r.floodBus(flood, 2500, 250) })
	}
	r.endure(r.allProbes(), r.starveBrowser)
	r.endure(r.allProbes(), func() {
		for range 20 {
			r.awaitBuses()
			bus.Kill()
			bus = r.laptop.StartBus()
		}
		r.awaitBuses()
	})
}

func (r *rig) dialBus() *dbus.Conn {
	socket, err := r.laptop.Dial("unix", lab.BusSocket)
	r.must(err)
	conn, err := dbus.ConnectUnix(socket.(*net.UnixConn))
	r.must(err)
	return conn
}

// awaitBuses checks that a new client gets the cached name from each.
func (r *rig) awaitBuses() {
	conn := r.dialBus()
	defer conn.Close()
	lab.Eventually(r.t, "an answer on both buses", func() bool {
		return resolveByAvahi(conn, 0, cachedLocal).Err == nil && resolveByResolved(conn, 0, cachedLocal).Err == nil
	})
}

func resolveByAvahi(conn *dbus.Conn, flags dbus.Flags, name string) *dbus.Call {
	return conn.Object(avahiName, "/").Call(avahiServer+".ResolveHostName", flags, unspecified, unspecified, name, int32(0), uint32(0))
}

func resolveByResolved(conn *dbus.Conn, flags dbus.Flags, name string) *dbus.Call {
	return conn.Object(resolvedName, resolvedPath).Call(resolvedServer+".ResolveHostname", flags, int32(0), name, int32(syscall.AF_INET), uint64(0))
}

// A busFlood is one kind of call. It asks for no reply where it can, since the bus
// itself bounds calls that want one.
type busFlood struct {
	name string
	call func(*dbus.Conn)
}

func (r *rig) busFloods() []busFlood {
	const quiet = dbus.FlagNoReplyExpected
	return []busFlood{
		{"Avahi, lookups", func(conn *dbus.Conn) { resolveByAvahi(conn, quiet, r.fresh("local")) }},
		{"Avahi, browsers", func(conn *dbus.Conn) {
			conn.Object(avahiName, "/").Call(avahiServer+".ServiceBrowserNew", quiet, unspecified, unspecified, "_"+r.fresh("_tcp"), "", uint32(0))
		}},
		{"Avahi, services", r.publishOnBus},
		{"resolved, lookups", func(conn *dbus.Conn) { resolveByResolved(conn, quiet, r.fresh("local")) }},
	}
}

func (r *rig) floodBus(flood busFlood, calls, perSecond int) {
	const connections = 8
	var clients sync.WaitGroup
	began := time.Now()
	for range connections {
		conn := r.dialBus()
		defer conn.Close()
		clients.Go(func() { paced(calls, perSecond, func(int) { flood.call(conn) }) })
	}
	clients.Wait()
	figure(flood.name, "%d from %d connections, in %v", connections*calls, connections, time.Since(began).Round(time.Second))
}

// publishOnBus is refused before long.
func (r *rig) publishOnBus(conn *dbus.Conn) {
	var path dbus.ObjectPath
	if conn.Object(avahiName, "/").Call(avahiServer+".EntryGroupNew", 0).Store(&path) != nil {
		return
	}
	group := conn.Object(avahiName, path)
	group.Call(avahiName+".EntryGroup.AddService", dbus.FlagNoReplyExpected, unspecified, unspecified, uint32(0),
		r.fresh("flood"), "_flood._tcp", "", "", uint16(9), [][]byte{[]byte(strings.Repeat("x", 200))})
	group.Call(avahiName+".EntryGroup.Commit", dbus.FlagNoReplyExpected)
}

// starveBrowser gives a stopped avahi-browse more signals than may wait for it.
func (r *rig) starveBrowser() {
	const packets, perSecond, perPacket, service = 8000, 500, 10, "_churn._tcp.local."
	r.peer.Set(service + " PTR First." + service)
	browser := r.laptop.Start("avahi-browse", "-pk", "_churn._tcp")
	defer browser.Kill()
	browser.WaitFor("First")
	browser.Signal(syscall.SIGSTOP)
	paced(packets, perSecond, func(i int) {
		var records []string
		for j := range perPacket {
			records = append(records, fmt.Sprintf("%s 1 PTR %s%d.%s", service, strings.Repeat("x", 50), i*perPacket+j, service))
		}
		r.peer.Send(lab.Group4, lab.Pack(lab.Response(records...)))
	})
	began := time.Now()
	r.awaitBuses()
	figure("a stopped browser", "%d services came and went; dropped: %t; others were answered in %v",
		packets*perPacket, strings.Contains(r.daemon.Stderr(), "does not read"), rounded(time.Since(began)))
}
