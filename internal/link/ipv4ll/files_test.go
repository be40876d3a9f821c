package ipv4ll

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"dotlocal/internal/host/netlink"
)

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
}

func TestTheRememberedAddress(t *testing.T) {
	path, addr := filepath.Join(t.TempDir(), "new", "eth0.json"), netip.MustParseAddr("169.254.7.8")
	if got, err := load(path); got.IsValid() || err != nil {
		t.Errorf("with no file: %v, %v", got, err)
	}
	const version1 = `{"version":1,"address":"169.254.7.8"}` + "\n"
	if err := save(path, addr); err != nil {
		t.Fatal(err)
	}
	if got, _ := os.ReadFile(path); string(got) != version1 {
		t.Errorf("wrote %s", got)
	}
	for text, fault := range map[string]string{
		version1:                                "",
		"\ufeff" + version1 + "\r\n":            "",
		"":                                      "unexpected end",
		`{"version":2,"address":"169.254.7.8"}`: "version 2",
		`{"version":1}`:                         "not one from",
		`{"version":1,"address":"169.254.0.8"}`: "not one from",
		`{"version":1,"address":"169.254.255.8"}`: "not one from",
		`{"version":1,"address":"192.0.2.1"}`:     "not one from",
		`{"version":1,"address":"fe80::1"}`:       "not one from",
	} {
		write(t, path, text)
		got, err := load(path)
		if fault == "" && got != addr || fault != "" && (got.IsValid() || !strings.Contains(fmt.Sprint(err), fault) || !strings.Contains(fmt.Sprint(err), path)) {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
}

func TestFindRival(t *testing.T) {
	type tree map[string]string
	const (
		state, network = "/run/systemd/netif/links/2", "/etc/systemd/network/lan.network"
		configured     = "ADMIN_STATE=configuring\nNETWORK_FILE=" + network + "\n"
		on, off        = "[Network]\nLinkLocalAddressing = ipv4\r\n", "[Network]\nLinkLocalAddressing=ipv6\n"
		manager        = "/run/NetworkManager/devices/2"
	)
	alive := fmt.Sprintln(os.Getpid())
	dhcpcd := func(conf string) tree { return tree{"/run/dhcpcd/pid": alive, "/etc/dhcpcd.conf": conf} }
	for _, c := range []struct {
		tree
		// label is that of a foreign address, if there is one.
		label, want string
	}{
		{nil, "", ""},
		{nil, "eth0", "whichever added 169.254.9.9"},
		{nil, "eth0:avahi", "avahi-autoipd"},
		{tree{"/run/avahi-autoipd.eth0.pid": alive}, "", "avahi-autoipd"},
		{tree{"/run/avahi-autoipd.eth1.pid": alive}, "", ""},
		{tree{"/run/avahi-autoipd.eth0.pid": "2147483647\n"}, "", ""},
		{tree{"/run/avahi-autoipd.eth0.pid": "0\n"}, "", ""},
		{tree{state: configured, network: on}, "", "systemd-networkd"},
		{tree{state: configured, network: "[Network]\nDHCP=yes\n#LinkLocalAddressing=yes\n"}, "", ""},
		{tree{state: configured, network: on, network + ".d/a.conf": off}, "", ""},
		{tree{state: configured, network: off, network + ".d/b.conf": on, "/run/systemd/network/lan.network.d/a.conf": off}, "", "systemd-networkd"},
		{tree{state: configured, network + ".d/a.conf": "", "/run/systemd/network/lan.network.d/a.conf": on}, "", ""},
		{tree{"/run/dhcpcd/eth0-4.pid": alive}, "", "dhcpcd"},
		{tree{"/run/dhcpcd/eth0-6.pid": alive}, "", ""},
		{dhcpcd("#noipv4ll\ninterface eth1\nnoipv4ll\nssid home\nnoarp"), "", "dhcpcd"},
		{dhcpcd("interface eth1\ninterface eth0\n\tnoipv4ll # no\r\n"), "", ""},
		{dhcpcd("interface eth0\nstatic ip_address=192.0.2.1/24"), "", ""},
		{dhcpcd("denyinterfaces wlan0,eth*"), "", ""},
		{dhcpcd("allowinterfaces wlan0"), "", ""},
		{dhcpcd("allowinterfaces wlan0\nallowinterfaces eth?"), "", "dhcpcd"},
		{tree{manager: "[device]\nmanaged=true\n"}, "", ""},
		{tree{manager: "[device]\nmanaged=true\n"}, "eth0", "NetworkManager"},
	} {
		root := t.TempDir()
		for path, text := range c.tree {
			write(t, root+path, text)
		}
		var foreign netlink.Address
		if c.label != "" {
			foreign = netlink.Address{Prefix: netip.MustParsePrefix("169.254.9.9/16"), Label: c.label}
		}
		if got := findRival(files(root), netlink.Interface{Index: 2, Name: "eth0"}, foreign); got != c.want {
			t.Errorf("%q, %q: %q, want %q", c.tree, c.label, got, c.want)
		}
	}
}
