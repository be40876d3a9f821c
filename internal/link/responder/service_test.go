package responder

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

func fromFile(file, instance, kind string, port uint16, only inet.Families) dnssd.Service {
	return dnssd.Service{Origin: file, Instance: instance, Type: wire.MustName(kind), Port: port, Only: only}
}

func TestServicesOfAFileAreRenamedTogether(t *testing.T) {
	t.Parallel()
	smb, adisk := fromFile("a", "Backup", "_smb._tcp", 445, 0), fromFile("a", "Backup", "_adisk._tcp", 0, 0)
	s, _ := settled(t, Config{Host: "nas", Services: []dnssd.Service{smb, fromFile("b", "Backup #2", "_adisk._tcp", 9, 0)}})
	web := fromFile("b", "Backup", "_http._tcp", 80, 0)
	n := s.add(withServices(adisk, web))
	s.run(time.Minute)
	s.configure(n, withServices(adisk, smb, web))
	if got := answers(s.run(time.Minute)); !slices.Contains(got, "_adisk._tcp.local. 0 PTR Backup._adisk._tcp.local.") {
		t.Errorf("no goodbye for the old name in %q", got)
	}
	dnstest.Lines(t, "names", n.states(), "pi.local established",
		"Backup #3._adisk._tcp.local established", "Backup #3._smb._tcp.local established", "Backup._http._tcp.local established")
}

func TestOwnServicesShareANameUnlessTheyContradict(t *testing.T) {
	t.Parallel()
	shell := func(file string, port uint16, only inet.Families) dnssd.Service {
		return fromFile(file, "Shell", "_ssh._tcp", port, only)
	}
	s, n := settled(t, withServices(
		shell("a", 22, inet.IPv4), shell("a", 2222, inet.IPv6), shell("copy", 22, inet.IPv4),
		shell("c", 23, 0), fromFile("c", "Shell", "_sftp-ssh._tcp", 23, 0),
	), dualStack)
	const same = "Shell._ssh._tcp.local established"
	dnstest.Lines(t, "names", n.states(), "pi.local established", same, same, same,
		"Shell #2._ssh._tcp.local established", "Shell #2._sftp-ssh._tcp.local established")
	dnstest.Lines(t, "IPv4", answers(s.ask(query("Shell._ssh._tcp.local SRV"))), "Shell._ssh._tcp.local. 120 SRV 0 0 22 pi.local.!")
	s.send(netip.MustParseAddrPort("[fe80::9]:5353"), query("_ssh._tcp.local PTR"))
	extra := texts(only(t, s.run(time.Second)).Additional)
	if !slices.Contains(extra, "Shell._ssh._tcp.local. 120 SRV 0 0 2222 pi.local.!") || slices.Contains(extra, "Shell._ssh._tcp.local. 120 SRV 0 0 22 pi.local.!") {
		t.Errorf("IPv6: %q", extra)
	}
}

func TestServiceThatLeavesOneFamilySaysGoodbyeOnlyThere(t *testing.T) {
	t.Parallel()
	v4, v6 := fromFile("a", "Shell", "_ssh._tcp", 22, inet.IPv4), fromFile("a", "Shell", "_ssh._tcp", 22, inet.IPv6)
	s, n := settled(t, withServices(v4, v6), dualStack)
	s.configure(n, withServices(v6))
	if p := only(t, s.run(time.Minute)); p.To != group4 || !slices.Contains(texts(p.Answers), "_ssh._tcp.local. 0 PTR Shell._ssh._tcp.local.") {
		t.Errorf("sent %q to %v", texts(p.Answers), p.To)
	}
}

func TestMachinesWithOneServiceNameInDifferentFamiliesSettle(t *testing.T) {
	t.Parallel()
	s, _ := settled(t, withServices(fromFile("a", "Shell", "_ssh._tcp", 22, inet.IPv4)), dualStack)
	n := s.add(Config{Host: "nas", Services: []dnssd.Service{fromFile("a", "Shell", "_ssh._tcp", 22, inet.IPv6)}}, newLink(1, "192.0.2.2/24", "fe80::2/64"))
	s.run(time.Minute)
	dnstest.Lines(t, "names", n.states(), "nas.local established", "Shell._ssh._tcp.local established")
	dnstest.Lines(t, "later", answers(s.run(time.Hour)))
}
