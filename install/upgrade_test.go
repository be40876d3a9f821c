package install

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"dotlocal/internal/host/resolvfile"
)

// releasedImage returns a machine as release 7e10e7c's "install --root" left it,
// record included, and the state that it had before.
func releasedImage(t *testing.T, name string) (image, map[string]string) {
	t.Helper()
	var fixture struct {
		Before  files
		Written map[string]struct {
			Kind         kind
			Text, Target string
			Mode         os.FileMode
		}
	}
	data, err := os.ReadFile("testdata/7e10e7c-" + name + ".json")
	if err == nil {
		err = json.Unmarshal(data, &fixture)
	}
	if err != nil {
		t.Fatal(err)
	}
	m := newImage(t, fixture.Before)
	before := m.state()
	for path, n := range fixture.Written {
		if path == recordPath && os.Geteuid() != 0 {
			// Root made it, and owners of 0 are left out.
			n.Text = strings.ReplaceAll(n.Text, `"kind":`, fmt.Sprintf(`"uid": %d, "gid": %d, "kind":`, os.Geteuid(), os.Getegid()))
		}
		if n.Kind == symlink {
			m.write(path, "-> "+n.Target)
			continue
		}
		m.write(path, n.Text)
		m.must(os.Chmod(m.root+path, n.Mode))
	}
	return m, before
}

func TestTheReleasesInstallationUpgradesAndUninstallsExactly(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"debian", "resolved"} {
		for how, upgrade := range map[string]func(context.Context, Options) error{"package": Refresh, "install": Install} {
			t.Run(name+", "+how, func(t *testing.T) {
				t.Parallel()
				act := func(o Options) error { return upgrade(t.Context(), o) }
				// The first round changes nothing, and the last is not killed.
				for n, died := 0, true; died; n++ {
					m, before := releasedImage(t, name)
					died = killed(m, n, act)
					if n > 0 {
						m.must(act(Options{Root: m.root}))
						wantUpgraded(m)
					}
					m.uninstall()
					m.wantState(fmt.Sprint("killed at step ", n), before)
				}
				m, before := releasedImage(t, name)
				m.uninstall()
				m.wantState("without an upgrade", before)
			})
		}
	}
}

func wantUpgraded(m image) {
	m.Helper()
	link, err := os.Readlink(m.root + resolvfile.System)
	m.must(err)
	if strings.Contains(link, "systemd") || m.follow(resolvfile.System) != m.root+resolvfile.StubFile || m.upstreams() != "[192.0.2.1:53] [lan] 2" {
		m.Fatalf("resolv.conf links to %s, and the servers are %s", link, m.upstreams())
	}
	if got := m.follow("/usr/sbin/resolvconf"); got != m.root+"/usr/bin/dotlocal" {
		m.Fatalf("resolvconf is %s", got)
	}
	if script := m.read(dispatcherScript); script != "" && !strings.Contains(script, "dns-search") {
		m.Fatalf("the dispatcher script is still:\n%s", script)
	}
}

func TestAnUpgradeRespectsWhatTheAdminDid(t *testing.T) {
	t.Parallel()
	m, _ := releasedImage(t, "debian")
	m.write(resolvfile.System, "nameserver 192.0.2.7\n")
	m.write(dispatcherScript, "mine\n")
	m.must(os.Remove(m.root + dhclientHook))
	before := m.state()
	m.must(Refresh(t.Context(), Options{Root: m.root}))
	m.wantState("after an upgrade", before)
}
