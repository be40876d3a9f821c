package lab

import "strings"

// BusSocket is where a host's system bus listens.
const BusSocket = "/run/dbus/system_bus_socket"

// BusPackages is what [Host.StartBus] needs.
var BusPackages = Packages{"dbus-daemon", "dbus-bin"}

// OpenPolicy lets every user own any name and send anything.
const OpenPolicy = `<policy context="default"><allow user="*"/><allow own="*"/>
<allow send_destination="*"/><allow receive_sender="*"/></policy>`

// StartBus starts a system bus of the host's own, with dbus-daemon's built-in limits.
// config is further elements for its configuration, by default [OpenPolicy]. After
// [Process.Stop] or [Process.Kill] it can be called again.
func (h *Host) StartBus(config ...string) *Process {
	h.t.Helper()
	if len(config) == 0 {
		config = []string{OpenPolicy}
	}
	h.WriteFile("/run/dbus/lab.conf", "<busconfig><type>system</type><auth>EXTERNAL</auth>\n<listen>unix:path="+
		BusSocket+"</listen>\n"+strings.Join(config, "\n")+"\n</busconfig>\n")
	p := h.Start("dbus-daemon", "--nofork", "--nopidfile", "--nosyslog", "--print-address", "--config-file=/run/dbus/lab.conf")
	p.WaitFor("unix:")
	return p
}
