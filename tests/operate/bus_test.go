package operate

import (
	"strings"
	"testing"

	"dotlocal/internal/api"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

const (
	avahiOn    = "[bus]\navahi = true\n"
	resolvedOn = "[bus]\nresolved = true\n"
	bothOn     = avahiOn + "resolved = true\n"
	// ownOnlyByPolicy is a system bus's rule on names, with the directory that lifts it.
	ownOnlyByPolicy = `<policy context="default"><allow user="*"/><deny own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy>
<includedir>/etc/dbus-1/system.d</includedir>`
	resolveLine = "files resolve [!UNAVAIL=return] mdns_minimal [NOTFOUND=return] dns"
	fedoraLine  = "files mdns_minimal [NOTFOUND=return] resolve [!UNAVAIL=return] dns"
)

func (h *home) needUsers() {
	if lab.Rootless() {
		lab.Unavailable(h.t, "there is no other user without root")
	}
}

func (h *home) startBusWithoutUser() {
	h.needUsers()
	h.StartBus()
}

// addUser gives the daemon its account.
func (h *home) addUser() {
	h.needUsers()
	h.WriteFile("/etc/passwd", h.ReadFile("/etc/passwd")+"dotlocal:x:953:953::/:/usr/sbin/nologin\n")
	h.WriteFile("/etc/group", h.ReadFile("/etc/group")+"dotlocal:x:953:\n")
}

func (h *home) installActions() {
	const name = "org.freedesktop.resolve1.policy"
	h.Install(lab.Root(h.t)+"/install/bus/"+name, "/usr/share/polkit-1/actions/"+name)
}

func startsBus(h *home) {
	h.addUser()
	h.installActions()
	h.StartBus()
}

func (h *home) startAvahiOnTheBus() {
	startsBus(h)
	h.WriteFile("/etc/avahi/avahi-daemon.conf", "")
	avahi := h.Start("avahi-daemon", "--no-chroot", "--no-drop-root", "--no-rlimits")
	avahi.WaitFor("Network interface enumeration completed")
	h.runs(avahi)
}

// unit links a unit's name, below /etc/systemd/system, to target.
func (h *home) unit(name, target string) {
	h.MustRun("sh", "-c", `mkdir -p "${1%/*}" && ln -sf "$0" "$1"`, target, "/etc/systemd/system/"+name)
}

func (h *home) awaitBus(section api.Section[api.BusStatus], what string, done func(api.BusStatus) bool) {
	h.t.Helper()
	lab.Eventually(h.t, what, func() bool {
		status := h.status()
		s, _ := section.Get(&status)
		return done(s)
	})
}

func awaits(section api.Section[api.BusStatus], state api.BusState) func(*home) {
	return func(h *home) {
		h.awaitBus(section, "the state "+string(state), func(s api.BusStatus) bool { return s.State == state && (state != api.BusTaken || s.OwnerPID != 0) })
	}
}

var (
	ownsAvahi    = awaits(api.AvahiBusSection, api.BusOwned)
	ownsResolved = awaits(api.ResolvedBusSection, api.BusOwned)
)

var busCases = []doctorCase{
	{name: "both buses", config: bothOn, says: "for browsing only", before: func(h *home) {
		startsBus(h)
		h.SetHostsLine(resolveLine)
	}, after: func(h *home) { ownsAvahi(h); ownsResolved(h) }},
	{name: "no bus", config: avahiOn, want: []string{"warning bus_absent"}, before: (*home).addUser, after: awaits(api.AvahiBusSection, api.BusAbsent)},
	{name: "nobody stands in on the bus", config: avahiOn, want: []string{"warning shared_user"}, before: (*home).startBusWithoutUser, after: func(h *home) {
		ownsAvahi(h)
		dnstest.Contains(h.t, h.daemon.Stderr(), "running as nobody")
	}},
	{name: "no user for the bus", want: []string{"warning bus_user"}, before: (*home).startBusWithoutUser, after: func(h *home) {
		h.WriteFile(lab.ConfigPath, baseConfig+avahiOn)
		h.expect(0, "reload")
		h.awaitBus(api.AvahiBusSection, "a failure", func(s api.BusStatus) bool { return s.Error != "" })
	}},
	{name: "no bus policy", config: avahiOn, want: []string{"warning bus_denied"}, after: awaits(api.AvahiBusSection, api.BusDenied), before: func(h *home) {
		h.MustRun("mkdir", "-p", "/etc/dbus-1/system.d")
		h.addUser()
		h.StartBus(ownOnlyByPolicy)
	}},
	{name: "Avahi has its name", config: avahiOn, want: []string{"warning bus_name_taken"}, says: "avahi-daemon (pid ",
		before: (*home).startAvahiOnTheBus, after: awaits(api.AvahiBusSection, api.BusTaken)},
	{name: "Avahi masked for nothing", want: []string{"warning bus_off"}, says: "avahi-daemon is masked", before: func(h *home) {
		startsBus(h)
		h.unit("avahi-daemon.service", "/dev/null")
	}},
	{name: "resolved masked for nothing", want: []string{"warning bus_off"}, says: "systemd-resolved is masked", before: func(h *home) {
		startsBus(h)
		h.unit("systemd-resolved.service", "/dev/null")
	}},
	{name: "Avahi unmasked", config: avahiOn, want: []string{"warning replaced_returns"}, after: ownsAvahi, before: func(h *home) {
		startsBus(h)
		h.unit("multi-user.target.wants/avahi-daemon.service", "/usr/lib/systemd/system/avahi-daemon.service")
	}},
	{name: "polkit's actions are resolved's", config: resolvedOn, want: []string{"warning install_outdated"}, says: "polkit", after: ownsResolved, before: func(h *home) {
		h.addUser()
		h.StartBus()
	}},
	{name: "NetworkManager told not to push", want: []string{"warning install_outdated"}, says: "NetworkManager", before: func(h *home) {
		h.addUser()
		h.WriteFile("/etc/NetworkManager/NetworkManager.conf", "")
	}, after: func(h *home) {
		h.install()
		h.installActions()
		h.StartBus()
		h.WriteFile(lab.ConfigPath, baseConfig+resolvedOn)
		h.daemon.Stop()
		h.daemon = h.StartDaemon("")
		ownsResolved(h)
	}},
	{name: "resolve with nobody behind it", want: []string{"note resolve_unserved"}, before: func(h *home) {
		startsBus(h)
		h.SetHostsLine(fedoraLine)
	}},
	{name: "resolve that ends every lookup", want: []string{"problem resolve_unserved"}, before: func(h *home) {
		h.SetHostsLine("files mdns_minimal [NOTFOUND=return] resolve [UNAVAIL=return] dns")
	}},
	{name: "a lost varlink socket", config: resolvedOn, want: []string{"warning resolve_unserved"}, before: startsBus, after: func(h *home) {
		ownsResolved(h)
		h.SetHostsLine(fedoraLine)
		h.MustRun("rm", "/run/systemd/resolve/io.systemd.Resolve")
	}},
	{name: "a link's server down", config: resolvedOn, want: []string{"warning upstream_down"}, says: "resolvectl", before: startsBus, after: func(h *home) {
		ownsResolved(h)
		h.MustRun("resolvectl", "domain", "eth0", "~corp.example")
		h.MustRun("resolvectl", "dns", "eth0", "192.0.2.3")
	}, mend: func(h *home) { h.printerHost.StartUpstream() }},
	{name: "only a link's servers", noDaemon: true, says: "Upstream DNS answers: 192.0.2.2", before: func(h *home) {
		startsBus(h)
		h.StartDaemon(resolvedOn)
		ownsResolved(h)
		h.MustRun("resolvectl", "dns", "eth0", "192.0.2.2")
	}},
	{name: "the only link's mDNS off by the bus", config: resolvedOn, want: []string{"problem no_link"}, before: startsBus, after: func(h *home) {
		ownsResolved(h)
		h.MustRun("resolvectl", "mdns", "eth0", "no")
	}},
	{name: "a bad line in Avahi's hosts", config: responderOn + "avahi_files = true\n", want: []string{"warning file_problem"}, says: "/etc/avahi/hosts:1",
		before: writes("/etc/avahi/hosts", "nas.local\n"), mend: writes("/etc/avahi/hosts", "192.0.2.9 nas.local\n")},
	{name: "a firewall in a family that is off", config: "ipv6 = false\n", before: func(h *home) { h.Firewall(filter("input", "meta nfproto ipv6 udp dport 5353 drop")) }},
}

func TestStatusFollowsTheBusAndItsClients(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.addUser()
	h.start(bothOn + "[metrics]\nlisten = \"127.0.0.1:9153\"\n")
	awaits(api.AvahiBusSection, api.BusAbsent)(h)
	h.expect(0, "status", "NOT serving org.freedesktop.Avahi: there is no system bus")

	h.StartBus()
	ownsAvahi(h)
	ownsResolved(h)
	browser := h.Start("avahi-browse", "_ipp._tcp")
	h.awaitBus(api.AvahiBusSection, "a client with a browser", func(s api.BusStatus) bool { return s.Clients == 1 && s.Objects == 1 })
	h.MustRun("resolvectl", "dns", "eth0", "192.0.2.2:5353")
	h.MustRun("resolvectl", "domain", "eth0", "~corp.example", "lan.example")
	text := strings.Join(strings.Fields(h.expect(0, "status")), " ")
	dnstest.Contains(t, text, "bus serving org.freedesktop.Avahi clients 1 objects 1", "bus serving org.freedesktop.resolve1",
		"Link eth0, set by resolvectl", "servers 192.0.2.2:5353 domains ~corp.example, lan.example modes no default route")
	dnstest.Contains(t, h.MustRun("curl", "-s", "--noproxy", "*", "http://127.0.0.1:9153/metrics"),
		`bus_name_owned{name="org.freedesktop.resolve1"} 1`, `bus_objects{name="org.freedesktop.Avahi"} 1`, `link_servers{link="eth0"} 1`)

	browser.Kill()
	h.awaitBus(api.AvahiBusSection, "the client to be gone", func(s api.BusStatus) bool { return s.Clients+s.Objects == 0 })
	h.MustRun("resolvectl", "revert", "eth0")
	status := h.status()
	if settings, on := api.LinkSettingsSection.Get(&status); !on || len(settings.Links) > 0 {
		t.Errorf("after a revert: %v, %v", settings, on)
	}
}

func TestExplainFollowsResolveToTheLinkAndItsCaller(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.printerHost.StartUpstream("wiki.corp.example. A 198.51.100.99")
	h.SetHostsLine(fedoraLine)
	startsBus(h)
	h.start(resolvedOn)
	ownsResolved(h)
	h.MustRun("resolvectl", "dns", "eth0", "192.0.2.3")
	h.MustRun("resolvectl", "domain", "eth0", "corp.example")
	for _, name := range []string{"wiki.corp.example", "wiki"} {
		h.expect(0, "explain "+name, "3. resolve", "in place of systemd-resolved", "link eth0, set by resolvectl", "198.51.100.99")
		dnstest.Contains(t, h.MustRun("getent", "ahosts", name), "198.51.100.99")
	}
	h.expect(0, "explain --offline wiki.corp.example", "3. resolve", "link eth0, set by resolvectl")
	h.expect(exitFailure, "explain gone.corp.example", "[!UNAVAIL=return] ends the lookup")
}
