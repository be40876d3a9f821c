package resolvconf

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"dotlocal/internal/host/resolvfile"
)

// files maps paths to contents, or to "-> TARGET".
type files map[string]string

func machine(t *testing.T, content files) System {
	t.Helper()
	sys := System{Root: t.TempDir(), IsSelf: func(server netip.AddrPort) bool { return server == resolvfile.Stub }}
	for path, text := range content {
		path = filepath.Join(sys.Root, path)
		err := os.MkdirAll(filepath.Dir(path), 0o755)
		if target, ok := strings.CutPrefix(text, "-> "); ok && err == nil {
			err = os.Symlink(target, path)
		} else if err == nil {
			err = os.WriteFile(path, []byte(text), 0o644)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return sys
}

func fragment(name string) string { return resolvfile.FragmentDir + "/" + name }

// describe gives "SERVERS; DOMAIN=SERVERS; ...", with 192.0.2.N:53 as N.
func describe(s *Snapshot) string {
	text := fmt.Sprint(s.Servers)
	for _, d := range s.Domains {
		text += "; "
		if d.RouteOnly {
			text += "~"
		}
		text += fmt.Sprint(d.Name, "=", d.Servers)
	}
	return strings.NewReplacer("192.0.2.", "", ":53]", "]", ":53 ", " ").Replace(text)
}

func TestTheRealServersAreFound(t *testing.T) {
	t.Parallel()
	const (
		etc, original = resolvfile.System, resolvfile.Original
		lan           = "nameserver 192.0.2.1\nsearch lan\n"
		dhcp          = "nameserver 192.0.2.2\nsearch home\n"
		vpn           = "nameserver 192.0.2.9\nsearch corp\n"
		wg, eth       = resolvfile.FragmentDir + "/wg0", resolvfile.FragmentDir + "/eth0.dhcp"
	)
	stub := resolvfile.File{Search: []string{"stale"}}.StubText()
	with := resolvfile.JoinFragment
	for name, c := range map[string]struct {
		files        files
		want, source string
	}{
		"plain file":           {files{etc: lan}, "[1]; lan=[1]", etc},
		"absolute link":        {files{etc: "-> /run/x", "/run/x": lan}, "[1]; lan=[1]", etc},
		"BOM and CRLF":         {files{etc: "\ufeffnameserver 192.0.2.1\r\nsearch lan\r\n"}, "[1]; lan=[1]", etc},
		"never ourselves":      {files{etc: lan + "nameserver 127.0.0.53\n"}, "[1]; lan=[1]", etc},
		"fallback after us":    {files{etc: stub + "nameserver 192.0.2.8\n", eth: dhcp}, "[2 8]; stale=[]; home=[2]", eth},
		"a local cache's call": {files{etc: stub, eth: dhcp, resolvfile.FragmentDir + "/lo.dnsmasq": "nameserver 127.0.0.1"}, "[2]; home=[2]", eth},
		"only ourselves":       {files{etc: "nameserver 127.0.0.53\nsearch lan"}, "[]; lan=[]", ""},
		"no files":             {nil, "[]", ""},
		"no server means here": {files{etc: "# empty\n"}, "[127.0.0.1]", etc},
		"host name's domain":   {files{etc: "nameserver 192.0.2.1", "/etc/hostname": "a.b.example\n"}, "[1]; b.example=[]", etc},
		"search dot":           {files{etc: "nameserver 192.0.2.1\nsearch .", "/etc/hostname": "a.b.example\n"}, "[1]", etc},
		"foreign file rules":   {files{etc: lan, networkManagerUpstreams: dhcp}, "[1]; lan=[1]", etc},
		"original":             {files{etc: stub, original: lan}, "[1]; lan=[1]", original},
		"NetworkManager": {files{etc: stub, original: lan, networkManagerUpstreams: dhcp, networkManagerResolvConf: "nameserver 127.0.0.1"},
			"[2]; home=[2]", networkManagerUpstreams},
		"static beats DHCP":    {files{etc: stub, resolvfile.Static: lan, eth: dhcp}, "[1]; lan=[1]", resolvfile.Static},
		"VPN with a domain":    {files{etc: stub, original: lan, wg: vpn}, "[9 1]; corp=[9]; lan=[1]", wg},
		"private VPN":          {files{etc: stub, eth: dhcp, wg: with(resolvfile.Flags{Private: true}, vpn)}, "[2]; home=[2]; corp=[9]", eth},
		"route-only VPN":       {files{etc: lan, wg: "nameserver 192.0.2.9\nsearch ~corp"}, "[1]; lan=[1]; ~corp=[9]", etc},
		"exclusive VPN":        {files{etc: stub, eth: dhcp, wg: with(resolvfile.Flags{Exclusive: true}, vpn)}, "[9]; corp=[9]; home=[2]", wg},
		"VPN without domains":  {files{etc: stub, eth: dhcp, wg: "nameserver 192.0.2.9"}, "[9 2]; home=[2]", wg},
		"VPN keeps its domain": {files{etc: stub, eth: "nameserver 192.0.2.2\nsearch corp", wg: vpn}, "[9 2]; corp=[9]", wg},
		"metrics and carrier": {files{etc: stub, eth: with(resolvfile.Flags{Metric: 9}, dhcp),
			resolvfile.FragmentDir + "/wlan0.dhcp": with(resolvfile.Flags{Metric: 3}, lan),
			resolvfile.FragmentDir + "/a.ra":       with(resolvfile.Flags{Deprecated: true}, "nameserver fe80::1")},
			"[1 2 [fe80::1%a]]; lan=[1]; home=[2]", resolvfile.FragmentDir + "/wlan0.dhcp"},
		"VPN beats static":    {files{etc: stub, resolvfile.Static: lan, wg: vpn}, "[9 1]; corp=[9]; lan=[1]", wg},
		"VPN with a metric":   {files{etc: stub, eth: with(resolvfile.Flags{Metric: 5}, dhcp), wg: with(resolvfile.Flags{Metric: 9}, vpn)}, "[2 9]; home=[2]; corp=[9]", eth},
		"VPN without carrier": {files{etc: stub, eth: dhcp, wg: with(resolvfile.Flags{Deprecated: true}, vpn)}, "[2 9]; home=[2]; corp=[9]", eth},
		"VPN over PPP":        {files{etc: stub, fragment("ppp0.pppd"): dhcp, fragment("work"): vpn}, "[9 2]; corp=[9]; home=[2]", fragment("work")},
		"DHCP in a tunnel":    {files{etc: stub, eth: dhcp, fragment("tap0.dhclient"): vpn}, "[9 2]; corp=[9]; home=[2]", fragment("tap0.dhclient")},
		"strongSwan":          {files{etc: stub, eth: dhcp, fragment("lo.inet.ipsec.192.0.2.9"): vpn}, "[9 2]; corp=[9]; home=[2]", fragment("lo.inet.ipsec.192.0.2.9")},
		"a card's bare name":  {files{etc: stub, resolvfile.Static: lan, fragment("wlp3s0"): dhcp}, "[1]; lan=[1]", resolvfile.Static},
		"domain lines add up": {files{etc: stub, "/run/resolvconf/keys/tun0": "nameserver 192.0.2.9\nsearch a b\ndomain c"},
			"[9]; a=[9]; b=[9]; c=[9]", "/run/resolvconf/keys/tun0"},
		"generated original under a VPN": {files{etc: stub, original: "# Generated by x\n" + lan, wg: vpn}, "[9 1]; corp=[9]; lan=[1]", wg},
		"NetworkManager's split VPN": {files{etc: stub, networkManagerUpstreams: "nameserver 192.0.2.9\n" + dhcp,
			fragment("tun0.nm-1"): "nameserver 192.0.2.9\nsearch ~corp"}, "[2]; home=[2]; ~corp=[9]", networkManagerUpstreams},
		"dhcpcd's stale file": {files{etc: stub, eth: dhcp, resolvfile.DhcpcdDir + "/eth0.dhcp": lan}, "[2]; home=[2]", eth},
		"Debian resolvconf": {files{etc: "nameserver 127.0.0.53", "/run/resolvconf/interface/lo.dotlocal": "nameserver 127.0.0.53",
			"/run/resolvconf/interface/eth0.dhclient": dhcp}, "[2]; home=[2]", "/run/resolvconf/interface/eth0.dhclient"},
		"openresolv's markers": {files{etc: stub, "/run/resolvconf/keys/eth0.dhcp": dhcp, "/run/resolvconf/keys/wg0": vpn,
			"/run/resolvconf/exclusive/9999999 wg0": " "}, "[9]; corp=[9]; home=[2]", "/run/resolvconf/keys/wg0"},
		"networkd's links": {files{etc: stub, networkdState: "DNS=192.0.2.7",
			resolvfile.NetworkdLinks + "/2": "DNS=192.0.2.2:5300 fe80::1 192.0.2.3#dns.example\nDOMAINS=home\n",
			resolvfile.NetworkdLinks + "/3": "DNS=192.0.2.9\nROUTE_DOMAINS=corp\n", resolvfile.NetworkdLinks + "/4": "OPER_STATE=no-carrier\nDNS=192.0.2.4\n"},
			"[2:5300 [fe80::1%2] 3]; home=[2:5300 [fe80::1%2] 3]; ~corp=[9]", resolvfile.NetworkdLinks + "/2"},
		"networkd's summary": {files{etc: stub, networkdState: "DNS=192.0.2.7"}, "[7]", networkdState},
	} {
		sys := machine(t, c.files)
		snap := sys.Load()
		if got := describe(snap); got != c.want || snap.Source != c.source || snap.Reason == "" || len(snap.Warnings) > 0 {
			t.Errorf("%s: got %s from %q (%s) %v; want %s from %q", name, got, snap.Source, snap.Reason, snap.Warnings, c.want, c.source)
		}
		if !snap.Equal(sys.Load()) {
			t.Errorf("%s: a second snapshot differs", name)
		}
		if watched := filepath.Join(sys.Root, c.source); c.source != "" && !slices.Contains(sys.Paths(), watched) && !slices.Contains(sys.Paths(), filepath.Dir(watched)) {
			t.Errorf("%s: %s is not watched", name, c.source)
		}
	}
}

func TestAnImpliedServerIsToldFromAListedOne(t *testing.T) {
	t.Parallel()
	for text, implied := range map[string]bool{"": true, "nameserver 127.0.0.1": false} {
		if snap := machine(t, files{resolvfile.System: text}).Load(); snap.Implied != implied || describe(snap) != "[127.0.0.1]" {
			t.Errorf("%q: got %+v", text, snap)
		}
	}
}

func TestWarningsNameFileAndLine(t *testing.T) {
	t.Parallel()
	snap := machine(t, files{resolvfile.System: "nameserver x\nnameserver 192.0.2.1\n", resolvfile.Static: strings.Repeat("#", resolvfile.MaxSize+1)}).Load()
	const want = `[/etc/resolv.conf:1: "x" is not an IP address /etc/dotlocal/resolv.conf: larger than the limit of 262144 bytes]`
	if got := fmt.Sprint(snap.Warnings); got != want || describe(snap) != "[1]" || !snap.Bypassed {
		t.Errorf("got %+v", snap)
	}
}

func TestADIsTrustedOnlyFromTheServersThatWereTrusted(t *testing.T) {
	t.Parallel()
	const trusting = "nameserver 192.0.2.1\noptions trust-ad ndots:99\n"
	for _, c := range []struct {
		files files
		trust bool
	}{
		{files{resolvfile.System: trusting}, true},
		{files{resolvfile.Original: trusting}, true},
		{files{resolvfile.Original: trusting, networkManagerUpstreams: "nameserver 192.0.2.2"}, false},
		{files{resolvfile.Original: trusting, resolvfile.FragmentDir + "/wg0": "nameserver 192.0.2.9\nsearch corp"}, false},
		{files{resolvfile.System: "nameserver 127.0.0.53\noptions trust-ad ndots:15", networkManagerUpstreams: "nameserver 192.0.2.2"}, false},
	} {
		if snap := machine(t, c.files).Load(); snap.TrustAD != c.trust || snap.Ndots != maxNdots {
			t.Errorf("%v: got %+v", c.files, snap)
		}
	}
}

func TestPublishWritesOnlyOverItsOwnFiles(t *testing.T) {
	t.Parallel()
	const foreign = "nameserver 192.0.2.7\n"
	for name, c := range map[string]struct {
		files           files
		stub, upstreams string
	}{
		"installed": {files{resolvfile.StubFile: resolvfile.File{}.StubText()},
			"nameserver 127.0.0.53\nsearch lan\noptions ndots:2\n#", "nameserver 192.0.2.1\nsearch lan\noptions ndots:2\n#"},
		"written through the link": {files{resolvfile.StubFile: foreign}, foreign, "nameserver 192.0.2.1\n"},
		"systemd-resolved's":       {files{resolvfile.StubFile: "-> resolv.conf", resolvfile.UpstreamsFile: foreign}, foreign, foreign},
	} {
		c.files[resolvfile.Original] = "nameserver 192.0.2.1\nsearch lan\noptions ndots:2"
		sys := machine(t, c.files)
		snap := sys.Load()
		if err := sys.Publish(snap, snap.Servers); err != nil {
			t.Fatal(err)
		}
		for path, want := range map[string]string{resolvfile.StubFile: c.stub, resolvfile.UpstreamsFile: c.upstreams} {
			if got, _ := os.ReadFile(filepath.Join(sys.Root, path)); !strings.Contains(string(got), want) {
				t.Errorf("%s: %s holds %q, want %q", name, path, got, want)
			}
		}
	}
}

const (
	tailscaleFile  = "# resolv.conf(5) file generated by tailscale\nnameserver 192.0.2.100\nnameserver 192.0.2.101\nsearch tail.example home\n"
	tailscaleAside = "/etc/resolv.pre-tailscale-backup.conf"
)

func TestTheServersBehindAResolverInFrontAreKnown(t *testing.T) {
	t.Parallel()
	const etc, dhcp, front = resolvfile.System, "nameserver 192.0.2.2\nsearch home\n", "nameserver 192.0.2.100\n"
	stub, eth := resolvfile.File{}.StubText(), fragment("eth0.dhcp")
	exclusive := resolvfile.JoinFragment(resolvfile.Flags{Exclusive: true}, front)
	for name, c := range map[string]struct {
		files       files
		want, front string
	}{
		"moved aside":                     {files{etc: tailscaleFile, tailscaleAside: "-> " + resolvfile.StubFile, resolvfile.StubFile: stub, eth: dhcp}, "[2]; home=[2]", "Tailscale"},
		"a hand-written file moved aside": {files{etc: tailscaleFile, tailscaleAside: "nameserver 127.0.0.53\nnameserver 192.0.2.8"}, "[8]", "Tailscale"},
		"the moved file names others":     {files{etc: tailscaleFile, tailscaleAside: dhcp}, "[2]; home=[2]", ""},
		"overwritten":                     {files{etc: front, resolvfile.Original: dhcp}, "[2]; home=[2]", ""},
		"written through the link":        {files{etc: "-> " + resolvfile.StubFile, resolvfile.StubFile: front, networkManagerUpstreams: dhcp}, "[2]; home=[2]", ""},
		"through resolvconf":              {files{etc: stub, fragment("tailscale"): exclusive, eth: dhcp}, "[2]; home=[2]", ""},
		"through Debian's resolvconf":     {files{etc: stub, "/run/resolvconf/interface/tun-tailscale.inet": front, eth: dhcp}, "[2]; home=[2]", ""},
		"in a merged list too":            {files{etc: front, networkManagerUpstreams: front + dhcp}, "[2]; home=[2]", ""},
		"before another VPN":              {files{etc: front, fragment("tun0"): "nameserver 192.0.2.9", eth: dhcp}, "[9 2]; home=[2]", ""},
		"a local cache":                   {files{etc: stub, resolvfile.Static: "nameserver 127.0.0.1", eth: dhcp}, "[2]; home=[2]", ""},
		"saved as the original":           {files{etc: tailscaleFile, resolvfile.Original: tailscaleFile}, "", ""},
		"the network's own":               {files{etc: stub, eth: dhcp, resolvfile.Original: front}, "", ""},
	} {
		snap, got := machine(t, c.files).Load(), ""
		if snap.Behind != nil {
			got = describe(snap.Behind)
		}
		if got != c.want || snap.Front != c.front {
			t.Errorf("%s: %q is behind %q; want %q behind %q", name, got, snap.Front, c.want, c.front)
		}
	}
}

func published(t *testing.T, content files, path string) string {
	t.Helper()
	sys := machine(t, content)
	snap := sys.Load()
	if err := sys.Publish(snap, snap.Servers); err != nil {
		t.Fatal(err)
	}
	text, _ := resolvfile.Read(sys.Root, path)
	return text
}

func TestAFrontIsNotGivenItsOwnSearchListBack(t *testing.T) {
	t.Parallel()
	got := published(t, files{resolvfile.System: tailscaleFile, tailscaleAside: "-> " + resolvfile.StubFile,
		resolvfile.StubFile: resolvfile.File{}.StubText(), resolvfile.Original: "nameserver 192.0.2.1\nsearch lan"}, resolvfile.StubFile)
	if !strings.Contains(got, "\nsearch lan\n") {
		t.Error(got)
	}
}

func TestEncryptionIsNeverDroppedSilently(t *testing.T) {
	t.Parallel()
	const link = resolvfile.NetworkdLinks + "/2"
	for text, want := range map[string]string{
		"DNS=192.0.2.1#DNS.example 192.0.2.2:8853\nDNS_OVER_TLS=yes": "map[192.0.2.1:53:{192.0.2.1:853 dns.example} 192.0.2.2:8853:{192.0.2.2:8853 }] 0",
		"DNS_OVER_TLS=yes\nDNS=fe80::1 fe80::1 x 192.0.2.1#a":        "map[192.0.2.1:53:{192.0.2.1:853 a} [fe80::1%2]:53:{[fe80::1%2]:853 }] 1",
		"OPER_STATE=no-carrier\nDNS=192.0.2.1#a\nDNS_OVER_TLS=yes":   "map[192.0.2.1:53:{192.0.2.1:853 a}] 0",
		"DNS=192.0.2.1#dns.example\nDNS_OVER_TLS=opportunistic":      "map[] 1",
		"DNS=192.0.2.1#dns.example\nDNS_OVER_TLS=no":                 "map[] 0",
		"DNS=192.0.2.1#\x1b[2J\nDNS_OVER_TLS=yes":                    "map[] 1",
	} {
		snap := machine(t, files{link: text}).Load()
		if got := fmt.Sprint(snap.TLS, " ", len(snap.Warnings)); got != want {
			t.Errorf("%q: got %s %v, want %s", text, got, snap.Warnings, want)
		}
	}
	got := published(t, files{link: "DNS=192.0.2.1#a\nDNS_OVER_TLS=yes", resolvfile.StubFile: resolvfile.File{}.StubText()}, resolvfile.UpstreamsFile)
	if strings.Contains(got, "nameserver") || !strings.Contains(got, "in the clear") {
		t.Errorf("containers get:\n%s", got)
	}
}

func TestNothingPrivateIsReadThroughTheDaemonsDirectory(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ target, private string }{
		"a link out":       {"/etc/secret", "/etc/secret"},
		"a relative link":  {"../../../etc/secret", "/etc/secret"},
		"a subdirectory":   {"d/secret", resolvfile.RunDir + "/d/secret"},
		"a file beside it": {"secret", resolvfile.RunDir + "/secret"},
	} {
		sys := machine(t, files{resolvfile.System: "-> .." + resolvfile.StubFile, resolvfile.StubFile: "-> " + c.target, c.private: "hunter2\nnameserver 192.0.2.66\n"})
		if err := os.Chmod(sys.Root+c.private, 0o600); err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprintf("%+v", sys.Load()); strings.Contains(got, "hunter2") || strings.Contains(got, "192.0.2.66") {
			t.Errorf("%s: %s", name, got)
		}
	}
}
