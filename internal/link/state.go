package link

// State is how far a claim to a name has come.
type State string

// The states.
const (
	StateNoLink      State = "no_link"
	StateProbing     State = "probing"
	StateEstablished State = "established"
	// StateTaken: another machine has the name.
	StateTaken State = "taken"
	// StateYielded: another responder on this machine answers for the name.
	StateYielded State = "yielded"
)
