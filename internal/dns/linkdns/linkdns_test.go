package linkdns

import (
	"errors"
	"net/netip"
	"reflect"
	"testing"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

func server(addr string) Server { return Server{Addr: netip.MustParseAddr(addr)} }

func TestDefaultRouteFollowsTheDomainsUnlessSet(t *testing.T) {
	search, routed, all := Domain{Name: wire.MustName("lan")}, Domain{wire.MustName("corp"), true}, Domain{RouteOnly: true}
	for _, c := range []struct {
		Settings
		want bool
	}{
		{Settings{}, true},
		{Settings{Domains: []Domain{search}}, true},
		{Settings{Domains: []Domain{search, routed}}, false},
		{Settings{Domains: []Domain{routed, all}}, true},
		{Settings{Domains: []Domain{routed}, DefaultRoute: Yes}, true},
		{Settings{DefaultRoute: No}, false},
	} {
		if got := c.IsDefaultRoute(); got != c.want {
			t.Errorf("%+v: %t", c.Settings, got)
		}
	}
}

func TestCheckTellsInvalidFromUnsupported(t *testing.T) {
	for _, c := range []struct {
		Settings
		want error
	}{
		{Settings{Servers: []Server{server("127.0.0.1"), server("fe80::1")}, MDNS: Resolve, TLS: Opportunistic, DNSSEC: ParseMode("OFF")}, nil},
		{Settings{Servers: []Server{server("0.0.0.0")}}, ErrInvalid},
		{Settings{Servers: []Server{server("::ffff:127.0.0.53")}}, ErrInvalid},
		{Settings{Servers: []Server{server("127.0.0.54")}}, ErrInvalid},
		{Settings{Servers: []Server{{Addr: netip.IPv6Loopback(), TLSName: "a\nb"}}}, ErrInvalid},
		{Settings{Servers: make([]Server, MaxServers+1)}, ErrInvalid},
		{Settings{NegativeAnchors: make([]wire.Name, MaxDomains+1)}, ErrInvalid},
		{Settings{Domains: []Domain{{}}}, ErrInvalid},
		{Settings{LLMNR: Opportunistic}, ErrInvalid},
		{Settings{TLS: Resolve}, ErrInvalid},
		{Settings{DNSSEC: Yes}, nil},
		{Settings{DNSSEC: AllowDowngrade}, nil},
	} {
		if err := c.Check(); !errors.Is(err, c.want) {
			t.Errorf("%.200v: got %v, want %v", c.Settings, err, c.want)
		}
	}
}

func TestChangeReplacesOneFieldAndDropsRepeats(t *testing.T) {
	to := Settings{
		Servers: []Server{{Addr: netip.MustParseAddr("192.0.2.1"), Port: 53}, server("::ffff:192.0.2.1")},
		Domains: []Domain{{Name: wire.MustName("Corp")}, {wire.MustName("corp"), true}},
		MDNS:    No,
	}
	got := Change{Domains, to}.Apply(Change{Servers, to}.Apply(Settings{TLS: Yes}))
	want := Settings{Servers: []Server{server("192.0.2.1")}, Domains: []Domain{{wire.MustName("Corp"), true}}, TLS: Yes}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if reverted := (Change{}).Apply(got); !reflect.DeepEqual(reverted, Settings{}) {
		t.Errorf("after a revert: %+v", reverted)
	}
}

func TestServerTakesPortAndNameFromTheProtocol(t *testing.T) {
	s := Server{Addr: netip.MustParseAddr("fe80::1"), TLSName: "dns.example"}
	if got := s.Over(lookup.Plain, "eth0").String(); got != "fe80::1%eth0" {
		t.Errorf("plain: %s", got)
	}
	secured := s.Over(lookup.TLS, "eth0")
	if secured.String() != "tls://fe80::1%eth0#dns.example" || ServerOf(secured) != s {
		t.Errorf("TLS: %v, and back %v", secured, ServerOf(secured))
	}
}
