package daemon

import (
	"fmt"

	"dotlocal/internal/api/service"
	"dotlocal/internal/config"
	"dotlocal/internal/state"
)

// feature is something that the configuration can turn on, such as the responder.
type feature interface {
	// apply brings the feature in line with machine, after the core. It is called for
	// every change of any kind, one call at a time, and must not call Change. It
	// returns its fault for as long as that lasts. A new fault fails a reload, and
	// apply is then called with the old configuration; any other is a warning.
	apply(machine *state.Machine) error
	// close is called while the querier and the forwarder still work.
	close()
}

// rootPreparer is a feature that needs something which only root can get. It must
// read no packet there. What fails is for apply to report.
type rootPreparer interface {
	prepareAsRoot(*config.Config)
}

// reporter is a feature that has a section in the status. report is called while no
// change is under way, so never during apply. A feature that is off adds nothing.
type reporter interface {
	report(*service.Runtime)
}

// applyFeatures returns the fault of each feature, or nil in its place.
func (d *daemon) applyFeatures(machine *state.Machine) []error {
	faults := make([]error, len(d.features))
	for i, f := range d.features {
		faults[i] = f.apply(machine)
	}
	d.warn("publish", "cannot update the generated resolv.conf", machine.PublishDNS(d.plan.Load()))
	return faults
}

func (d *daemon) warnOfFeatures(faults []error) {
	for i, err := range faults {
		d.warn(featureTopic(i), "a feature is out of order; the others go on", err)
	}
}

// featureTopic is never shown, but the status orders its warnings by topic.
func featureTopic(index int) string { return fmt.Sprint("part ", index) }
