package api

import (
	"slices"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

// Module is a kind of NSS module.
type Module string

// The kinds. The empty value stands for the stub, which takes every question.
const (
	FullModule    Module = "full"
	MinimalModule Module = "minimal"
)

// TraceArgs is a question, and who puts it.
type TraceArgs struct {
	QueryArgs
	Module Module `json:"module,omitempty"`
	// NoScope stands for a call to the module that cannot return a scope.
	NoScope bool `json:"no_scope,omitempty"`
}

// Outcome is how a lookup, or a part of one, ended.
type Outcome string

// The outcomes.
const (
	Found    Outcome = "found"
	NoData   Outcome = "no_data"
	NotFound Outcome = "not_found"
	Failed   Outcome = "failed"
	// Declined and Unavailable leave the name to the next source in nsswitch.conf.
	Declined    Outcome = "declined"
	Unavailable Outcome = "unavailable"
	// Unknown is the outcome of what was not asked.
	Unknown Outcome = "unknown"
)

// TraceReply is how the policy dealt with one question.
type TraceReply struct {
	Outcome Outcome `json:"outcome"`
	// Detail says why a module declined.
	Detail  string   `json:"detail,omitempty"`
	Steps   []Step   `json:"steps"`
	Answers []Record `json:"answers"`
}

// DropScoped leaves out the link's fe80:: addresses, as the stub does. whyNone
// becomes the last step's detail if no address remains.
func (t *TraceReply) DropScoped(whyNone string) {
	had := len(t.Answers)
	t.Answers = slices.DeleteFunc(t.Answers, Record.NeedsScope)
	if len(t.Answers) < had && !slices.ContainsFunc(t.Answers, func(r Record) bool { return r.Type.IsAddress() }) {
		t.Outcome = NoData
		t.Steps[len(t.Steps)-1].Detail = whyNone
	}
}

// ServerGroup is servers that stand in for each other, and who named them.
type ServerGroup struct {
	Servers []lookup.Server `json:"servers"`
	Origin  string          `json:"origin"`
}

// Step is one route taken for one name.
type Step struct {
	Name wire.Name `json:"name"`
	// Rule is its number in docs/policy.md.
	Rule   int          `json:"rule"`
	Reason string       `json:"reason"`
	Route  policy.Route `json:"route"`
	// Fallback marks the second route of a rule.
	Fallback bool `json:"fallback"`
	// Setting is the configuration key that decided, with its value, and Origin
	// the file, perhaps with a line. Either may be empty.
	Setting string `json:"setting"`
	Origin  string `json:"origin"`
	// Links are those asked on the route to the link.
	Links []string `json:"links"`
	// Servers are those of an upstream route; ServersOrigin named them.
	Servers       []lookup.Server `json:"servers"`
	ServersOrigin string          `json:"servers_origin"`
	// Parallel are the other groups that were asked at the same time.
	Parallel []ServerGroup `json:"parallel,omitempty"`
	Outcome  Outcome       `json:"outcome"`
	Cached   bool          `json:"cached"`
	// Detail says more about the outcome.
	Detail string `json:"detail"`
	// DNSSEC is as in QueryReply.
	DNSSEC *Validation `json:"dnssec,omitempty"`
}
