// Package daemon wires the parts together and keeps them in step with the machine.
package daemon

import (
	"context"
	"log/slog"
	"net/netip"
	"os"
	"os/signal"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/activation"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/idlegc"
	"dotlocal/internal/config"
	"dotlocal/internal/config/lastgood"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/front/control"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link/browse"
	"dotlocal/internal/link/querier"
	"dotlocal/internal/resolve"
	"dotlocal/internal/state"
	"dotlocal/internal/upstream"
	"dotlocal/nss"
	"dotlocal/policy"
	"dotlocal/stub"
)

// drainTimeout lets the queries in flight at a stop be answered.
const drainTimeout = 3 * time.Second

// Options say how the daemon was started.
type Options struct {
	// ConfigPath is "" for the default.
	ConfigPath string
	Version    string
}

// part is a feature that the configuration can turn on, such as the responder.
type part interface {
	// apply brings the part in line with state, after the core. It is called for
	// every change of any kind, one call at a time, and must not call change. It
	// returns its fault for as long as that lasts. A new fault fails a reload, and
	// apply is then called with the old configuration; any other is a warning.
	apply(machine *state.Machine) error
	// close is called while the querier and the forwarder still work.
	close()
}

type daemon struct {
	Options
	started time.Time
	// inherited are the sockets from socket activation.
	inherited []*os.File
	// ctx ends the goroutines in tasks.
	ctx       context.Context
	tasks     sync.WaitGroup
	collector *idlegc.Governor
	hangUpC   chan os.Signal

	multicast *querier.Service
	forwarder *upstream.Forwarder
	resolver  *resolve.Resolver
	stub      *stub.Server
	nss       *nss.Server
	control   *control.Server
	parts     []part
	// llmnr takes the names that the policy sends to LLMNR. Its part sets it.
	llmnr lookup.Resolver

	// changing keeps changes in order. state and plan are what is in force.
	changing sync.Mutex
	stopped  bool
	machine  atomic.Pointer[state.Machine]
	plan     atomic.Pointer[state.Plan]
	// complaints holds what was last logged about each source, so that it is said once.
	complaints map[string]string
	// unbound are the stub's addresses that could not be had.
	unbound []netip.AddrPort
	// fallback is set while the stored configuration stands in for the files.
	fallback *control.Fallback
	// stored is the configuration that is known to be on disk.
	stored lastgood.Config
}

// Run serves until ctx ends.
func Run(ctx context.Context, opts Options) error {
	tuneRuntime()
	configureLog(config.Default().Log)
	// Tasks outlive ctx by the time that it takes to drain the stub.
	tasksCtx, stopTasks := context.WithCancel(context.WithoutCancel(ctx))
	d := newDaemon(tasksCtx, opts)
	defer d.stop(stopTasks)
	if err := d.start(); err != nil {
		return err
	}
	slog.Info("ready", "version", opts.Version, "listen", d.stub.Stats().Listening, "links", len(d.multicast.Links()), "uid", os.Geteuid())
	d.notifyReady()
	<-ctx.Done()
	return nil
}

func newDaemon(ctx context.Context, opts Options) *daemon {
	d := &daemon{
		Options: opts, started: clock.Now(), inherited: activation.Files(true), ctx: ctx,
		collector:  idlegc.Start(),
		multicast:  querier.New(config.Default().MDNS.Options()),
		forwarder:  upstream.New(slog.New(currentLog{})),
		control:    control.NewServer(),
		complaints: map[string]string{},
		hangUpC:    make(chan os.Signal, 1),
	}
	signal.Notify(d.hangUpC, syscall.SIGHUP)
	// No question arrives before the first change has published a real snapshot.
	d.resolver = resolve.New(
		resolve.Sources{Link: d.multicast, Gateways: netlink.Gateways, Unreachable: upstream.Unreachable, Now: clock.Now},
		&resolve.Snapshot{Policy: &policy.Config{}},
	)
	d.stub = stub.New(d.resolver, stub.Options{Inherited: d.inherited})
	d.nss = nss.NewServer(d.resolver)
	control.Query.Handle(d.control, d.query)
	control.Browse.HandleStream(d.control, (&browser{daemon: d, budget: browse.NewBudget()}).browse)
	d.parts = []part{
		&avahiSocket{daemon: d}, &caWatch{d: d}, &discovery{daemon: d}, newCommands(d), newLLMNRPart(d),
		&metricsEndpoint{d: d}, &proxyPart{d: d}, newResponderPart(d), &tunnelRoutes{d: d},
	}
	return d
}

// start gives up root before it reads a packet, or a file that the daemon's user
// can have written.
func (d *daemon) start() error {
	d.changing.Lock()
	defer d.changing.Unlock()
	machine := &state.Machine{}
	fault := machine.ReadConfig(d.ConfigPath)
	if fault == nil {
		configureLog(machine.Config.Log)
		// Root can name the program that has the port.
		fault = d.checkListeners(machine.Config)
	}
	if fault != nil {
		machine.Config = nil
	}
	if err := d.leaveRoot(machine.Config); err != nil {
		return err
	}
	if fault != nil {
		if err := d.fallBack(machine, fault); err != nil {
			return err
		}
	}
	serve, err := d.listenUnix(machine.Config)
	if err != nil {
		return err
	}
	follow := d.watch(machine)
	d.readFiles(machine)
	d.applyCore(machine)
	// Only now can the stub be asked.
	d.unbound = config.AddrPorts(machine.Config.Stub.Listen)
	if err := d.applyListeners(machine.Config); err != nil {
		return err
	}
	d.complainOfParts(d.applyParts(machine))
	d.storeConfig()
	for _, task := range slices.Concat(follow, serve) {
		d.tasks.Go(task)
	}
	return nil
}

func (d *daemon) stop(stopTasks func()) {
	notifyStopping()
	d.changing.Lock()
	d.stopped = true
	d.changing.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	var draining sync.WaitGroup
	draining.Go(func() { d.stub.Shutdown(ctx) })
	for _, p := range d.parts {
		draining.Go(p.close)
	}
	draining.Wait()
	stopTasks()
	d.tasks.Wait()
	d.forwarder.Close()
	d.multicast.Close()
	d.collector.Stop()
}
