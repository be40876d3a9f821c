package daemon

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"dotlocal/internal/api/service"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/host/hosts"
	"dotlocal/internal/host/resolvfile"
	"dotlocal/internal/state"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.MainOrPure(m) }

// fakeFeature is configured by mdns.query_rate, and is out of order at one rate.
type fakeFeature struct {
	badRate int
	applied []int
}

func (f *fakeFeature) apply(machine *state.Machine) error {
	f.applied = append(f.applied, machine.Config.MDNS.QueryRate)
	if machine.Config.MDNS.QueryRate == f.badRate {
		return errors.New("out of order")
	}
	return nil
}

func (*fakeFeature) close() {}

// running returns a daemon that has text in force. It keeps root and has no Unix
// sockets, and since it knows of no interface it sends nothing.
func running(t *testing.T, text string, features ...feature) (d *daemon, stop func()) {
	t.Helper()
	lab.Require(t)
	ctx, cancel := context.WithCancel(context.Background())
	d = newDaemon(ctx, Options{ConfigPath: filepath.Join(t.TempDir(), "config.toml")})
	d.features = features
	writeConfig(t, d, text)
	// The lab's copies of this machine's files could add warnings.
	for _, path := range []string{hosts.Path, resolvfile.System, state.AllowPath} {
		_ = os.Remove(path)
	}
	machine := &state.Machine{}
	if err := errors.Join(os.MkdirAll(stateDir, 0o755), machine.ReadConfig(d.ConfigPath)); err != nil {
		t.Fatal(err)
	}
	d.readFiles(machine)
	d.follow(machine)
	stop = sync.OnceFunc(func() { d.stop(cancel) })
	t.Cleanup(stop)
	return d, stop
}

func writeConfig(t *testing.T, d *daemon, text string) {
	t.Helper()
	if err := os.WriteFile(d.ConfigPath, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
}

func warnings(t *testing.T, d *daemon) []string {
	t.Helper()
	return dnstest.Must(d.service.Status(t.Context())).Warnings
}

func TestANewFaultUndoesTheReloadInEveryFeature(t *testing.T) {
	sound, faulty := &fakeFeature{}, &fakeFeature{badRate: 30}
	d, _ := running(t, "mdns.query_rate = 10", sound, faulty)
	writeConfig(t, d, "mdns.query_rate = 30")
	dnstest.ErrorContains(t, d.Reload(), "out of order")
	dnstest.Equal(t, "rates applied", sound.applied, []int{10, 30, 10})
	dnstest.Equal(t, "rate in force", d.Machine().Config.MDNS.QueryRate, 10)
	dnstest.Lines(t, "warnings", warnings(t, d))
}

func TestAnOldFaultIsAWarningUntilItEnds(t *testing.T) {
	d, _ := running(t, "mdns.query_rate = 30", &fakeFeature{badRate: 30})
	if err := d.Reload(); err != nil {
		t.Errorf("the reload failed: %v", err)
	}
	dnstest.Lines(t, "warnings", warnings(t, d), "out of order")
	writeConfig(t, d, "mdns.query_rate = 10")
	dnstest.Lines(t, "warnings once mended", dnstest.Must(d.service.Reload(t.Context())).Warnings)
}

func TestATakenPortFailsTheReloadBeforeAnyFeatureChanges(t *testing.T) {
	f := &fakeFeature{}
	d, _ := running(t, "mdns.query_rate = 10", f)
	taken := dnstest.Must(net.Listen("tcp", "127.0.0.1:5300"))
	defer taken.Close()
	writeConfig(t, d, "mdns.query_rate = 30\nstub.listen = [\"127.0.0.1:5300\"]")
	dnstest.ErrorContains(t, d.Reload(), "config.toml:2: stub.listen")
	dnstest.Equal(t, "rates applied", f.applied, []int{10, 10})
	dnstest.Lines(t, "listeners", dnstest.Texts(d.stub.Stats().Listening), lab.StubAddress)
}

func TestAChangeEditsACopyAndNoneFollowsTheStop(t *testing.T) {
	f := &fakeFeature{}
	d, stop := running(t, "", f)
	before := d.Machine()
	d.Change(func(m *state.Machine) { m.Hostname = "renamed" })
	if before.Hostname == "renamed" || d.Machine().Hostname != "renamed" {
		t.Errorf("the old state has %q, and the new one %q", before.Hostname, d.Machine().Hostname)
	}
	stop()
	d.Change(func(*state.Machine) { t.Error("a change was made") })
	dnstest.ErrorContains(t, d.Reload(), "stopping")
	dnstest.ErrorContains(t, d.Inspect(func(*service.Runtime) { t.Error("closed features were read") }), "stopping")
	dnstest.Equal(t, "calls of apply", len(f.applied), 2)
}

func TestWarningsHaveOneEntryALineAndEndWithTheirFault(t *testing.T) {
	d := &daemon{warnings: map[string]string{}}
	d.warn("hosts", "", errors.New("outdated"))
	d.warn("hosts", "", errors.Join(errors.New("line 1"), errors.New("line 2")))
	d.warn("allow", "", errors.New("unreadable"))
	dnstest.Lines(t, "warnings", d.warningsLocked(), "unreadable", "line 1", "line 2")
	d.warn("hosts", "", nil)
	dnstest.Lines(t, "warnings", d.warningsLocked(), "unreadable")
}

func TestARefusalToStartNamesTheWaysOut(t *testing.T) {
	fault := errors.New("bad key")
	dnstest.ErrorContains(t, new(daemon).refusal(fault, fs.ErrNotExist), "bad key\n", "no earlier good", "rename it")
	named := &daemon{Options: Options{ConfigPath: "/etc/other.toml"}}
	dnstest.ErrorContains(t, named.refusal(fault, fs.ErrPermission), "cannot be used either", "check-config /etc/other.toml", "leave out --config")
	dnstest.Equal(t, "a taken port", named.refusal(listenError{fault}, fs.ErrNotExist).Error(), "bad key")
}
