package upstream

import (
	"slices"

	"dotlocal/internal/base/lists"
	"dotlocal/internal/dns/anchors"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/upstream/dnssec"
)

// ValidationMode says whether a group's answers are validated.
type ValidationMode uint8

// The modes.
const (
	NoValidation ValidationMode = iota
	Validate
	// AllowDowngrade does without for a server that strips signatures.
	AllowDowngrade
)

// Trust says which names are validated, and from what.
type Trust struct {
	Anchors anchors.Set
	// Insecure domains are not validated, nor are the link's and other local zones.
	Insecure []wire.Name
	// Private domains are not validated if the public tree proves them absent.
	Private []wire.Name
	// Own are this machine's names, whose addresses are not validated.
	Own []wire.Name
}

func (t *Trust) equal(other *Trust) bool {
	return t.Anchors.Equal(other.Anchors) && slices.Equal(t.Insecure, other.Insecure) &&
		slices.Equal(t.Private, other.Private) && slices.Equal(t.Own, other.Own)
}

// validation is the Forwarder's state for it, guarded by its mutex.
type validation struct {
	// trust is nil while no group validates.
	trust    *trust
	verdicts Verdicts
}

// trust is a Trust in force. It is replaced, never changed, so that a verdict
// reached under an old one can be told.
type trust struct {
	Trust
	// lenient is for a clock that is behind.
	strict, lenient *dnssec.Validator
	clock           *clockCheck
	exemptions      *exemptions
}

// newTrust adds insecure to t's own list.
func newTrust(t Trust, insecure []wire.Name, clock *clockCheck) *trust {
	return &trust{t, dnssec.New(t.Anchors), dnssec.New(t.Anchors), clock, newExemptions(&t, insecure)}
}

// configureValidation ends the answers that were judged by other rules.
func (f *Forwarder) configureValidation(opts *Options, handles []*Group) {
	v, places := &f.validation, opts.Route
	if !slices.ContainsFunc(f.groups, func(g *Group) bool { return g.purpose == validated }) {
		v.trust = nil
		return
	}
	route := func(name wire.Name) []*Group {
		return lists.Map(places(name), func(place int) *Group { return handles[place] })
	}
	for _, g := range f.groups {
		g.route = route
	}
	if v.trust == nil || !v.trust.equal(&opts.Trust) {
		f.setTrust(newTrust(opts.Trust, nil, &clockCheck{f: f}))
		f.cache.removeIf(func(e *entry) bool { return e.key.purpose != forwarded })
	}
	f.shareTrust()
}

func (f *Forwarder) setTrust(t *trust) {
	f.validation.trust = t
	for _, g := range f.groups {
		g.trust = nil
	}
}

// shareTrust gives the validating groups one store of keys, but for those with
// exemptions of their own.
func (f *Forwarder) shareTrust() {
	shared := f.validation.trust
	for _, g := range f.groups {
		switch {
		case g.purpose != validated || g.trust != nil:
		case len(g.spec.Insecure) == 0:
			g.trust = shared
		default:
			g.trust = newTrust(shared.Trust, g.spec.Insecure, shared.clock)
		}
	}
}

func (f *Forwarder) forgetKeys() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if t := f.validation.trust; t != nil {
		f.setTrust(newTrust(t.Trust, nil, t.clock))
		f.shareTrust()
		f.forgetEvidence()
	}
}

// forgetEvidence drops the replies to key fetches, which nothing vouches for.
func (f *Forwarder) forgetEvidence() {
	if f.validation.trust != nil {
		f.cache.removeIf(func(e *entry) bool { return e.key.purpose == evidence })
	}
}
