package linktest

import (
	"fmt"
	"net/netip"
	"testing"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/link"
)

func TestADatagramReachesOnlyItsLinkAddressAndPort(t *testing.T) {
	var n Network
	a := n.NewHost(Interface(1, "192.0.2.1/24"))
	b := n.NewHost(Interface(1, "192.0.2.2/24"), Interface(2, "198.51.100.2/24"))
	group := netip.MustParseAddrPort("224.0.0.251:5353")
	sender := dnstest.Must(a.Join(1, group))
	conns := []link.Conn{
		sender, dnstest.Must(b.Join(1, group)), dnstest.Must(b.Join(2, group)),
		dnstest.Must(b.Unicast(group.Addr(), 5353)), dnstest.Must(b.Unicast(group.Addr(), 0)),
	}
	for _, to := range []netip.AddrPort{group, netip.MustParseAddrPort("192.0.2.2:5353"), netip.MustParseAddrPort("198.51.100.2:5353")} {
		if err := sender.Send(1, netip.Addr{}, to, nil); err != nil {
			t.Fatal(err)
		}
	}
	var got []string
	for i, c := range conns {
		c.Close()
		c.Serve(func(d inet.Datagram) { got = append(got, fmt.Sprint(i, d.Source, d.Dest)) })
	}
	dnstest.Lines(t, "received", got, "0 192.0.2.1:5353 224.0.0.251", "1 192.0.2.1:5353 224.0.0.251", "3 192.0.2.1:5353 192.0.2.2")
}
