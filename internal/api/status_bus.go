package api

import (
	"fmt"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// Each of these is there while its key under [bus] is on.
const (
	AvahiBusSection    Section[BusStatus] = "avahi_bus"
	ResolvedBusSection Section[BusStatus] = "resolved_bus"
)

// BusState says whether the daemon has a name on the system bus, or why not.
type BusState string

// The states.
const (
	BusOwned      BusState = "owned"
	BusConnecting BusState = "connecting"
	// BusAbsent: nothing listens on the bus's socket, or the connection broke.
	BusAbsent BusState = "no_bus"
	// BusDenied: the bus's policy forbids the connection or the name.
	BusDenied BusState = "denied"
	// BusTaken: another program has the name, which passes on when that one stops.
	BusTaken BusState = "taken"
)

// BusStatus describes one name on the system bus.
type BusStatus struct {
	Name  string   `json:"name"`
	State BusState `json:"state"`
	// Error is the cause of BusAbsent or BusDenied.
	Error string `json:"error,omitempty"`
	// OwnerPID is the process that has a name which is BusTaken, if the bus has told.
	OwnerPID int `json:"owner_pid,omitempty"`
	// Clients counts the connections that have called and not left.
	Clients int `json:"clients"`
	// Objects counts the browsers, resolvers and entry groups of Avahi's clients.
	Objects int `json:"objects"`
	// Refused counts, since the daemon last connected, the calls past a limit and the
	// clients dropped for not reading.
	Refused uint64 `json:"refused"`
}

// Obstacle says why the name is not owned, as a clause.
func (s BusStatus) Obstacle() string {
	switch {
	case s.State == BusAbsent:
		return "there is no system bus (" + s.Error + ")"
	case s.State == BusDenied:
		return "the bus's policy forbids it (" + s.Error + ")"
	case s.State == BusTaken && s.OwnerPID != 0:
		return fmt.Sprintf("process %d has the name", s.OwnerPID)
	case s.State == BusTaken:
		return "another program has the name"
	}
	return "the system bus has not answered yet"
}

// LinkSettingsSection is there under bus.resolved.
const LinkSettingsSection Section[LinkSettingsStatus] = "link_settings"

// LinkSettingsStatus has the links for which anything is set.
type LinkSettingsStatus struct {
	Links []LinkSetting `json:"links"`
}

// LinkSetting is what is in effect for one link.
type LinkSetting struct {
	Name    string          `json:"name"`
	Index   int             `json:"index"`
	Servers []lookup.Server `json:"servers"`
	Domains []LinkDomain    `json:"domains"`
	// DefaultRoute says that the servers also get the names which no domain claims.
	DefaultRoute bool `json:"default_route"`
	// The modes are in systemd-resolved's words, such as "yes" and "resolve".
	MDNS   string `json:"mdns"`
	LLMNR  string `json:"llmnr"`
	TLS    string `json:"tls"`
	DNSSEC string `json:"dnssec"`
	// SetBy names the caller, as in "NetworkManager (pid 12, uid 0)".
	SetBy string `json:"set_by"`
	// Unused says why the servers are not asked.
	Unused string `json:"unused,omitempty"`
}

// LinkDomain is routed to a link's servers, and searched unless RouteOnly.
type LinkDomain struct {
	Name      wire.Name `json:"name"`
	RouteOnly bool      `json:"route_only"`
}

func (d LinkDomain) String() string {
	if d.RouteOnly {
		return "~" + d.Name.Short()
	}
	return d.Name.Short()
}
