package control

import (
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/link/browse"
)

// Browse reports services as they come and go, until the client hangs up.
var Browse = Command[BrowseArgs, browse.Update]{Name: "browse"}

// BrowseArgs say what to follow.
type BrowseArgs struct {
	dnssd.Selector
	// Watch says that the client will stay, so that DNS Push is worth seeking.
	Watch bool `json:"watch,omitempty"`
}
