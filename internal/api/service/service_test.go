package service

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"dotlocal/internal/api"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/host/hosts"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link/browse"
	"dotlocal/internal/link/publish"
	"dotlocal/internal/link/querier"
	"dotlocal/internal/resolve"
	"dotlocal/internal/state"
	"dotlocal/internal/upstream"
	"dotlocal/nss"
	"dotlocal/resolvconf"
	"dotlocal/stub"
)

// fakeDaemon holds a state, and gives it to no part: nothing opens a socket.
type fakeDaemon struct {
	machine   *state.Machine
	plan      state.Plan
	reloadErr error
}

func (*fakeDaemon) SyncLinks() {}

func (d *fakeDaemon) Machine() *state.Machine          { return d.machine }
func (d *fakeDaemon) Plan() *state.Plan                { return &d.plan }
func (d *fakeDaemon) Change(edit func(*state.Machine)) { edit(d.machine) }
func (d *fakeDaemon) Reload() error                    { return d.reloadErr }

func (d *fakeDaemon) Inspect(read func(*Runtime)) error {
	read(&Runtime{})
	return nil
}

func newService(t *testing.T) (*Service, *fakeDaemon) {
	t.Helper()
	machine := &state.Machine{
		Config: config.Default(), DNS: &resolvconf.Snapshot{}, Hostname: "laptop",
		Hosts:      dnstest.Must(hosts.Parse(hosts.Path, "192.0.2.9 nas.example\n")),
		Interfaces: []netlink.Interface{{Index: 1, Name: "lo", Loopback: true}, {Index: 2, Name: "eth0"}},
	}
	d := &fakeDaemon{machine: machine, plan: machine.Plan()}
	links, forwarder := querier.New(machine.Config.MDNS.Options()), upstream.New(slog.New(slog.DiscardHandler))
	t.Cleanup(links.Close)
	t.Cleanup(forwarder.Close)
	resolver := resolve.New(
		resolve.Sources{Link: links, Unreachable: upstream.Unreachable, Now: time.Now},
		&resolve.Snapshot{Policy: &d.plan.Policy, Hosts: machine.Hosts, Default: silentServer{}},
	)
	return New(d, Parts{
		Resolver: resolver, Links: links, Forwarder: forwarder, Stub: stub.New(resolver, stub.Options{}), NSS: nss.NewServer(resolver),
		Publisher: publish.New(t.Context(), publish.Options{Machine: d.Machine}),
	}), d
}

func TestQueryTellsItsOutcomesApart(t *testing.T) {
	s, _ := newService(t)
	ask := func(name string, kind wire.Type) string {
		r, err := s.Query(t.Context(), api.QueryArgs{Name: wire.MustName(name), Type: kind})
		if err != nil {
			return err.Error()
		}
		return fmt.Sprintf("%s %t %d %s", r.Rcode, r.Found, len(r.Answers), r.Source)
	}
	dnstest.Lines(t, "replies", []string{ask("nas.example", 0), ask("nas.example", wire.TypeAAAA), ask("gone.example", 0), ask("nas.example", wire.TypeOPT)},
		"NOERROR true 1 local", "NOERROR false 0 local", "NXDOMAIN false 0 upstream", "OPT is not a type that can be looked up")
}

func TestEachCallerBrowsesWithinItsOwnQuota(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _ := newService(t)
		refused := func(ctx context.Context, uid uint32, sessions int) int32 {
			var count atomic.Int32
			for range sessions {
				go func() {
					if errors.Is(s.Browse(api.WithCaller(ctx, uid), api.BrowseArgs{}, func(api.BrowseUpdate) error { return nil }), browse.ErrLimit) {
						count.Add(1)
					}
				}()
			}
			synctest.Wait()
			return count.Load()
		}
		ctx, cancel := context.WithCancel(t.Context())
		if greedy, other := refused(ctx, 1000, 100), refused(ctx, 1001, 1); greedy == 0 || greedy == 100 || other != 0 {
			t.Errorf("%d of 100 were refused, and %d of another user's", greedy, other)
		}
		cancel()
		synctest.Wait()
		dnstest.Equal(t, "refused after leaving", refused(t.Context(), 1000, 10), 0)
	})
}

func TestASlowMonitorLosesLookupsAndIsTold(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _ := newService(t)
		const lost = 7
		var seen, dropped uint64
		goOnC := make(chan struct{})
		go func() {
			_ = s.Monitor(t.Context(), api.NameArgs{Name: wire.MustName("example")}, func(r api.MonitorReply) error {
				<-goOnC
				seen, dropped = seen+uint64(len(r.Lookups)), dropped+r.Dropped
				return nil
			})
		}()
		synctest.Wait()
		for range monitorQueue + lost {
			_, _ = s.Query(t.Context(), api.QueryArgs{Name: wire.MustName("nas.example")})
			_, _ = s.Query(t.Context(), api.QueryArgs{Name: wire.MustName("localhost")})
		}
		close(goOnC)
		synctest.Wait()
		dnstest.Equal(t, "seen and dropped", []uint64{seen, dropped}, []uint64{monitorQueue, lost})
	})
}

func TestAMonitorKeepsLittleOfALargeAnswer(t *testing.T) {
	for data, want := range map[string]int{"x": monitorRecords, strings.Repeat("x", 250): 7} {
		var answer lookup.Answer
		for range 100 {
			answer.Answers = append(answer.Answers, dnstest.Records("a.example. TXT "+data)...)
		}
		l := newQueuedLookup(resolve.Event{Answer: answer}).describe()
		dnstest.Equal(t, "kept and counted", []int{len(l.Answers), l.AnswerCount}, []int{want, 100})
	}
}

func TestRefusalsNameTheirCause(t *testing.T) {
	s, d := newService(t)
	_, err := s.SwitchLinks(t.Context(), api.SwitchArgs{Link: "eht0"})
	dnstest.ErrorContains(t, err, `no link "eht0"`, "eth0, lo")
	_, err = s.SwitchLinks(t.Context(), api.SwitchArgs{Link: "lo", On: true})
	dnstest.ErrorContains(t, err, "loopback")
	dnstest.Equal(t, "switches", len(d.machine.Switches), 0)

	d.reloadErr = io.EOF
	_, err = s.Reload(t.Context())
	dnstest.ErrorContains(t, err, "EOF\nthe old configuration stays in force")
	err = s.Publish(t.Context(), api.PublishArgs{Instance: "Wiki", Type: wire.MustName("_http._tcp"), Port: 80}, nil)
	dnstest.ErrorContains(t, err, "the responder is off", config.DefaultPath)
}

func TestDryTraceKnowsOnlyWhatTheFilesSay(t *testing.T) {
	_, d := newService(t)
	trace := func(name string, module api.Module) string {
		r := dnstest.Must(DryTrace(d.machine)(t.Context(), api.TraceArgs{QueryArgs: api.QueryArgs{Name: wire.MustName(name)}, Module: module}))
		return fmt.Sprintf("%s %d %s", r.Outcome, len(r.Steps), r.Detail)
	}
	dnstest.Lines(t, "traces", []string{trace("nas.example", ""), trace("printer.local", ""), trace("x.invalid", ""), trace("a.b.local", api.MinimalModule)},
		"found 1 ", "unknown 1 ", "not_found 1 ", "declined 0 it takes only names of the form HOST.local")
}
