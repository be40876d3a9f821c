package daemon

import (
	"net"
	"net/netip"

	"dotlocal/internal/api/service"
	"dotlocal/internal/front/metrics"
	"dotlocal/internal/state"
)

// metricsEndpoint is the feature behind metrics.listen.
type metricsEndpoint struct {
	d      *daemon
	wanted netip.AddrPort
	// listener is nil while the endpoint is off, or cannot be bound.
	listener net.Listener
}

func (m *metricsEndpoint) apply(machine *state.Machine) error {
	if addr := machine.Config.Metrics.Listen; addr != m.wanted {
		m.close()
		m.wanted = addr
	}
	if !m.wanted.IsValid() || m.listener != nil {
		return nil
	}
	if err := m.listen(); err != nil {
		return machine.Config.Errorf("metrics.listen", "%w", err)
	}
	return nil
}

func (m *metricsEndpoint) listen() error {
	ln, err := metrics.Listen(m.d.ctx, m.wanted)
	if err != nil {
		return err
	}
	m.listener = ln
	// A scrape waits for the change under way, so apply must not wait for one.
	m.d.tasks.Go(func() {
		metrics.Serve(m.d.ctx, ln, func() (string, error) {
			status, err := m.d.service.Status(m.d.ctx)
			return metrics.Page(&status), err
		})
	})
	return nil
}

func (m *metricsEndpoint) close() {
	if m.listener != nil {
		_ = m.listener.Close()
		m.listener = nil
	}
}

func (m *metricsEndpoint) report(r *service.Runtime) {
	if m.listener != nil {
		r.Metrics = m.wanted
	}
}
