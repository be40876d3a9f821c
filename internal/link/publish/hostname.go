package publish

import (
	"log/slog"
	"sync"

	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/state"
)

// hostName is this machine's name as clients see it, whether or not the responder is on.
type hostName struct {
	mu       sync.Mutex
	name     wire.Name
	state    dnssd.HostState
	watchers map[*func(dnssd.HostState)]bool
}

// set reports only real changes, since some clients publish anew at each HostRunning.
// They learn of a new name by HostRegistering.
func (h *hostName) set(name wire.Name, state dnssd.HostState) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if name != h.name {
		h.name = name
		h.enterLocked(dnssd.HostRegistering)
	}
	h.enterLocked(state)
}

func (h *hostName) enterLocked(state dnssd.HostState) {
	if state == h.state {
		return
	}
	h.state = state
	for changed := range h.watchers {
		(*changed)(state)
	}
}

func inLocal(label string) wire.Name {
	name, _ := wire.Local.Child(label) // every label here has been checked
	return name
}

func configuredLabel(machine *state.Machine) string {
	return machine.Config.Responder.Label(machine.Hostname)
}

// labelLocked forgets a client's choice once the configured label has changed.
func (p *Publisher) labelLocked() string {
	label := configuredLabel(p.machine)
	if label != p.replaced {
		p.chosen, p.replaced = "", label
	}
	if p.chosen != "" {
		return p.chosen
	}
	return label
}

// HostName returns the name that the responder holds or tries, or would ask for.
func (p *Publisher) HostName() (wire.Name, dnssd.HostState) {
	h := &p.host
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.name.IsRoot() { // before the first Apply
		return inLocal(configuredLabel(p.opts.Machine())), dnssd.HostRegistering
	}
	return h.name, h.state
}

// WatchHostName reports each change of state. changed must neither block nor call the
// Publisher.
func (p *Publisher) WatchHostName(changed func(dnssd.HostState)) (stop func()) {
	h := &p.host
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.watchers == nil {
		h.watchers = map[*func(dnssd.HostState)]bool{}
	}
	h.watchers[&changed] = true
	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		delete(h.watchers, &changed)
	}
}

// SetHostName asks for another label, until the daemon stops or the configured one changes.
func (p *Publisher) SetHostName(label string) error {
	if err := dnssd.CheckLabel(label); err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if name, _ := p.HostName(); name.Equal(inLocal(label)) {
		return dnssd.ErrSameName
	}
	if p.machine == nil {
		return dnssd.ErrNotPermitted // the daemon is starting or stopping
	}
	slog.Info("a client has set the host name", "name", inLocal(label).Short())
	p.chosen = label
	if p.run != nil && p.run.names.Host == label {
		p.run.driver.RetryHost()
	}
	p.applyLocked()
	return nil
}
