package install

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"dotlocal/internal/config"
	"dotlocal/internal/host/resolvfile"
)

const (
	avahiConf       = "/etc/avahi/avahi-daemon.conf"
	resolvedActions = `<action id="a"><annotate key="org.freedesktop.policykit.owner">unix-user:systemd-resolve</annotate></action>` + "\n"
)

// desktop is Ubuntu with a system bus, NetworkManager, Avahi and both packages.
func desktop(t *testing.T, extra files) image {
	t.Helper()
	content := files{
		"/usr/share/dbus-1/system.conf": "", packagedBusPolicy: "", packagedActions: resolvedActions, dpkgHooks + "/other": "",
		"/etc/NetworkManager/NetworkManager.conf": "", avahiConf: "[server]\nhost-name=den\n[publish]\npublish-hinfo=yes\n",
		"/etc/systemd/resolved.conf": "[Resolve]\nDNS=192.0.2.1\nFallbackDNS=192.0.2.2\n", "/lib/systemd/system/" + avahiService: "",
		adminUnits + "/multi-user.target.wants/" + avahiService: "-> /lib/systemd/system/" + avahiService,
	}
	maps.Copy(content, extra)
	return ubuntuWith(t, content)
}

func (m image) config() *config.Config {
	m.Helper()
	c, err := (&installer{Options: Options{Root: m.root}}).config()
	m.must(err)
	return c
}

func (m image) has(path string) bool {
	_, err := os.Lstat(m.root + path)
	return err == nil
}

func (m image) refresh() {
	m.Helper()
	m.must(Refresh(m.Context(), Options{Root: m.root}))
}

func TestAvahiStaysReplacedInEitherModeUntilUninstall(t *testing.T) {
	t.Parallel()
	for _, nssOnly := range []bool{false, true} {
		m := desktop(t, nil)
		before := m.state()
		dry := m.install(Options{NSSOnly: nssOnly, ReplaceAvahi: true, DryRun: true})
		m.wantState("after a dry run", before)
		for _, want := range []string{"publish-hinfo=yes", "+++ " + maskPath(avahiService), "+++ " + avahiDropIn, "+++ " + avahiName.activation()} {
			if !strings.Contains(dry, want) {
				t.Errorf("no %q in:\n%s", want, dry)
			}
		}
		if out := m.install(Options{NSSOnly: nssOnly, ReplaceAvahi: true}); !strings.HasPrefix(out, "note: "+avahiConf+":4: publish-hinfo=yes") {
			t.Errorf("the lost setting is not named first:\n%s", out)
		}
		if out := m.install(Options{NSSOnly: nssOnly, ReplaceAvahi: true}); !strings.HasSuffix(out, "Nothing to change.\n") {
			t.Errorf("a second run says:\n%s", out)
		}
		for _, mode := range []bool{nssOnly, !nssOnly} {
			m.install(Options{NSSOnly: mode})
			c := m.config()
			if !c.Bus.Avahi || !c.NSS.AvahiSocket || !c.Responder.Enabled || !c.Responder.AvahiFiles || c.Responder.Hostname != "den" || c.Bus.Resolved == mode {
				t.Errorf("with NSSOnly %t: %+v %+v %+v", mode, c.Bus, c.NSS, c.Responder)
			}
			for _, path := range []string{maskPath(avahiUnits[0]), maskPath(avahiUnits[1]), avahiUnitPath, avahiName.activation()} {
				if !m.has(path) {
					t.Errorf("with NSSOnly %t there is no %s", mode, path)
				}
			}
		}
		m.uninstall()
		m.wantState("after uninstall", before)
	}
}

func TestKilledWhileReplacingBothUninstallRestores(t *testing.T) {
	t.Parallel()
	m := desktop(t, nil)
	before := m.state()
	install := func(o Options) error {
		o.ReplaceAvahi = true
		return Install(t.Context(), o)
	}
	for n, died := 0, true; died; n++ {
		died = killed(m, n, install)
		killed(m, n/2, func(o Options) error { return Uninstall(t.Context(), o) })
		m.uninstall()
		m.wantState(fmt.Sprint("killed at step ", n), before)
	}
}

