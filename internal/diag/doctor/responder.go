package doctor

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"dotlocal/internal/api"
)

// namesPath is where the responder remembers its renames.
const namesPath = "/var/lib/dotlocal/names.json"

func (e *exam) checkResponder(_ context.Context, f *findings) {
	if e.Status == nil {
		return
	}
	r, on := api.ResponderSection.Get(e.Status)
	if !on {
		return
	}
	for _, n := range slices.Concat([]api.PublishedName{r.Host}, r.Hosts, r.Services) {
		rename := "Choose another name in the configuration" + e.thenReload()
		switch n.Kind {
		case api.KindHost:
			rename = "To keep the new name, " + e.set("responder.hostname", strconv.Quote(n.Name.First()))
		case api.KindService:
			rename = "Choose another name for the service, in " + n.Origin + "."
		}
		if n.State == api.StateTaken {
			f.add(Warning, "name_conflict", fmt.Sprintf("Another device has the name %s, so this machine does not publish it.", n.Wanted.Short()),
				rename, "Or rename the other device, then "+restart())
		} else if !n.Name.Equal(n.Wanted) {
			f.add(Warning, "name_conflict", fmt.Sprintf("Another device had the name %s, so this machine answers as %s.", n.Wanted.Short(), n.Name.Short()),
				rename, "Or rename the other device, delete "+namesPath+", then "+restart())
		}
	}
	if r.Other != "" {
		stop := "stop that program."
		if strings.Contains(r.Other, "avahi-daemon") && hasUnit() {
			stop = "take its place: " + installCommand() + " --replace-avahi"
		}
		f.add(Note, "other_responder", "Another multicast DNS program runs on this machine: "+r.Other+".",
			"Two responders can disagree. Unless both are needed, "+stop, "Or "+e.set("responder.enabled", "false"))
	}
}
