package api

import (
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
)

// The sections of the status that tell what this machine answers for.
const (
	ResponderSection Section[ResponderStatus] = "responder"
	LLMNRSection     Section[LLMNRStatus]     = "llmnr"
)

// PublishArgs describe a service.
type PublishArgs struct {
	Instance string    `json:"instance"`
	Type     wire.Name `json:"type"`
	Subtypes []string  `json:"subtypes,omitempty"`
	// Host is the root for this machine.
	Host wire.Name `json:"host"`
	Port uint16    `json:"port"`
	// TXT strings may hold any byte.
	TXT [][]byte `json:"txt,omitempty"`
}

// Service returns the service that a describes.
func (a PublishArgs) Service() dnssd.Service {
	s := dnssd.Service{Instance: a.Instance, Type: a.Type, Subtypes: a.Subtypes, Host: a.Host, Port: a.Port}
	for _, text := range a.TXT {
		s.TXT = append(s.TXT, string(text))
	}
	return s
}

// NameKind is what a published name stands for.
type NameKind string

// The kinds.
const (
	KindHost    NameKind = "host"
	KindAlias   NameKind = "alias"
	KindStatic  NameKind = "static_host"
	KindService NameKind = "service"
)

// NameState is how far a published name has come.
type NameState string

// The states.
const (
	StateNoLink      NameState = "no_link"
	StateProbing     NameState = "probing"
	StateEstablished NameState = "established"
	// StateTaken: another machine has the name.
	StateTaken NameState = "taken"
	// StateYielded: another responder on this machine answers for the name.
	StateYielded NameState = "yielded"
)

// PublishedName describes a name that this machine answers for, or wants to.
type PublishedName struct {
	Kind   NameKind  `json:"kind"`
	Name   wire.Name `json:"name"`
	Wanted wire.Name `json:"wanted"`
	State  NameState `json:"state"`
	// Renames counts the conflicts lost since the start.
	Renames int    `json:"renames"`
	Port    uint16 `json:"port,omitempty"`
	Origin  string `json:"origin,omitempty"`
	// Protocol is "ipv4" or "ipv6" for a service that is limited to one.
	Protocol string `json:"protocol,omitempty"`
	// Yielded is the one address type of an established name that is left to
	// another responder on this machine.
	Yielded wire.Type `json:"yielded,omitempty"`
}

// ResponderStatus describes the multicast DNS responder.
type ResponderStatus struct {
	Host PublishedName `json:"host"`
	// Hosts are the aliases and the static hosts.
	Hosts    []PublishedName `json:"hosts"`
	Services []PublishedName `json:"services"`
	// BadFiles has a message for each service file that could not be read.
	BadFiles []string `json:"bad_files"`
	// Other describes another multicast DNS program on this machine.
	Other string `json:"other,omitempty"`
}

// LLMNRStatus describes the LLMNR responder.
type LLMNRStatus struct {
	Name  wire.Name `json:"name"`
	State NameState `json:"state"`
}