func TestAReplacementThatIsRefusedOrFailsChangesNothing(t *testing.T) {
	t.Parallel()
	for cause, extra := range map[string]files{
		"enable-reflector": {avahiConf: "[reflector]\nenable-reflector=yes\n"},
		"DNSSEC=yes":       {"/etc/systemd/resolved.conf.d/a.conf": "[Resolve]\nDNSSEC=yes\n", config.DefaultPath: "dnssec.validate = false\n"},
		"config.toml:1":    {config.DefaultPath: "broken\n"},
		"is not a regular": {config.DefaultPath + "/x": ""},
		"were rolled back": {resolvedName.activation() + "/in-the-way": ""},
	} {
		m := desktop(t, extra)
		before := m.state()
		err := Install(t.Context(), Options{Root: m.root, ReplaceAvahi: true, ReplaceResolved: true})
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
		m.wantState(cause, before)
	}
}

func TestAPlainInstallServesResolvedsNameWhereThereIsABus(t *testing.T) {
	t.Parallel()
	const bus = "/usr/share/dbus-1/system.conf"
	for name, c := range map[string]struct {
		files files
		on    bool
	}{
		"no bus":                  {nil, false},
		"a bus":                   {files{bus: ""}, true},
		"turned off by the admin": {files{bus: "", config.DefaultPath: "bus.resolved = false\n"}, false},
		"turned on by the admin":  {files{bus: "", config.DefaultPath: "bus.resolved = true\n"}, true},
	} {
		content := maps.Clone(machines["Fedora"])
		maps.Copy(content, c.files)
		m := newImage(t, content)
		before := m.state()
		m.must(Install(t.Context(), Options{Root: m.root}))
		for what, on := range map[string]bool{
			"the key":        m.config().Bus.Resolved,
			"the policy":     m.has(localBusPolicy),
			"activation":     m.has(resolvedName.activation()),
			"NetworkManager": strings.Contains(m.read(networkManagerConf), "\ndns=systemd-resolved\n"),
			"no dispatcher":  !m.has(dispatcherScript),
			"the header":     strings.Contains(m.read(resolvfile.System), "systemd-resolved"),
		} {
			if on != c.on {
				t.Errorf("%s: %s is %t", name, what, on)
			}
		}
		m.uninstall()
		m.wantState(name, before)
	}
}

func TestTheAdminsServersAreNotJoinedByThoseOfTheLinks(t *testing.T) {
	t.Parallel()
	const own = "upstream.servers = ['tls://192.0.2.7']\n"
	for text, want := range map[string]string{"": "[]", own: "[~.]", own + "upstream.domains = []\n": "[]"} {
		for _, replace := range []bool{false, true} {
			content := maps.Clone(machines["Fedora"])
			content["/usr/share/dbus-1/system.conf"], content[config.DefaultPath] = "", text
			m := newImage(t, content)
			m.must(Install(t.Context(), Options{Root: m.root, ReplaceResolved: replace}))
			if got := fmt.Sprint(m.config().Upstream.Domains); got != want {
				t.Errorf("with %q and ReplaceResolved %t, the domains are %s", text, replace, got)
			}
		}
	}
}

func TestTheFilesFollowAKeyThatIsTurnedOffByHand(t *testing.T) {
	t.Parallel()
	m := desktop(t, nil)
	m.install(Options{})
	m.write(dropInDir+"/mine.toml", "bus.resolved = false\n")
	in := &installer{Options: Options{Root: m.root}}
	if faults := in.busFaults(); len(faults) != 1 || !strings.Contains(faults[0], "makes callers wait") {
		t.Errorf("faults: %q", faults)
	}
	m.must(Install(t.Context(), Options{Root: m.root}))
	if m.has(resolvedName.activation()) || m.read(packagedActions) != resolvedActions || !m.has(dispatcherScript) || in.busFaults() != nil {
		t.Errorf("left: %q", slices.Sorted(maps.Keys(m.state())))
	}
	if servers := m.config().Upstream.Servers; len(servers) != 1 {
		t.Errorf("the servers of resolved.conf are now %v", servers)
	}
}

