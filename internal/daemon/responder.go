package daemon

import (
	"dotlocal/internal/link/publish"
	"dotlocal/internal/state"
)

const (
	servicesDir = "/etc/dotlocal/services"
	avahiDir    = "/etc/avahi"
	namesPath   = stateDir + "/names.json"
)

// responderFeature is behind responder.enabled.
type responderFeature struct{ publisher *publish.Publisher }

func (r responderFeature) apply(machine *state.Machine) error {
	r.publisher.Apply(machine)
	return nil
}

func (r responderFeature) close() { r.publisher.Close() }
