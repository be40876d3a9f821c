package portowner

import (
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"

	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.MainOrPure(m) }

func TestFindsTheProcessBehindAPort(t *testing.T) {
	t.Parallel()
	lab.Require(t)
	for _, c := range []struct {
		protocol         Protocol
		network          string
		bound, hit, miss string
	}{
		{UDP, "udp4", "127.0.0.53:1001", "127.0.0.53:1001", "127.0.0.54:1001"},
		{UDP, "udp4", "0.0.0.0:1002", "127.0.0.53:1002", "[::1]:1002"},
		{UDP, "udp", "[::]:1003", "127.0.0.53:1003", "127.0.0.53:1000"},
		{TCP, "tcp6", "[::1]:1004", "[::]:1004", "0.0.0.0:1004"},
		{TCP, "tcp4", "127.0.0.1:1005", "0.0.0.0:1005", "127.0.0.1:1001"},
	} {
		var socket interface{ Close() error }
		var err error
		if c.protocol == UDP {
			socket, err = net.ListenPacket(c.network, c.bound)
		} else {
			socket, err = net.Listen(c.network, c.bound)
		}
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { socket.Close() })

		want := Owner{Addr: netip.MustParseAddrPort(c.bound), User: "root", PID: os.Getpid(), Program: "portowner.test"}
		if got, _ := Find(c.protocol, netip.MustParseAddrPort(c.hit)); got != want {
			t.Errorf("%s: got %#v, want %#v", c.hit, got, want)
		}
		if got, ok := Find(c.protocol, netip.MustParseAddrPort(c.miss)); ok {
			t.Errorf("%s: found %v", c.miss, got)
		}
	}
}

func TestHiddenProcessIsDescribedByItsUser(t *testing.T) {
	t.Parallel()
	addr := netip.MustParseAddrPort("127.0.0.53:53")
	for want, o := range map[string]Owner{
		"probably systemd-resolved (user systemd-resolve) holds 127.0.0.53:53": {Addr: addr, User: "systemd-resolve", Program: Resolved},
		"a process of user 1234 holds 127.0.0.53:53":                           {Addr: addr, User: userName("1234")},
	} {
		if o.String() != want {
			t.Errorf("got %q, want %q", o, want)
		}
	}
}

func FuzzParseRow(f *testing.F) {
	f.Add("  1: 3500007F:0035 00000000:0000 07 00000000:00000000 00:00000000 00000000   101        0 20311 2 0000000000000000 0")
	f.Add("  sl  local_address rem_address   st tx_queue rx_queue tr tm->when retrnsmt   uid  timeout inode")
	f.Fuzz(func(t *testing.T, line string) {
		if s, ok := parseRow(line); ok && (!s.addr.IsValid() || s.inode == "" || !strings.Contains(line, s.inode)) {
			t.Errorf("%q gives %+v", line, s)
		}
	})
}
