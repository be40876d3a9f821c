package api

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
	// Clients counts the connections that have called and not left.
	Clients int `json:"clients"`
	// Objects counts the browsers, resolvers and entry groups of Avahi's clients.
	Objects int `json:"objects"`
}
