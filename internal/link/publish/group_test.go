package publish

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"dotlocal/internal/config"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link/responder"
	"dotlocal/internal/state"
	"dotlocal/tests/lab"
)

func (m *machine) reload(edit func(*config.Config)) {
	m.change(func(s *state.Machine) {
		s.Config = new(*s.Config)
		edit(s.Config)
	})
}

// events collects what is reported from other goroutines.
type events struct {
	mu   sync.Mutex
	list []string
}

func (e *events) add(parts ...any) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.list = append(e.list, fmt.Sprint(parts...))
}

func (e *events) await(t *testing.T, want ...string) {
	t.Helper()
	var got []string
	lab.Within(lab.Patience, func() bool {
		e.mu.Lock()
		defer e.mu.Unlock()
		got, e.list = append(got, e.list...), nil
		return len(got) >= len(want)
	})
	dnstest.Lines(t, "events", got, want...)
}

func wikiEntries(label string) []dnssd.Entry {
	return wiki.Entries(wire.MustName(label + "._http._tcp.local"))
}

func TestAGroupAndALoopbackWatchOutlastTheResponderBeingOff(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.change(func(s *state.Machine) { s.Interfaces = []netlink.Interface{{Index: 1, Name: "lo", Loopback: true}} })
	m.reload(func(c *config.Config) { c.Bus.Avahi = true })
	var states, records events
	defer m.WatchLoopback(wire.MustName("_HTTP._tcp.local"), wire.TypePTR, func(c responder.LoopbackChange) { records.add(c.Removed) })()
	g := dnstest.Must(m.NewGroup(1000, ":1.7", func(s dnssd.GroupState) { states.add(s == dnssd.Established) }))
	dnstest.Equal(t, "publish", errors.Join(g.Add(wikiEntries("Wiki")...), g.Commit()), nil)
	states.await(t, "false", "true")
	dnstest.Lines(t, "status", m.services(), "Wiki")
	for _, on := range []bool{false, true} {
		m.reload(func(c *config.Config) { c.Responder.Enabled = on })
		states.await(t, fmt.Sprint(on))
	}
	g.Free()
	records.await(t, "false", "true", "false", "true")
	dnstest.Equal(t, "after Free", errors.Is(g.Add(wikiEntries("Wiki")...), dnssd.ErrNotPermitted), true)
	m.enable(false)
	dnstest.Equal(t, "a driver with nothing to hold", m.driver.Load() == nil, true)
}

func TestOneUserCannotTakeWhatOthersNeed(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	fill := func(uid uint32, most int) (services int, g *Group) {
		g = dnstest.Must(m.NewGroup(uid, "", func(dnssd.GroupState) {}))
		for services < most {
			if err := g.Add(wikiEntries(fmt.Sprint(uid, "-", services))...); err != nil {
				dnstest.Equal(t, "the error", errors.Is(err, dnssd.ErrQuota), true)
				break
			}
			services++
		}
		return services, g
	}
	services, g := fill(1000, 10_000)
	dnstest.Equal(t, "a user's services", services, 2559)
	dnstest.Equal(t, "the same user's command", errors.Is(m.Publish(t.Context(), 1000, wiki, nil), dnssd.ErrQuota), true)
	fill(1001, 10_000)
	for uid, want := range map[uint32]int{1002: 63, 0: 100} {
		services, _ = fill(uid, 100)
		dnstest.Equal(t, fmt.Sprint("left for ", uid), services, want)
	}
	g.Free()
	services, _ = fill(1000, 100)
	dnstest.Equal(t, "after Free", services, 100)
}

func TestAChosenHostNameLastsUntilTheConfiguredOneChanges(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	var states events
	defer m.WatchHostName(func(s dnssd.HostState) { states.add(s == dnssd.HostRunning) })()
	want := func(label string, changes ...string) {
		t.Helper()
		states.await(t, changes...)
		name, _ := m.HostName()
		dnstest.Equal(t, "name", name.First(), label)
	}
	dnstest.Equal(t, "the same", errors.Is(m.SetHostName("LAPTOP"), dnssd.ErrSameName), true)
	dnstest.Equal(t, "another", m.SetHostName("desk"), nil)
	want("desk", "false", "true")
	lab.Eventually(t, "the resolver has it", func() bool { return m.get().LinkName.First() == "desk" })
	m.enable(true)
	m.enable(false)
	want("desk")
	m.change(func(s *state.Machine) { s.Hostname = "tablet" })
	want("tablet", "false", "true")
	m.enable(true)
	want("tablet", "false", "true")
}

func TestAvahisFilesAreFollowedOnlyWhenAskedFor(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	write := func(name, text string) {
		path := filepath.Join(m.opts.AvahiDir, name)
		dnstest.Equal(t, "write", errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(text), 0o644)), nil)
	}
	published := func() string {
		var labels []string
		for _, n := range m.names()[1:] {
			labels = append(labels, n.Name.First())
		}
		return strings.Join(labels, " ")
	}
	write("hosts", "192.0.2.40 cam.local\n2001:db8::40 CAM.local\njunk\n")
	m.reload(func(*config.Config) {})
	dnstest.Equal(t, "unasked", published(), "")
	m.reload(func(c *config.Config) { c.Responder.AvahiFiles = true })
	dnstest.Equal(t, "asked", published(), "cam")
	status, _ := m.Status()
	dnstest.Equal(t, "warned", slices.ContainsFunc(status.Warnings, func(w string) bool { return strings.Contains(w, "hosts:3:") }), true)
	write("services/laser.service", lab.Service{Instance: "Laser", Type: "_ipp._tcp", Port: 631}.XML())
	write("hosts", "192.0.2.41 nas.local\n")
	lab.Eventually(t, "the changes are read", func() bool { return published() == "nas Laser" })
	m.reload(func(c *config.Config) { c.Responder.AvahiFiles = false })
	dnstest.Equal(t, "no longer", published(), "")
}
