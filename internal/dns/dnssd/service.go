// Package dnssd describes DNS-SD services (RFC 6763) and the other records that this
// machine publishes, and reads them from Avahi's service and hosts files.
package dnssd

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
)

const (
	// maxTXT leaves room for the rest of a probe in the largest packet (RFC 6762
	// section 17).
	maxTXT      = 8000
	maxSubtypes = 128
	// maxSubdomain is what the longest subtype and local leave of a name.
	maxSubdomain = 255 - 2*(1+wire.MaxLabel) - len("._sub._tcp.local")
)

// Enumeration is the name, in any domain, that lists the service types there
// (RFC 6763 section 9).
var Enumeration = wire.MustName("_services._dns-sd._udp")

// Service is one instance to publish in local.
type Service struct {
	// Instance is the label that people see.
	Instance string
	// Wildcards makes %h in Instance stand for the host's label.
	Wildcards bool
	// Type has two labels, such as _ipp._tcp.
	Type wire.Name
	// Subtypes are single labels, such as _color.
	Subtypes []string
	// OtherSubtypes are those of other types, in full but for the domain.
	OtherSubtypes []wire.Name
	// Subdomain goes between the type and local. It is nearly always the root.
	Subdomain wire.Name
	// Host is the root for this machine.
	Host wire.Name
	Port uint16
	TXT  []string
	// Only limits the service to one IP version; zero means both.
	Only inet.Families
	// Link limits it to the interface of that index; zero means all.
	Link int
	// Origin is the file or the command that it came from. The services of one
	// origin and instance name are renamed together.
	Origin string
	// Transient keeps a name that a conflict forced from being remembered.
	Transient bool
}

// Scope returns where s is published.
func (s *Service) Scope() Scope { return Scope{Link: s.Link, Only: s.Only} }

// Families returns the IP versions in which s is published.
func (s *Service) Families() inet.Families { return s.Scope().Families() }

// InDomain completes a name, such as s.Type, with the service's domain.
func (s *Service) InDomain(n wire.Name) wire.Name {
	domain, _ := s.Subdomain.Join(wire.Local)
	joined, _ := n.Join(domain) // maxSubdomain leaves room
	return joined
}

// Contradicts reports whether s and o cannot have one name, because a client
// would get different SRV or TXT records for it.
func (s *Service) Contradicts(o *Service) bool {
	return s.Scope().Overlaps(o.Scope()) && (!s.Host.Equal(o.Host) || s.Port != o.Port || !slices.Equal(s.TXT, o.TXT))
}

// Check refuses a service that cannot be published.
func (s *Service) Check() error {
	switch size := len(wire.NewTXT(wire.Name{}, 0, s.TXT...).Data); {
	case !IsType(s.Type):
		return errType(s.Type.Short())
	case len(s.Subtypes)+len(s.OtherSubtypes) > maxSubtypes:
		return fmt.Errorf("more than %d subtypes", maxSubtypes)
	case slices.ContainsFunc(s.Subtypes, func(sub string) bool { return sub == "" || len(sub) > wire.MaxLabel }):
		return fmt.Errorf("a subtype takes 1 to %d bytes", wire.MaxLabel)
	case size > maxTXT:
		return fmt.Errorf("the TXT record takes %d bytes; the limit is %d", size, maxTXT)
	}
	for _, text := range s.TXT {
		if err := checkTXT(text); err != nil {
			return err
		}
	}
	return CheckLabel(s.Instance)
}

func checkTXT(text string) error {
	if len(text) > wire.MaxString {
		return fmt.Errorf("the TXT string %.20q... takes %d bytes; the limit is %d", text, len(text), wire.MaxString)
	}
	if strings.HasPrefix(text, "=") { // RFC 6763 section 6.4
		return fmt.Errorf("the TXT string %.20q has no key", text)
	}
	return nil
}

