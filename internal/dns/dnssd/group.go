package dnssd

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
)

// maxWarnings of one file keep it from filling the log and the status.
const maxWarnings = 8

// Warning is something odd in a file that was read all the same.
type Warning struct{ text string } //nolint:errname // it is listed among errors, but is none

func (w Warning) Error() string { return w.text }

func furtherWarnings(path string) Warning { return Warning{path + ": further warnings are left out"} }

// ParseFile reads the text of a file in the format of avahi.service(5). What
// Avahi's parser does decides, which is more forgiving than that manual.
func ParseFile(path, text string) ([]Service, []Warning, error) {
	root, notes, err := parseXML(text)
	g := group{notes: notes}
	if err == nil {
		err = g.read(root)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%s:%w", path, err)
	}
	for i := range g.services {
		g.services[i].Origin = path
	}
	var warnings []Warning
	for _, note := range g.notes {
		w := Warning{fmt.Sprintf("%s:%v", path, note)}
		if len(warnings) == maxWarnings {
			return g.services, append(warnings, furtherWarnings(path)), nil
		}
		if !slices.Contains(warnings, w) {
			warnings = append(warnings, w)
		}
	}
	return g.services, warnings, nil
}

// group collects what a <service-group> gives.
type group struct {
	services []Service
	notes    []error
}

func (g *group) notef(e *element, format string, args ...any) {
	g.notes = append(g.notes, e.errorf(format, args...))
}

func (g *group) read(root *element) error {
	if root.name != "service-group" {
		return root.errorf("the outermost element must be <service-group>")
	}
	if err := root.check(); err != nil {
		return err
	}
	names := root.all("name")
	named := Service{Wildcards: g.wildcards(names)}
	if err := g.readJoined(names, func(text string) error { return g.setInstance(&named, names[0], text) }); err != nil {
		return err
	}
	for _, e := range root.all("service") {
		s := named
		if inLocal, err := g.readService(&s, e); err != nil {
			return err
		} else if inLocal {
			g.add(s, e)
		}
		if len(g.services) > maxInFile {
			return e.errorf("is past the limit of %d services", maxInFile)
		}
	}
	return nil
}

// readJoined gives set the texts of a repeated element run together, as Avahi
// takes them, or else the last one alone.
func (g *group) readJoined(repeats []*element, set func(text string) error) error {
	if len(repeats) == 0 {
		return nil
	}
	var joined strings.Builder
	for _, e := range repeats {
		joined.WriteString(withoutLayout(string(e.text)))
	}
	last, err := repeats[len(repeats)-1], set(joined.String())
	switch {
	case len(repeats) == 1:
	case err == nil:
		g.notef(last, "is repeated; the texts are joined to %.80q", joined.String())
	default:
		g.notef(last, "is repeated; only the last one counts")
		err = set(withoutLayout(string(last.text)))
	}
	if err != nil {
		return last.errorf("%w", err)
	}
	return nil
}

// withoutLayout trims text that starts on a line of its own. Avahi would publish
// the line break, which no name or TXT key may have (RFC 6763 sections 4.1.1, 6.4).
func withoutLayout(text string) string {
	if strings.HasPrefix(strings.TrimLeft(text, " \t"), "\n") {
		return strings.Trim(text, space)
	}
	return text
}

func (g *group) wildcards(names []*element) (replace bool) {
	for _, e := range names {
		if value, ok := e.rawAttribute("replace-wildcards"); ok {
			replace = value == "yes"
			if !replace && value != "no" {
				g.notef(e, `replace-wildcards=%.20q counts as "no"; write "yes" to have %%h replaced`, value)
			}
		}
	}
	return replace
}

func (g *group) setInstance(s *Service, e *element, text string) error {
	s.Instance = text
	if strings.ContainsFunc(text, unicode.IsControl) {
		s.Instance = strings.Join(strings.FieldsFunc(text, func(r rune) bool { return r == ' ' || unicode.IsControl(r) }), " ")
	}
	if err := CheckLabel(s.Instance); err != nil {
		return err
	}
	if s.Instance != text {
		g.notef(e, "has a control character, and is published as %q", s.Instance)
	} else if strings.Trim(text, " ") != text {
		g.notef(e, "the spaces around %q are part of the name", text)
	}
	return nil
}

// readService fills s, unless that is for another domain.
func (g *group) readService(s *Service, service *element) (inLocal bool, err error) {
	switch service.attribute("protocol") {
	case "ipv4":
		s.Only = inet.IPv4
	case "ipv6":
		s.Only = inet.IPv6
	}
	if err := g.readJoined(service.all("domain-name"), s.setDomain); err != nil {
		g.notes = append(g.notes, fmt.Errorf("%w; this service is left out", err))
		return false, nil
	}
	if err := g.readJoined(service.all("type"), s.setType); err != nil {
		return false, err
	}
	if err := g.readJoined(service.all("host-name"), s.setHost); err != nil {
		return false, err
	}
	for i, e := range service.all("port") {
		if i > 0 {
			g.notef(e, "is repeated; only the last one counts")
		}
		s.Port, err = g.readPort(e)
		if err != nil {
			return false, e.errorf("%w", err)
		}
	}
	for _, e := range service.all("subtype") {
		if err := g.addSubtype(s, e); err != nil {
			g.notef(e, "%w; it is left out", err)
		}
	}
	for _, e := range service.all("txt-record") {
		if err := g.addTXT(s, e); err != nil {
			return false, e.errorf("%w", err)
		}
	}
	if err := s.Check(); err != nil {
		return false, service.errorf("%w", err)
	}
	return true, nil
}

