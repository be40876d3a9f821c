package netlink

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.MainOrPure(m, lab.Peers) }

// message has a header in which the index is where links and addresses have it.
func message(t *testing.T, header []byte, index uint32, attributes ...netlink.Attribute) netlink.Message {
	t.Helper()
	binary.NativeEndian.PutUint32(header[4:], index)
	data, err := netlink.MarshalAttributes(attributes)
	if err != nil {
		t.Fatal(err)
	}
	return netlink.Message{Header: netlink.Header{Type: unix.RTM_NEWLINK}, Data: append(header, data...)}
}

func TestUnusualLinksAndAddressesCostNothing(t *testing.T) {
	t.Parallel()
	link := func(index uint32, name string, kind uint16, size int) netlink.Message {
		header := make([]byte, unix.SizeofIfInfomsg)
		binary.NativeEndian.PutUint32(header[8:], unix.IFF_UP|unix.IFF_LOWER_UP)
		return message(t, header, index,
			netlink.Attribute{Type: kind, Data: make([]byte, size)}, netlink.Attribute{Type: unix.IFLA_IFNAME, Data: []byte(name + "\x00")})
	}
	addr := func(index uint32, family byte, ip ...byte) netlink.Message {
		return message(t, []byte{family, 24, 7: 0}, index, netlink.Attribute{Type: unix.IFA_LOCAL, Data: ip})
	}
	links := []netlink.Message{
		link(1, "mctp0", unix.IFLA_ADDRESS, 1), link(2, "arc0", unix.IFLA_BROADCAST, 1), link(3, "new0", unix.IFLA_STATS, 104),
		link(4, "new1", unix.IFLA_STATS64, 216), link(5, "odd0", unix.IFLA_LINKINFO, 5), {Data: []byte{0}},
	}
	got := assemble(links, []netlink.Message{addr(1, unix.AF_MCTP, 8), addr(2, unix.AF_INET, 1), {}, addr(3, unix.AF_INET, 192, 0, 2, 1)})
	want := []Interface{
		{Index: 1, Name: "mctp0", Up: true}, {Index: 2, Name: "arc0", Up: true},
		{Index: 3, Name: "new0", Up: true, Addrs: []netip.Prefix{netip.MustParsePrefix("192.0.2.1/24")}},
		{Index: 4, Name: "new1", Up: true}, {Index: 5, Name: "odd0", Up: true},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
	for _, m := range links {
		if index, broken := brokenLink(m); broken {
			t.Errorf("an event of link %d counts as a break", index)
		}
	}
}

func ip(h *lab.Host, commands ...string) {
	for _, command := range commands {
		h.MustRun(strings.Fields("ip " + command)...)
	}
}

func TestListsWhatIPSetUp(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	h := lab.NewHost(t, "pi", lab.NewLink(t, lab.DualStack), lan)
	ip(h, "link set eth0 mtu 1400", "addr add 2001:db8:9::1/64 dev eth0 nodad preferred_lft 0",
		"addr add 198.51.100.1 peer 198.51.100.2 dev eth0", "link add br0 type bridge", "link set eth1 master br0")
	var list []Interface
	if err := h.Do(func() (err error) { list, err = List(); return err }); err != nil {
		t.Fatal(err)
	}
	byName := map[string]Interface{}
	for _, i := range list {
		byName[i.Name] = i
	}
	eth0, old := byName["eth0"], netip.MustParsePrefix("2001:db8:9::1/64")
	if eth0.Index != h.NICs[0].Index || eth0.MTU != 1400 || !eth0.Up || !eth0.Multicast || eth0.Port || eth0.Epoch == 0 ||
		!slices.Contains(eth0.Addrs, old) || !slices.Contains(eth0.Addrs, netip.MustParsePrefix("198.51.100.1/32")) ||
		!slices.Equal(eth0.Deprecated, []netip.Addr{old.Addr()}) {
		t.Errorf("eth0: %+v", eth0)
	}
	if !byName["lo"].Loopback || !byName["eth1"].Port || byName["br0"].Up {
		t.Errorf("got %+v", list)
	}
}

func TestOnlyRoutesWithoutAGatewayAreOnLink(t *testing.T) {
	t.Parallel()
	h := lab.NewHost(t, "pi", lab.NewLink(t, lab.DualStack), lab.NewLink(t, lab.SecondNet))
	ip(h, "route add 10.1.0.0/16 dev eth0", "route add 10.1.9.0/24 via 192.0.2.9", "route add 10.2.0.0/16 dev eth1",
		"route add 10.2.0.0/16 dev eth0 metric 9", "route add 10.3.0.0/16 dev eth1", "route add 128.0.0.0/1 dev eth0", "route add default dev eth1",
		"route add 2001:db8:a::/48 dev eth0", "route add 2001:db8:a:9::/64 via 2001:db8:1::9", "route add 2001:db8:b::/48 dev eth1",
		"route add 2001:db8:b::/48 dev eth0 metric 2000", "route add 2001:db8:c::/48 dev eth1", "-6 route add default dev eth0")
	var routes Routes
	for addr, want := range map[string]bool{
		"10.1.0.1": true, "10.1.9.1": false, "10.2.0.1": true, "10.3.0.1": false, "10.4.0.1": false, "203.0.113.1": false,
		"10.1.255.255": true, "192.0.2.255": false, "224.0.0.251": false, "127.0.0.1": false, "0.0.0.0": false,
		"2001:db8:a::1": true, "2001:db8:a:9::1": false, "2001:db8:b::1": true, "2001:db8:c::1": false, "2001:db8:d::1": false, "ff02::fb": false,
	} {
		err := h.Do(func() error {
			if got := routes.OnLink(h.NICs[0].Index, netip.MustParseAddr(addr)); got != want {
				t.Errorf("%s is on eth0: %v", addr, got)
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
}

func TestRouteLookupsAreBounded(t *testing.T) {
	t.Parallel()
	routes := Routes{answers: map[destination]bool{}, until: time.Now().Add(time.Hour)}
	addr := netip.MustParseAddr("2001:db8::")
	for range 2 * maxRouteLookups {
		addr = addr.Next()
		routes.OnLink(1, addr)
	}
	if len(routes.answers) != maxRouteLookups {
		t.Errorf("%d lookups", len(routes.answers))
	}
}

// on returns what f finds in h's namespace.
func on[V any](t *testing.T, h *lab.Host, f func() (V, error)) (value V) {
	t.Helper()
	if err := h.Do(func() (err error) { value, err = f(); return err }); err != nil {
		t.Fatal(err)
	}
	return value
}

func named(list []Interface, name string) Interface {
	if at := slices.IndexFunc(list, func(i Interface) bool { return i.Name == name }); at >= 0 {
		return list[at]
	}
	return Interface{}
}

func TestEachKindOfLinkIsListedAndJudged(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		create  []string // x0
		refusal string
	}{
		"macvlan":     {[]string{"link add x0 link eth0 type macvlan"}, ""},
		"bridge":      {[]string{"link add x0 type bridge", "link set eth0 master x0"}, ""},
		"bridge port": {[]string{"link add br0 type bridge", "link add x0 master br0 type veth peer name x1"}, "port of a bridge or bond"},
		"no carrier":  {[]string{"link add x0 type veth peer name x1"}, "down"},
		"unicast":     {[]string{"link add x0 link eth0 multicast off type macvlan"}, "no multicast"},
		"tun":         {[]string{"tuntap add x0 mode tun"}, "point-to-point"},
		"tap":         {[]string{"tuntap add x0 mode tap"}, "down"},
		"vxlan":       {[]string{"link add x0 type vxlan id 7 dstport 4789"}, ""},
		"sit":         {[]string{"link add x0 type sit remote 192.0.2.9"}, "point-to-point"},
		"wireguard":   {[]string{"link add x0 type wireguard"}, "point-to-point"},
		"VRF member":  {[]string{"link add red type vrf table 7", "link add x0 link eth0 master red type macvlan"}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := lab.NewHost(t, "pi", lab.NewLink(t, lab.DualStack))
			// Kernels differ in their drivers, so this is no failure even in CI.
			if result := h.Run(strings.Fields("ip " + c.create[0])...); result.Code != 0 {
				t.Skip("this machine cannot make such a link:", result.Stderr)
			}
			ip(h, c.create[1:]...)
			ip(h, "link set x0 up", "addr add 203.0.113.1/24 dev x0")
			var x0 Interface
			// A carrier can come a moment after the link is up.
			lab.Within(lab.Patience, func() bool {
				x0 = named(on(t, h, List), "x0")
				return Filter{}.Refusal(x0) == c.refusal
			})
			dnstest.Equal(t, "refusal", Filter{}.Refusal(x0), c.refusal)
			dnstest.Contains(t, h.MustRun("ip", "-oneline", "link", "show", "x0"), fmt.Sprint(x0.Index, ": x0"), fmt.Sprint(" mtu ", x0.MTU, " "))
			dnstest.Contains(t, fmt.Sprint(x0.Addrs), "203.0.113.1/24")
		})
	}
}

func TestUnprovenAndDuplicateAddressesAreLeftOut(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.DualStack)
	h, other := lab.NewHost(t, "pi", lan), lab.NewHost(t, "other", lan)
	h.Sysctl("net/ipv6/conf/eth0/accept_dad", "1")
	h.Sysctl("net/ipv6/conf/eth0/dad_transmits", "1000")
	ip(h, "addr add 2001:db8:1::99/64 dev eth0", fmt.Sprintf("addr add %v/64 dev eth0", other.V6()))
	lab.Eventually(t, "the duplicate to be found", func() bool { return strings.Contains(h.MustRun("ip", "addr"), "dadfailed") })
	var got []netip.Addr
	for _, p := range named(on(t, h, List), "eth0").Addrs {
		got = append(got, p.Addr())
	}
	slices.SortFunc(got, netip.Addr.Compare)
	dnstest.Equal(t, "addresses", got, []netip.Addr{h.V4(), h.V6(), h.NICs[0].LinkLocal})
}

func TestListingSpansManyDatagrams(t *testing.T) {
	t.Parallel()
	const bridges = 100
	h := lab.NewHost(t, "pi")
	before := len(on(t, h, List))
	var batch strings.Builder
	for i := range bridges {
		fmt.Fprintf(&batch, "link add br%d type bridge\naddr add 203.0.113.%[1]d/32 dev br%[1]d\n", i)
	}
	h.WriteFile("/run/batch", batch.String())
	ip(h, "-batch /run/batch")
	list := on(t, h, List)
	dnstest.Equal(t, "interfaces", len(list), before+bridges)
	for i := range bridges {
		dnstest.Lines(t, "addresses", dnstest.Texts(named(list, fmt.Sprint("br", i)).Addrs), fmt.Sprintf("203.0.113.%d/32", i))
	}
}
