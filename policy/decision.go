package policy

// Route is where a question goes.
type Route string

// The routes.
const (
	Here      Route = "here"       // answered from this machine's own names
	NoSuch    Route = "nxdomain"   // NXDOMAIN at once
	Empty     Route = "empty"      // an empty answer at once
	Link      Route = "link"       // multicast DNS
	LinkOff   Route = "link-off"   // a name of the link while multicast DNS is off: a miss at once
	LinkCache Route = "link-cache" // what the link has already said; nothing is sent
	Upstream  Route = "upstream"
	Search    Route = "search" // each of Config.Candidates in order
	LLMNR     Route = "llmnr"
)

// Fallback is a second route.
type Fallback struct {
	// Route is empty when there is none.
	Route Route
	// OnlyIfUnreachable takes it when no upstream can be reached. Otherwise it is
	// taken whenever the first route does not find the name.
	OnlyIfUnreachable bool
	// Setting is the configuration key that brought it about, if one did.
	Setting string
}

// Decision is a route and the reason for it.
type Decision struct {
	// Rule is the number of the rule in docs/policy.md.
	Rule   int
	Route  Route
	Reason string
	// Name is the name to look up. It differs from the one asked under rule 5.
	Name     Name
	Fallback Fallback
	// Domain is the one in Config.Domains or Config.Networks that matched, or nil.
	Domain *Domain
	// Origin is the file, perhaps with a line, that decided; Setting is the
	// configuration key that did. Both may be empty.
	Origin, Setting string
	// Exists marks a name that this machine knows to exist, whatever upstream says.
	Exists bool
	// OwnName marks one of Config.HostNames. If the routes find no address of
	// either family, it is answered here.
	OwnName bool
	// FailFast says not to wait for servers that have stopped replying. Programs
	// look up the machine's name at their start, with each search domain.
	FailFast bool
	// RetryOf, unless it is the root, is a .local name of which this looks like
	// libc's retry with a search domain. If that name has just failed, this one
	// gets NXDOMAIN.
	RetryOf Name
}