// CheckLabel refuses what may not name a host or an instance (RFC 6762 section
// 16, RFC 6763 section 4.1.1).
func CheckLabel(label string) error {
	switch {
	case label == "":
		return errors.New("the name is empty")
	case len(label) > wire.MaxLabel:
		return fmt.Errorf("the name %.20q... takes %d bytes; the limit is %d", label, len(label), wire.MaxLabel)
	case !utf8.ValidString(label):
		return fmt.Errorf("the name %q is not UTF-8", label)
	case strings.ContainsFunc(label, unicode.IsControl):
		return fmt.Errorf("the name %q has a control character", label)
	}
	return nil
}

// IsType reports whether n is a service type without a domain. Like Avahi, it
// takes names longer than RFC 6763 section 7.2 allows, since devices use them.
func IsType(n wire.Name) bool {
	first := n.First()
	return n.Depth() == 2 && n.Parent().IsService() && len(first) > 1 && first[0] == '_'
}

func errType(text string) error {
	return fmt.Errorf("%.80q is not a service type such as _http._tcp", text)
}

// Selector says what to browse for.
type Selector struct {
	// Type is the root for all types.
	Type    wire.Name `json:"type"`
	Subtype string    `json:"subtype,omitempty"`
	// Domain is the root if none was given.
	Domain wire.Name `json:"domain"`
}

// ParseSelector reads [SUBTYPE._sub.]_NAME._tcp[.DOMAIN], or the same with _udp.
func ParseSelector(text string) (Selector, error) {
	var s Selector
	n, err := wire.ParseName(text)
	if err != nil {
		return s, errType(text)
	}
	if strings.EqualFold(n.Parent().First(), "_sub") {
		s.Subtype, n = n.First(), n.Parent().Parent()
	}
	s.Domain = n.Parent().Parent()
	s.Type, _ = n.Trim(s.Domain)
	if !IsType(s.Type) {
		return Selector{}, errType(text)
	}
	return s, nil
}

// Name returns the name whose PTR records list what s selects (RFC 6763 sections
// 4.1, 7.1 and 9).
func (s Selector) Name() (wire.Name, error) {
	head := s.Type
	switch {
	case head.IsRoot() && s.Subtype == "":
		head = Enumeration
	case !IsType(head):
		return wire.Name{}, errType(head.Short())
	}
	labels := slices.Concat(slices.Collect(head.Labels()), slices.Collect(s.Domain.Labels()))
	if s.Subtype != "" {
		labels = append([]string{s.Subtype, "_sub"}, labels...)
	}
	return wire.NewName(labels...)
}

// ParseLocalType reads a type to publish, which may end in local.
func ParseLocalType(text string) (wire.Name, error) {
	s, err := ParseSelector(text)
	if err != nil || s.Subtype != "" || !s.inLocal() {
		return wire.Name{}, errType(text)
	}
	return s.Type, nil
}

// ParseSubtype reads a subtype of t, as one label or in full.
func ParseSubtype(text string, t wire.Name) (string, error) {
	if n, err := wire.ParseName(text); err == nil && n.Depth() == 1 {
		return n.First(), nil
	}
	s, err := ParseSelector(text)
	if err != nil || s.Subtype == "" || !s.Type.Equal(t) || !s.inLocal() {
		return "", fmt.Errorf("%.80q is not a subtype such as _printer._sub.%s", text, t.Short())
	}
	return s.Subtype, nil
}

func (s Selector) inLocal() bool { return s.Domain.IsRoot() || s.Domain.Equal(wire.Local) }

// ParsePort reads a port. 0 is for a record that only describes or reserves a
// name (RFC 6763 section 8).
func ParsePort(text string) (uint16, error) {
	port, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return 0, fmt.Errorf("%.20q is not a port from 0 to 65535", text)
	}
	return uint16(port), nil
}

// ParseHost reads the name of a host. A single label is taken to be in local.
func ParseHost(text string) (wire.Name, error) {
	n, err := wire.ParseName(text)
	if err != nil || n.IsRoot() || n.Equal(wire.Local) || n.IsService() {
		return wire.Name{}, fmt.Errorf("%.80q is not a host name such as nas.local", text)
	}
	for label := range n.Labels() {
		if err := CheckLabel(label); err != nil {
			return wire.Name{}, err
		}
	}
	if n.Depth() == 1 {
		n, _ = n.Join(wire.Local)
	}
	return n, nil
}
