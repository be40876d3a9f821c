package install

import (
	"maps"
	"os"
	"strings"
	"testing"

	"dotlocal/internal/config"
	"dotlocal/internal/host/resolvfile"
)

func ubuntuWith(t *testing.T, extra files) image {
	t.Helper()
	content := maps.Clone(machines["Ubuntu"])
	maps.Copy(content, extra)
	return newImage(t, content)
}

func TestResolvedIsNotReplacedAtTheCostOfAVPNOrOfEncryption(t *testing.T) {
	t.Parallel()
	const conf, encrypts = "/etc/systemd/resolved.conf", "[Resolve]\nDNSOverTLS = Yes\n"
	const managed = "/run/NetworkManager/no-stub-resolv.conf"
	for name, c := range map[string]struct {
		files   files
		refusal string
	}{
		"a VPN on the bus":          {files{resolvedLinks + "/900": "SERVERS=10.8.0.1\nDOMAINS=~.\n"}, "10.8.0.1"},
		"NetworkManager on the bus": {files{resolvedLinks + "/900": "SERVERS=192.0.2.1\n", managed: lan}, ""},
		"TLS on the bus":            {files{resolvedLinks + "/900": "DNSOVERTLS=yes\nSERVERS=192.0.2.1#a\n", managed: lan}, "in the clear"},
		"TLS on the bus, and required": {files{resolvedLinks + "/900": "DNSOVERTLS=yes\nSERVERS=192.0.2.1#a\n", managed: lan,
			config.DefaultPath: "upstream.require_tls = true"}, ""},
		"DNSSEC on the bus":                 {files{resolvedLinks + "/900": "DNSSEC=yes\n"}, "told to validate"},
		"DNSSEC on the bus, and validating": {files{resolvedLinks + "/900": "DNSSEC=yes\n", config.DefaultPath: "dnssec.validate = true"}, ""},
		"DNSSEC on the bus and in the file": {files{resolvedLinks + "/900": "DNSSEC=yes\n", conf: "[Resolve]\nDNSSEC=yes\n"}, ""},
		"TLS on the bus and in the file":    {files{resolvedLinks + "/900": "DNSOVERTLS=yes\nSERVERS=192.0.2.1#a\n", managed: lan, conf: encrypts}, ""},
	} {
		m := ubuntuWith(t, c.files)
		before := m.state()
		err := Install(t.Context(), Options{Root: m.root, ReplaceResolved: true})
		if (err == nil) != (c.refusal == "") || err != nil && !strings.Contains(err.Error(), c.refusal) {
			t.Errorf("%s: got %v, want %q", name, err, c.refusal)
		}
		if err != nil {
			m.wantState(name, before)
		}
	}
}

func TestServersThatResolvedAskedOverTLSAreNotSavedAsPlainOnes(t *testing.T) {
	t.Parallel()
	for _, setting := range []files{
		{"/run/systemd/netif/links/2": "DNS=192.0.2.1#dns.example\nDNS_OVER_TLS=yes\n"},
		{"/etc/systemd/resolved.conf.d/tls.conf": "[Resolve]\nDNS=192.0.2.1#dns.example\nDNSOverTLS=yes\n"},
	} {
		m := ubuntuWith(t, setting)
		m.install(Options{})
		for _, path := range []string{resolvfile.Original, resolvfile.UpstreamsFile} {
			if text := m.read(path); strings.Contains(text, "192.0.2.1") {
				t.Errorf("with %q, %s is:\n%s", setting, path, text)
			}
		}
	}
}

func TestResolvconfSurvivesChangesToResolvedsPackage(t *testing.T) {
	t.Parallel()
	const command = "/usr/sbin/resolvconf"
	m := ubuntuWith(t, files{"/usr/bin/dotlocal": "", "/etc/dpkg/dpkg.cfg.d/other": ""})
	m.install(Options{})
	for _, change := range []func(){func() { m.write(command, "-> /usr/bin/resolvectl") }, func() { m.must(os.Remove(m.root + command)) }} {
		change()
		m.must(Refresh(t.Context(), Options{Root: m.root}))
		if got := m.follow(command); got != m.root+"/usr/bin/dotlocal" || m.read(resolvconfGuardPath) == "" {
			t.Errorf("resolvconf is %s, or dpkg's hook is missing", got)
		}
	}
	m.uninstall()
	if got, left := m.state()[command]; left {
		t.Errorf("a removed package's link is back: %s", got)
	}
}
