package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"

	"dotlocal/internal/host/resolvfile"
	"dotlocal/internal/state"
)

// linkStore is the feature that keeps the links' settings for the next start.
type linkStore struct {
	d *daemon
	// stored is what the file holds, if that is known.
	stored map[int]state.Assigned
	known  bool
}

func (l *linkStore) apply(machine *state.Machine) error {
	l.d.warn("link settings", "problem in a link's DNS settings", machine.LinkProblems)
	unread := machine.Config.Bus.Resolved && machine.Assigned == nil
	if unread || l.known && reflect.DeepEqual(l.stored, machine.Assigned) {
		return nil
	}
	err := state.StoreAssigned(resolvfile.LinksFile, machine.Assigned)
	l.stored, l.known = machine.Assigned, err == nil
	if !machine.Config.Bus.Resolved {
		l.known, err = true, nil // there was only a leftover to remove
	}
	if err != nil {
		// The name of a temporary file would make each failure a new one.
		err = fmt.Errorf("cannot write %s: %w", resolvfile.LinksFile, cmp.Or(errors.Unwrap(err), err))
	}
	l.d.warn("link store", "the links' settings will not outlive a restart", err)
	return nil
}

func (*linkStore) close() {}