func (s *Service) setDomain(text string) error {
	text = strings.TrimSpace(text)
	if text == "" {
		return nil
	}
	domain, _ := wire.ParseName(text)
	subdomain, inLocal := domain.Trim(wire.Local)
	if !inLocal {
		return fmt.Errorf("%.80q: services are published only in local", text)
	}
	if subdomain.Len() > maxSubdomain {
		return fmt.Errorf("%.20q... takes more than %d bytes before local", text, maxSubdomain)
	}
	s.Subdomain = subdomain
	return nil
}

func (s *Service) setType(text string) (err error) {
	s.Type, err = ParseLocalType(strings.TrimSpace(text))
	return err
}

func (s *Service) setHost(text string) (err error) {
	text = strings.TrimSpace(text)
	if text == "" {
		return nil
	}
	if _, err := netip.ParseAddr(text); err == nil {
		return fmt.Errorf("%.80q is an address, not a host name such as nas.local", text)
	}
	s.Host, err = ParseHost(text)
	return err
}

// readPort takes the leading number, or 0 if there is none, as C's atoi does.
func (g *group) readPort(e *element) (uint16, error) {
	text := e.value()
	digits, negative := strings.CutPrefix(text, "-")
	if !negative {
		digits = strings.TrimPrefix(text, "+")
	}
	rest := strings.TrimLeft(digits, "0123456789")
	port, err := ParsePort("0" + strings.TrimSuffix(digits, rest))
	if err != nil || negative && port != 0 {
		return ParsePort(text) // for its message
	}
	if rest != "" {
		g.notef(e, "%.20q is not a number, and counts as %d", text, port)
	}
	return port, nil
}

func (g *group) addSubtype(s *Service, e *element) error {
	if len(s.Subtypes)+len(s.OtherSubtypes) == maxSubtypes {
		return fmt.Errorf("%.80q is past the limit of %d subtypes", e.value(), maxSubtypes)
	}
	subtype, err := ParseSubtype(e.value(), s.Type)
	if err == nil {
		s.Subtypes = appendNew(s.Subtypes, subtype)
		return nil
	}
	other, _ := ParseSelector(e.value())
	if other.Subtype == "" || !other.inLocal() {
		return err
	}
	other.Domain = wire.Name{}
	name, _ := other.Name() // it was read from a name
	s.OtherSubtypes = appendNew(s.OtherSubtypes, name)
	g.notef(e, "%.80q is not a subtype of %s; it is published all the same", e.value(), s.Type.Short())
	return nil
}

func appendNew[T comparable](list []T, items ...T) []T {
	for _, item := range items {
		if !slices.Contains(list, item) {
			list = append(list, item)
		}
	}
	return list
}

// addTXT applies value-format, which concerns only what follows a key and "=".
func (g *group) addTXT(s *Service, e *element) error {
	text := withoutLayout(string(e.text))
	key, value, hasValue := strings.Cut(text, "=")
	var decode func(string) ([]byte, error)
	switch e.attribute("value-format") {
	case "binary-hex":
		decode = hex.DecodeString
	case "binary-base64":
		decode = base64.StdEncoding.DecodeString
	}
	switch {
	case hasValue && key == "":
		// Clients ignore a string that starts with "=" (RFC 6763 section 6.4).
		g.notef(e, `%.20q has no key; its first "=" is left out`, text)
		text = value
		if strings.HasPrefix(text, "=") {
			return nil
		}
	case decode != nil && !hasValue:
		g.notef(e, `%.20q has no "=", so nothing is decoded`, text)
	case decode != nil:
		raw, err := decode(strings.Trim(value, space))
		if err != nil {
			return fmt.Errorf("the value of %.20q is not %s", key, e.attribute("value-format"))
		}
		text = key + "=" + string(raw)
	}
	if strings.Trim(key, space) != key {
		g.notef(e, "the spaces around %.20q are part of the key", key)
	}
	if text != "" {
		s.TXT = append(s.TXT, text)
	}
	return checkTXT(text)
}

// add merges s with an earlier service that it repeats.
func (g *group) add(s Service, e *element) {
	sameName := func(o *Service) bool { return o.Type.Equal(s.Type) && o.Subdomain.Equal(s.Subdomain) }
	if slices.ContainsFunc(g.services, func(o Service) bool { return sameName(&o) && o.Contradicts(&s) }) {
		g.notef(e, "a second service of type %s needs a file and a name of its own; it is left out", s.Type.Short())
		return
	}
	for i := range g.services {
		if o := &g.services[i]; sameName(o) && o.Only == s.Only {
			subtypes, others := appendNew(o.Subtypes, s.Subtypes...), appendNew(o.OtherSubtypes, s.OtherSubtypes...)
			if len(subtypes)+len(others) > maxSubtypes {
				g.notef(e, "its subtypes are past the limit of %d, and are left out", maxSubtypes)
				return
			}
			o.Subtypes, o.OtherSubtypes = subtypes, others
			return
		}
	}
	g.services = append(g.services, s)
}
