package ipv4ll

import (
	"net/netip"
	"path/filepath"
	"strings"
	"testing"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

func startAutoipd(t *testing.T, h *lab.Host, addr string) *lab.Process {
	t.Helper()
	// The lab hides /etc/avahi, where the package has its script.
	cache, _ := lab.CacheDir()
	scripts, _ := filepath.Glob(cache + "/avahi-autoipd-*/etc/avahi/avahi-autoipd.action")
	if len(scripts) == 0 {
		lab.Unavailable(t, "avahi-autoipd is not unpacked")
	}
	h.Install(scripts[0], "/etc/avahi/avahi-autoipd.action")
	h.MustRun("mkdir", "-p", "/var/lib/avahi-autoipd")
	return h.Start("avahi-autoipd", "--no-drop-root", "--no-chroot", "--start="+addr, "eth0")
}

func TestABareCableWithAvahi(t *testing.T) {
	t.Parallel()
	cable := newCable(t)
	laptop, nas := lab.NewHost(t, "laptop", cable), lab.NewHost(t, "nas", cable)
	laptop.InstallModules()
	nas.InstallDebianModules()
	for _, h := range []*lab.Host{laptop, nas} {
		h.SetHostsLine("files mdns4_minimal [NOTFOUND=return] dns")
		h.Sysctl("net/ipv4/conf/all/rp_filter", "1")
	}
	laptop.StartDaemon(publishing)
	nas.StartAvahi(lab.Avahi{})
	// Both begin with one address.
	remember(laptop, "169.254.7.7")
	p, autoipd := start(t, laptop), startAutoipd(t, nas, "169.254.7.7")
	ours, theirs := awaitAddr(t, laptop), awaitAddr(t, nas)
	if ours == theirs || !strings.Contains(p.Stderr(), "another machine's") && !strings.Contains(autoipd.Stderr(), "conflicting") {
		t.Fatalf("they have %s and %s", ours, theirs)
	}
	await(t, laptop, "ping -4 -n -c1 -W1 nas.local", "from "+theirs)
	await(t, nas, "ping -4 -n -c1 -W1 laptop.local", "from "+ours)
	await(t, laptop, "getent hosts "+theirs, "nas.local")
	await(t, nas, "getent hosts "+ours, "laptop.local")
}

func TestTheHolderKeepsItsAddressFromALatecomer(t *testing.T) {
	t.Parallel()
	cable := newCable(t)
	laptop, nas := lab.NewHost(t, "laptop", cable), lab.NewHost(t, "nas", cable)
	lateLaptop, lateNAS := lab.NewHost(t, "late-laptop", cable), lab.NewHost(t, "late-nas", cable)
	start(t, laptop)
	startAutoipd(t, nas, "169.254.7.7")
	ours, theirs := awaitAddr(t, laptop), awaitAddr(t, nas)
	remember(lateLaptop, theirs)
	start(t, lateLaptop).WaitFor("another machine's")
	startAutoipd(t, lateNAS, ours).WaitFor("conflicting")
	ping(t, lateLaptop, awaitAddr(t, lateNAS, ours))
	awaitAddr(t, lateLaptop, theirs)
	dnstest.Equal(t, "addresses", awaitAddr(t, laptop)+" "+awaitAddr(t, nas), ours+" "+theirs)
}

func TestAHostWithOnlyARoutableAddressReachesALinkLocalOne(t *testing.T) {
	t.Parallel()
	cable := newCable(t)
	laptop, printer, router := lab.NewHost(t, "laptop", cable), lab.NewHost(t, "printer", cable), lab.NewHost(t, "router", cable)
	laptop.NICs[0].AddAddr(lease)
	router.NICs[0].AddAddr(netip.MustParsePrefix("192.0.2.1/24"))
	laptop.MustRun("ip", "route", "add", "default", "via", "192.0.2.1")
	laptop.StartDaemon(publishing)
	printer.StartDaemon(publishing)
	start(t, printer)
	addr := awaitAddr(t, printer)
	await(t, laptop, lab.Binary(t)+" query printer.local", addr)
	await(t, printer, lab.Binary(t)+" query laptop.local", "192.0.2.77")
	// A one-shot query's reply is unicast, and must not go to the router.
	await(t, printer, "dig +short +tries=1 +time=1 -p 5353 @192.0.2.77 laptop.local", "192.0.2.77")

	before := network(laptop)
	p := start(t, laptop)
	ping(t, laptop, addr)
	dnstest.Equal(t, "addresses", len(linkLocals(t, laptop)), 0)
	stop(t, p)
	wantNetwork(t, laptop, before)
}

func TestStandsByForOtherPrograms(t *testing.T) {
	t.Parallel()
	if lab.Rootless() {
		lab.Unavailable(t, "the peers change their user")
	}
	for program, startRival := range map[string]func(*testing.T, *lab.Host){
		"avahi-autoipd": func(t *testing.T, h *lab.Host) { startAutoipd(t, h, "169.254.7.7").WaitFor("Starting with address") },
		"systemd-networkd": func(_ *testing.T, h *lab.Host) {
			h.MustRun("sh", "-c", "echo systemd-network:x:903:903::/:/bin/false >>/etc/passwd; echo systemd-network:x:903: >>/etc/group; mkdir -p /run/systemd")
			h.WriteFile("/etc/systemd/network/lan.network", "[Match]\nName=eth0\n[Network]\nLinkLocalAddressing=ipv4\n")
			p := h.Start("/usr/lib/systemd/systemd-networkd")
			p.WaitUntil("take the link", func() bool { return h.Run("grep", "-rq", "lan.network", "/run/systemd/netif/links").Code == 0 })
		},
		"dhcpcd": func(_ *testing.T, h *lab.Host) {
			h.WriteFile("/etc/dhcpcd.conf", "reboot 1\nnodelay\nnodev\nscript /bin/true\n")
			h.Start("dhcpcd", "-4", "--nobackground", "eth0").WaitFor("soliciting")
		},
		"NetworkManager": func(t *testing.T, h *lab.Host) {
			const profile = "/etc/NetworkManager/system-connections/cable.nmconnection"
			h.StartBus()
			h.WriteFile("/etc/NetworkManager/NetworkManager.conf", "[main]\nplugins=keyfile\ndns=none\nauth-polkit=false\n[device]\nmanaged=1\n")
			h.WriteFile(profile, "[connection]\nid=cable\ntype=ethernet\ninterface-name=eth0\n[ipv4]\nmethod=link-local\n[ipv6]\nmethod=disabled\n")
			h.MustRun("chmod", "600", profile)
			h.Start("NetworkManager", "--debug")
			awaitAddr(t, h)
		},
	} {
		t.Run(program, func(t *testing.T) {
			t.Parallel()
			h := lab.NewHost(t, "laptop", newCable(t))
			startRival(t, h)
			p := start(t, h)
			p.WaitFor("program=" + program)
			theirs := awaitAddr(t, h)
			stop(t, p)
			if strings.Contains(p.Stderr(), "claimed") || awaitAddr(t, h) != theirs {
				t.Errorf("it competed: %s", p.Stderr())
			}
		})
	}
}

func TestYieldsToAProgramThatStartsLaterAndLeavesItsAddress(t *testing.T) {
	t.Parallel()
	h := lab.NewHost(t, "laptop", newCable(t))
	h.Sysctl("net/ipv4/conf/all/promote_secondaries", "0")
	h.Sysctl("net/ipv4/conf/eth0/promote_secondaries", "0")
	p := start(t, h)
	ours := awaitAddr(t, h)
	autoipd := startAutoipd(t, h, "169.254.7.7")
	dnstest.Equal(t, "address", awaitAddr(t, h, ours), "169.254.7.7")
	p.WaitFor("program=avahi-autoipd")
	autoipd.Stop()
	dnstest.Equal(t, "address once it has gone", awaitAddr(t, h, "169.254.7.7"), ours)
}
