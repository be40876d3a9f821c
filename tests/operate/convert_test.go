package operate

import (
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"dotlocal/internal/api"
	"dotlocal/internal/config"
	"dotlocal/internal/config/convert"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

// converted returns what becomes of a host's files, and the configuration that gives.
func converted(t *testing.T, h *lab.Host, by func(convert.Machine) (convert.Result, error)) (r convert.Result, c *config.Config) {
	t.Helper()
	m := convert.Machine{ReadFile: os.ReadFile, ReadDir: func(dir string) (names []string, err error) {
		entries, err := os.ReadDir(dir)
		for _, e := range entries {
			names = append(names, e.Name())
		}
		return names, err
	}}
	err := h.Do(func() (err error) {
		r, err = by(m)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return r, dnstest.Must(config.Parse("drop-in", r.DropIn))
}

func TestDebiansStockFilesConvertWithoutAWord(t *testing.T) {
	t.Parallel()
	h := lab.NewHost(t, "laptop")
	for path, by := range map[string]func(convert.Machine) (convert.Result, error){
		"/etc/avahi/avahi-daemon.conf": convert.Avahi, "/etc/systemd/resolved.conf": convert.Resolved,
	} {
		// Hosts do not get the packages' own settings.
		stock := dnstest.Must(filepath.Glob(dnstest.Must(lab.CacheDir()) + "/*" + path))
		if len(stock) == 0 {
			lab.Unavailable(t, "no package with %s is unpacked", path)
		}
		h.Install(stock[0], path)
		if r, _ := converted(t, h, by); len(r.Dropped)+len(r.Refused) > 0 || strings.Contains(r.DropIn, path) {
			t.Errorf("%s: %v", path, r)
		}
	}
}

func TestOddFilesMeanWhatTheyDoToResolved(t *testing.T) {
	t.Parallel()
	if lab.Rootless() {
		lab.Unavailable(t, "systemd-resolved changes user, which takes real root")
	}
	const main, dropIns = "/etc/systemd/resolved.conf", "/systemd/resolved.conf.d/"
	for name, files := range map[string]map[string]string{
		"odd lines": {main: "\ufeff[Resolve]\r\nDNS=192.0.2.9\rDNS=\n DNS = 192.0.2.1 \\\n;x\n\t192.0.2.2:53 \"192.0.2.3\" 192.0.2.4,192.0.2.5 # 192.0.2.6\ndns=192.0.2.7\n" +
			"DNS=[2001:db8::1] [2001:db8::2]:5353 192.0.2.1 127.0.0.53 192.0.2.010\x00DNS=192.0.2.8\nDomains=a.example '~b.example.' * \"open\nDomains=~a.example\n" +
			"DNSOverTLS=ON\nDNSOverTLS=\"no\"\nDNSOverTLS=Opportunistic\nDNSOverTLS=\n[resolve]\nDNS=192.0.2.10"},
		"drop-ins": {
			main: "[Resolve]\nDNS=192.0.2.1", "/usr/lib" + dropIns + "10.conf": "[Resolve]\nDNS=192.0.2.2\nDNSOverTLS=yes",
			"/run" + dropIns + "2.conf": "[Resolve]\nDNS=192.0.2.3", "/etc" + dropIns + "2.conf": "[Resolve]\nDNS=192.0.2.4\nDNSOverTLS=n",
			"/etc" + dropIns + "3.conf": "DNS=192.0.2.5", "/etc" + dropIns + ".4.conf": "[Resolve]\nDNS=192.0.2.6", "/etc" + dropIns + "5.CONF": "[Resolve]\nDNS=192.0.2.7",
			"/etc" + dropIns + "6.conf": "[Resolve]\nDomains=a.example\nDomains=b\xfcro\nDNS=192.0.2.8", "/etc" + dropIns + "7.conf": "[Resolve]\nDNS=192.0.2.9",
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := lab.NewHost(t, "laptop")
			for path, text := range files {
				h.WriteFile(path, text)
			}
			h.StartBus()
			h.MustRun("mkdir", "-p", "/run/systemd")
			h.Start("/usr/lib/systemd/systemd-resolved")
			var theirs string
			lab.Eventually(t, "resolved on the bus", func() bool {
				r := h.Run("sh", "-c", "resolvectl dns && resolvectl domain && resolvectl dnsovertls")
				theirs = strings.Join(strings.Fields(r.Stdout), " ")
				return r.Code == 0
			})
			_, c := converted(t, h, convert.Resolved)
			ours := "Global:"
			for _, s := range c.Upstream.Servers {
				ours += " " + strings.TrimPrefix(s.String(), "tls://")
			}
			ours += " Global:"
			// resolvectl sorts these.
			for _, d := range slices.SortedFunc(slices.Values(c.Upstream.Domains), func(a, b config.Domain) int { return strings.Compare(a.String(), b.String()) }) {
				ours += " " + d.String()
			}
			ours += " Global: " + map[bool]string{true: "yes", false: "no"}[c.Upstream.RequireTLS]
			dnstest.Equal(t, "servers, domains and TLS", ours, theirs)
		})
	}
}

func TestOddFilesMeanWhatTheyDoToAvahi(t *testing.T) {
	t.Parallel()
	joined := regexp.MustCompile(`New relevant interface (eth\d\.IPv\d)`)
	for name, text := range map[string]string{
		"first of two": "% c\r\n[SERVER] x\r\n\tHost-Name=one\r\nuse-ipv6=on\nallow-interfaces= ETH1 ,eth*\n[server]\nhost-name=two\nuse-ipv6=yes\nallow-interfaces=eth0\nenable-dbus=no",
		"machine ID":   "[server]\nenable-dbus=no\nhost-name-from-machine-id=Y\nhost-name=one\nuse-ipv4= yes\nuse-ipv6=Tuesday\ndeny-interfaces=eth0,eth1 eth2",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := lab.NewHost(t, "laptop", lab.NewLink(t, lab.DualStack), lab.NewLink(t, lab.SecondNet))
			h.WriteFile("/etc/machine-id", "0123456789ABCDEF0123456789abcdef\n")
			h.WriteFile("/etc/avahi/avahi-daemon.conf", text)
			avahi := h.Start("avahi-daemon", "--no-chroot", "--no-drop-root", "--no-rlimits")
			avahi.WaitFor("Server startup complete")
			r, c := converted(t, h, convert.Avahi)
			dnstest.Contains(t, avahi.Stderr(), "Host name is "+c.Responder.Hostname+".local.")
			theirs, ours := map[string]bool{}, map[string]bool{}
			for _, m := range joined.FindAllStringSubmatch(avahi.Stderr(), -1) {
				theirs[m[1]] = true
			}
			avahi.Stop()
			h.StartDaemon(r.DropIn)
			for _, l := range (&home{Host: h, t: t}).status().MDNS.Links {
				for family, mode := range map[string]api.LinkMode{".IPv4": l.IPv4, ".IPv6": l.IPv6} {
					if mode != api.ModeOff {
						ours[l.Name+family] = true
					}
				}
			}
			if len(theirs) != 1 || !maps.Equal(ours, theirs) {
				t.Errorf("we use %v, and Avahi %v", ours, theirs)
			}
		})
	}
}
