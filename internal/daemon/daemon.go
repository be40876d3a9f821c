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

	"dotlocal/internal/api"
	"dotlocal/internal/api/service"
	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/idlegc"
	"dotlocal/internal/config"
	"dotlocal/internal/config/lastgood"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link/publish"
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
	publisher *publish.Publisher
	// service is what the fronts ask.
	service  *service.Service
	features []feature
	// llmnr takes the names that the policy sends to LLMNR. Its feature sets it.
	llmnr lookup.Resolver

	// changing keeps changes in order. machine and plan are what is in force.
	changing sync.Mutex
	stopped  bool
	machine  atomic.Pointer[state.Machine]
	plan     atomic.Pointer[state.Plan]
	// links is nil if they cannot be followed.
	links *netlink.Watcher
	// warnings holds what was last logged about each source, so that it is said once.
	warnings map[string]string
	// unbound are the stub's addresses that could not be had.
	unbound []netip.AddrPort
	// fallback is set while the stored configuration stands in for the files.
	fallback *api.Fallback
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
	defer time.AfterFunc(startupTail, releaseStartupCode).Stop()
	<-ctx.Done()
	return nil
}

func newDaemon(ctx context.Context, opts Options) *daemon {
	d := &daemon{
		Options: opts, started: clock.Now(), inherited: activation.Files(true), ctx: ctx,
		collector: idlegc.Start(),
		multicast: querier.New(config.Default().MDNS.Options()),
		forwarder: upstream.New(slog.New(currentLog{})),
		warnings:  map[string]string{},
		hangUpC:   make(chan os.Signal, 1),
	}
	signal.Notify(d.hangUpC, syscall.SIGHUP)
	// No question arrives before the first change has published a real snapshot.
	d.resolver = resolve.New(
		resolve.Sources{Link: d.multicast, Gateways: netlink.Gateways, Unreachable: upstream.Unreachable, Now: clock.Now},
		&resolve.Snapshot{Policy: &policy.Config{}},
	)
	d.stub = stub.New(d.resolver, stub.Options{Inherited: d.inherited})
	d.nss = nss.NewServer(d.resolver)
	d.publisher = publish.New(ctx, publish.Options{
		Links: d.multicast, ServicesDir: servicesDir, AvahiDir: avahiDir, NamesPath: namesPath, Machine: d.Machine, Change: d.Change, Go: d.tasks.Go,
	})
	d.service = service.New(d, service.Parts{
		Resolver: d.resolver, Links: d.multicast, Forwarder: d.forwarder, Publisher: d.publisher, Stub: d.stub, NSS: d.nss,
	})
	d.features = []feature{
		&avahiSocket{daemon: d}, newCAWatch(d), newAnchorWatch(d), &discovery{daemon: d}, newLLMNRFeature(d),
		&metricsEndpoint{d: d}, &proxyFeature{d: d}, responderFeature{d.publisher}, &avahiBus{d: d}, &tunnelRoutes{d: d},
		&linkStore{d: d}, &proxyStub{d: d}, &resolvedBus{d: d},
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
	d.warnOfFeatures(d.applyFeatures(machine))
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
	for _, f := range d.features {
		draining.Go(f.close)
	}
	draining.Wait()
	stopTasks()
	d.tasks.Wait()
	d.forwarder.Close()
	d.multicast.Close()
	d.collector.Stop()
}