func TestNothingChangesForADaemonThatIsNotReplaced(t *testing.T) {
	t.Parallel()
	m := desktop(t, files{config.DefaultPath: "bus = {avahi = true, resolved = true}\n"})
	m.install(Options{NSSOnly: true})
	m.refresh()
	if m.has(activationDir) || m.read(packagedActions) != resolvedActions || m.has(maskPath(avahiService)) {
		t.Errorf("there are %q", slices.Sorted(maps.Keys(m.state())))
	}
}

func TestPolkitsActionsSurviveChangesToResolvedsPackage(t *testing.T) {
	t.Parallel()
	upgrade := func(m image) { m.write(packagedActions, "<!-- new -->"+resolvedActions) }
	remove := func(m image) { m.must(os.Remove(m.root + packagedActions)) }
	for name, changes := range map[string][]func(image){
		"upgraded": {upgrade}, "removed": {remove}, "removed and installed": {remove, upgrade},
	} {
		for _, refreshed := range []bool{true, false} {
			m := desktop(t, nil)
			m.install(Options{})
			var packaged string
			for i, change := range changes {
				change(m)
				packaged = m.read(packagedActions)
				if !refreshed && i == len(changes)-1 {
					break
				}
				m.refresh()
				m.refresh()
				if got := m.read(packagedActions); !strings.Contains(got, ">unix-user:dotlocal unix-user:systemd-resolve<") || packaged != "" && withoutOwner(got) != packaged {
					t.Errorf("%s: the actions are:\n%s", name, got)
				}
			}
			m.uninstall()
			if got := m.read(packagedActions); got != packaged {
				t.Errorf("%s: uninstall left:\n%s", name, got)
			}
		}
	}
}

func TestANewPolkitIsGivenACopyOfTheActions(t *testing.T) {
	t.Parallel()
	m := desktop(t, files{"/usr/lib/polkit-1/polkitd": "\x00/etc/polkit-1/actions\x00"})
	before := m.state()
	m.install(Options{})
	if got := m.read(localActions); got == resolvedActions || withoutOwner(got) != resolvedActions || m.read(packagedActions) != resolvedActions {
		t.Errorf("the copy is %q, and the package's %q", got, m.read(packagedActions))
	}
	m.uninstall()
	m.wantState("after uninstall", before)
}

func TestAnEditedDropInIsKeptButNotInForceAfterUninstall(t *testing.T) {
	t.Parallel()
	m := desktop(t, nil)
	m.install(Options{ReplaceAvahi: true})
	for _, path := range []string{avahiDropIn, resolvedDropIn} {
		m.edit(path, "\n", "\n# mine\n")
	}
	m.install(Options{ReplaceAvahi: true})
	m.refresh()
	m.uninstall()
	for _, name := range []string{"00-resolved.edited", "01-avahi.edited"} {
		if !strings.Contains(m.read(dropInDir+"/"+name), "# mine") {
			t.Errorf("%s lacks the edit", name)
		}
	}
	if on := m.config().Bus; on.Avahi || on.Resolved {
		t.Errorf("still on: %+v", on)
	}
}

func TestAnUpgradeLeavesTheBusOffUntilTheNextInstall(t *testing.T) {
	t.Parallel()
	m, _ := releasedImage(t, "debian")
	m.write("/usr/share/dbus-1/system.conf", "")
	m.refresh()
	if m.config().Bus.Resolved || !m.has(dispatcherScript) {
		t.Error("an upgrade has changed the mode")
	}
	m.must(Install(t.Context(), Options{Root: m.root}))
	if !m.config().Bus.Resolved || m.has(dispatcherScript) || m.read(networkManagerConf) != hook("NetworkManager-bus.conf") {
		t.Errorf("NetworkManager is told:\n%s", m.read(networkManagerConf))
	}
	m.uninstall()
	if m.has(networkManagerConf) {
		t.Error("NetworkManager's drop-in is left")
	}
}
