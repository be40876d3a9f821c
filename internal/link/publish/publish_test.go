package publish

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"dotlocal/internal/config"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/link/querier"
	"dotlocal/internal/link/responder"
	"dotlocal/internal/state"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

// machine has no link, and the responder on.
type machine struct {
	*Publisher
	mu    sync.Mutex
	state atomic.Pointer[state.Machine]
}

func (m *machine) get() *state.Machine { return m.state.Load() }

func (m *machine) change(edit func(*state.Machine)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	next := *m.get()
	edit(&next)
	m.state.Store(&next)
	m.Apply(&next)
}

func (m *machine) enable(on bool) {
	m.change(func(s *state.Machine) {
		s.Config = config.Default()
		s.Config.Responder.Enabled = on
	})
}

func (m *machine) services() (names []string) {
	status, _ := m.Status()
	for _, n := range status.Names {
		if n.Kind == responder.KindService {
			names = append(names, n.Name.First())
		}
	}
	return names
}

func newMachine(t *testing.T) *machine {
	t.Helper()
	m := &machine{}
	m.state.Store(&state.Machine{Hostname: "laptop"})
	links := querier.New(config.Default().MDNS.Options())
	var tasks sync.WaitGroup
	m.Publisher = New(t.Context(), Options{
		Links: links, ServicesDir: t.TempDir(), AvahiDir: t.TempDir(), NamesPath: filepath.Join(t.TempDir(), "names.json"),
		Machine: m.get, Change: m.change, Go: tasks.Go,
	})
	t.Cleanup(func() {
		m.Close()
		tasks.Wait()
		links.Close()
	})
	m.enable(true)
	return m
}

var wiki = dnssd.Service{Instance: "Wiki", Type: wire.MustName("_http._tcp"), Port: 80}

func TestAServiceLastsAsLongAsItsClient(t *testing.T) {
	m := newMachine(t)
	ctx, leave := context.WithTimeout(t.Context(), lab.Patience)
	defer leave()
	var during []string
	err := m.Publish(ctx, 0, wiki, func(responder.Name) error {
		during = m.services()
		leave()
		return nil
	})
	if err != nil {
		t.Error(err)
	}
	dnstest.Lines(t, "while it stays", during, "Wiki")
	dnstest.ErrorContains(t, m.Publish(t.Context(), 0, wiki, func(responder.Name) error { return io.EOF }), "does not read")
	dnstest.Lines(t, "afterwards", m.services())
}

func TestTurningTheResponderOffEndsClientsAndFreesTheName(t *testing.T) {
	m := newMachine(t)
	lab.Eventually(t, "the resolver has the name", func() bool { return m.get().LinkName.Short() == "laptop.local" })
	dnstest.ErrorContains(t, m.Publish(t.Context(), 0, wiki, func(responder.Name) error {
		m.enable(false)
		return nil
	}), "has stopped")
	lab.Eventually(t, "the resolver has lost the name", func() bool { return m.get().LinkName.IsRoot() })
	dnstest.ErrorContains(t, m.Publish(t.Context(), 0, wiki, nil), "the responder is off")
}

func TestABadFileCostsOnlyItself(t *testing.T) {
	m := newMachine(t)
	for name, text := range map[string]string{"bad.service": "<", "good.service": lab.Service{Instance: "Laser", Type: "_ipp._tcp", Port: 631}.XML()} {
		if err := os.WriteFile(filepath.Join(m.opts.ServicesDir, name), []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	lab.Eventually(t, "the files are read", func() bool {
		status, _ := m.Status()
		return len(m.services()) == 1 && len(status.BadFiles) == 1 && len(status.Warnings) == 1
	})
}
