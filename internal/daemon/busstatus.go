package daemon

import (
	"dotlocal/internal/api"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/bus"
)

// busStatus describes a name on the bus, whose clients hold that many objects.
func busStatus(name string, state bus.State, objects int) *api.BusStatus {
	status := &api.BusStatus{Name: name, State: api.BusConnecting, OwnerPID: state.OwnerPID, Clients: state.Clients, Objects: objects, Refused: state.Refused}
	switch state.Phase {
	case bus.Owned:
		status.State = api.BusOwned
	case bus.NoBus:
		status.State = api.BusAbsent
	case bus.Denied:
		status.State = api.BusDenied
	case bus.Taken:
		status.State = api.BusTaken
	case bus.Connecting:
	}
	if state.Err != nil {
		status.Error = wire.Printable(state.Err.Error())
	}
	return status
}
