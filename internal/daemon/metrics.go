package daemon

import (
	"net"
	"net/netip"

	"dotlocal/internal/control"
	"dotlocal/internal/metrics"
	"dotlocal/internal/system"
)

// metricsEndpoint is the part behind metrics.listen.
type metricsEndpoint struct {
	d       *daemon
	applied bool
	wanted  netip.AddrPort
	// listener is nil while the endpoint is off, or cannot be bound.
	listener net.Listener
}

// apply fails a reload that names a port which cannot be had. At the start that is
// only a warning: names must resolve with or without their metrics.
func (m *metricsEndpoint) apply(state *system.State) (err error) {
	addr := state.Config.Metrics.Listen
	changed := m.applied && addr != m.wanted
	if m.applied, m.wanted = true, addr; changed {
		m.close()
	}
	if addr.IsValid() && m.listener == nil {
		if err = m.listen(); err != nil {
			err = state.Config.Errorf("metrics.listen", "%w", err)
		}
	}
	if changed && err != nil {
		return err
	}
	m.d.complain("metrics", "cannot serve metrics", err)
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
			status, err := m.d.status(m.d.ctx, control.None{})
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

func (m *metricsEndpoint) status(s *control.StatusReply) {
	if m.listener != nil {
		control.MetricsSection.Set(s, control.MetricsStatus{Listening: m.wanted})
	}
}
