package service

import (
	"errors"
	"net/netip"
	"testing"

	"dotlocal/internal/api"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/state"
)

func TestCheckLinkNamesTheKindOfRefusal(t *testing.T) {
	s, d := newService(t)
	d.machine.Config = dnstest.Must(config.Parse("c.toml", "bus.resolved = true\nstub.listen = ['127.0.0.53', '192.0.2.1']"))
	d.machine.Interfaces = append(d.machine.Interfaces, netlink.Interface{Index: 3, Name: "eth1"})
	d.machine.LinkDNS = map[int]state.LinkDNS{3: {Networkd: true}}
	servers := func(addr string) linkdns.Change {
		return linkdns.Change{Field: linkdns.Servers, To: linkdns.Settings{Servers: []linkdns.Server{{Addr: netip.MustParseAddr(addr)}}}}
	}
	dnssec := func(m linkdns.Mode) linkdns.Change {
		return linkdns.Change{Field: linkdns.DNSSEC, To: linkdns.Settings{DNSSEC: m}}
	}
	for _, c := range []struct {
		index  int
		change linkdns.Change
		want   error
	}{
		{2, servers("192.0.2.2"), nil},
		{2, servers("192.0.2.1"), linkdns.ErrInvalid},
		{2, dnssec(linkdns.Yes), nil},
		{1, linkdns.Change{}, api.ErrLinkBusy},
		{9, linkdns.Change{}, api.ErrNoSuchLink},
		{3, servers("192.0.2.2"), api.ErrLinkBusy},
		{3, dnssec(linkdns.No), api.ErrLinkBusy},
		{3, dnssec(linkdns.Yes), api.ErrLinkBusy},
	} {
		if err := s.CheckLink(c.index, c.change); !errors.Is(err, c.want) {
			t.Errorf("link %d, %v: got %v, want %v", c.index, c.change, err, c.want)
		}
	}
}

func TestCallerIsNamedWithItsUser(t *testing.T) {
	dnstest.Lines(t, "callers", []string{callerName("NetworkManager (pid 12)", 0), callerName("a\nb", 7), callerName("", 7), callerName("", api.UnknownUID)},
		"NetworkManager (pid 12, uid 0)", `a\010b (uid 7)`, "uid 7", "an unknown caller")
}
