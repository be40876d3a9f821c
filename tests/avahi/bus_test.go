package avahi

import (
	"encoding/json"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/godbus/dbus/v5"
	"github.com/miekg/dns"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

// objectsOn returns how many objects the daemon's status counts.
func objectsOn(t *testing.T, h *lab.Host) int {
	t.Helper()
	var status struct {
		Features struct {
			Bus *struct{ Objects int } `json:"avahi_bus"`
		}
	}
	if err := json.Unmarshal([]byte(h.Dotlocal("status", "--json").Stdout), &status); err != nil || status.Features.Bus == nil {
		t.Fatalf("no bus in the status: %v", err)
	}
	return status.Features.Bus.Objects
}

// wantDevice asks the stub for a name of the link's second host.
func wantDevice(t *testing.T, h *lab.Host, name string) {
	t.Helper()
	dnstest.Lines(t, name, lab.Data(h.Ask(name, dns.TypeA).Answer), "192.0.2.2")
}

func TestTheBusMayComeLateAndRestartAndAReloadKeepsEveryObject(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	pc, device := lab.NewHost(t, "pc", lan), lab.NewHost(t, "device", lan)
	peer := device.StartPeer("device.local. A 192.0.2.2", "_ipp._tcp.local. PTR First._ipp._tcp.local.")
	addDaemonUser(pc)
	daemon := pc.StartDaemon(browsing)
	reload := func(config string) {
		pc.WriteFile(lab.ConfigPath, config)
		pc.MustRun(lab.Binary(t), "reload")
	}
	wantDevice(t, pc, "device.local.")

	bus := pc.StartBus()
	daemon.WaitFor(serving)
	browser := pc.Start("avahi-browse", "-pk", "_ipp._tcp")
	browser.WaitFor("First")
	reload(publishing)
	peer.Announce("_ipp._tcp.local. PTR Second._ipp._tcp.local.")
	browser.WaitFor("Second")
	dnstest.Lines(t, "what the browser saw", sortedLines(browser.Stdout(), ""), "+;eth0;IPv4;First;_ipp._tcp;local", "+;eth0;IPv4;Second;_ipp._tcp;local")

	bus.Kill()
	wantDevice(t, pc, "device.local.")
	lab.Eventually(t, "the old bus's objects are freed", func() bool { return objectsOn(t, pc) == 0 })
	pc.StartBus()
	wantOutput(t, pc, []string{"avahi-browse", "-tpk", "_ipp._tcp"}, "First")

	patient := pc.Start("avahi-browse", "-fpk", "_ipp._tcp")
	patient.WaitFor("First")
	reload("[bus]\navahi = false\n")
	patient.WaitFor("Disconnected")
	reload(browsing)
	peer.Announce("_ipp._tcp.local. PTR Third._ipp._tcp.local.")
	patient.WaitFor("Third")
}

func TestAFloodingClientIsBoundedAndOthersAreServed(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	pc, device := lab.NewHost(t, "pc", lan), lab.NewHost(t, "device", lan)
	device.StartPeer("one.local. A 192.0.2.2", "two.local. A 192.0.2.2")
	startDotlocal(pc, browsing)
	const limit, batch = 8192, 128 // the bus lets no more calls wait
	flooder, refused := connect(t, pc), 0
	server := flooder.conn.Object(busName, "/")
	for sent := 0; sent < limit+batch; sent += batch {
		doneC := make(chan *dbus.Call, batch)
		for i := range batch {
			server.Go(busName+".Server.HostNameResolverNew", 0, doneC, anyIface, anyProto, fmt.Sprintf("h%d.local", sent+i), anyProto, noFlags)
		}
		for range batch {
			if call := <-doneC; call.Err != nil {
				dnstest.ErrorContains(t, call.Err, "Too many objects")
				refused++
			}
		}
	}
	dnstest.Equal(t, "refused", refused, batch)
	wantDevice(t, pc, "one.local.")
	wantOutput(t, pc, []string{"avahi-resolve", "-4n", "two.local"}, "192.0.2.2")
	flooder.leave()
	lab.Eventually(t, "its objects are freed", func() bool { return objectsOn(t, pc) == 0 })
}

func TestAClientThatNeverReadsIsDroppedAndOthersAreServed(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	pc, device := lab.NewHost(t, "pc", lan), lab.NewHost(t, "device", lan)
	peer := device.StartPeer("device.local. A 192.0.2.2")
	daemon := startDotlocal(pc, browsing)
	deaf := pc.Start(lab.Python, "-uc", `
import dbus, signal
server = dbus.Interface(dbus.SystemBus().get_object("org.freedesktop.Avahi", "/"), "org.freedesktop.Avahi.Server")
for _ in range(1000):
    server.RecordBrowserNew(-1, -1, "big.local", 1, 16, 0)
print("made")
signal.pause()`)
	deaf.WaitFor("made")
	deaf.Signal(syscall.SIGSTOP)
	// Each record is a megabyte of signals.
	for i := range 30 {
		peer.Announce(fmt.Sprintf(`big.local. TXT "%d"`, i) + strings.Repeat(` "`+strings.Repeat("x", 250)+`"`, 4))
	}
	wantDevice(t, pc, "device.local.")
	daemon.WaitFor("does not read")
	lab.Eventually(t, "its objects are freed", func() bool { return objectsOn(t, pc) == 0 })
	wantOutput(t, pc, []string{"avahi-resolve", "-4n", "device.local"}, "192.0.2.2")
}
