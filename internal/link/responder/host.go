package responder

import (
	"slices"
	"time"

	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
)

// HostChange is a step of the host's name. One that is running stays so while it is
// probed again, as on a new link, unless it is lost.
type HostChange struct {
	Name  wire.Name
	State dnssd.HostState
}

func (m *Machine) reportHost(name wire.Name, state dnssd.HostState) {
	m.host = HostChange{name, state}
	m.out.Host = append(m.out.Host, m.host)
}

func (m *Machine) updateHostState() {
	name := m.hostName()
	if name.IsRoot() {
		m.host = HostChange{}
		return
	}
	if name != m.host.Name {
		m.reportHost(name, dnssd.HostRegistering)
	}
	if m.host.State == dnssd.HostRegistering && !slices.ContainsFunc(m.links, m.probesHost) {
		m.reportHost(name, dnssd.HostRunning)
	}
}

func (m *Machine) probesHost(l *linkState) bool { return l.linkClaims[m.claims[0]].probing() }

// retryHost asks again for the wanted name, if a conflict had changed it.
func (m *Machine) retryHost(now time.Time) {
	m.now = now
	if !m.hostName().IsRoot() {
		m.claims[0].number = 1
		m.rebuild()
	}
}
