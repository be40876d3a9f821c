package control

import (
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link"
	"dotlocal/internal/link/responder"
)

// The sections of the status that tell what this machine answers for.
var (
	ResponderSection = Section[ResponderStatus]("responder")
	LLMNRSection     = Section[LLMNRStatus]("llmnr")
)

// Publish offers a service until the client hangs up. It replies whenever the
// service's name or state changes.
var Publish = Command[PublishArgs, responder.Name]{Name: "publish", Root: true}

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

// ResponderStatus describes the multicast DNS responder.
type ResponderStatus struct {
	Host responder.Name `json:"host"`
	// Hosts are the aliases and the static hosts.
	Hosts    []responder.Name `json:"hosts"`
	Services []responder.Name `json:"services"`
	// BadFiles has a message for each service file that could not be read.
	BadFiles []string `json:"bad_files"`
	// Other describes another multicast DNS program on this machine.
	Other string `json:"other,omitempty"`
}

// LLMNRStatus describes the LLMNR responder.
type LLMNRStatus struct {
	Name  wire.Name  `json:"name"`
	State link.State `json:"state"`
}
