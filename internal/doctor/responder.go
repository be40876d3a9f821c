package doctor

import (
	"context"
	"fmt"
	"slices"

	"dotlocal/internal/control"
	"dotlocal/internal/responder"
)

func (e *exam) checkResponder(_ context.Context, f *findings) {
	if e.Status == nil {
		return
	}
	r, on := control.ResponderSection.Get(e.Status)
	if !on {
		return
	}
	for _, n := range slices.Concat([]responder.Name{r.Host}, r.Hosts, r.Services) {
		if n.State == responder.StateTaken {
			f.add(Warning, "name_conflict", fmt.Sprintf("Another device has the name %s, so this machine does not publish it.", n.Wanted.Short()),
				"Give one of the two another name.")
		} else if !n.Name.Equal(n.Wanted) {
			f.add(Warning, "name_conflict", fmt.Sprintf("Another device had the name %s, so this machine answers as %s.", n.Wanted.Short(), n.Name.Short()),
				"Give one of the two another name: for this machine, hostname under [responder].")
		}
	}
	if r.Other != "" {
		f.add(Note, "other_responder", "Another multicast DNS program runs on this machine: "+r.Other+".",
			"Two responders can disagree. Unless both are needed, stop it or set enabled = false under [responder].")
	}
}
