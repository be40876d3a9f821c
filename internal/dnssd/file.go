package dnssd

import (
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"dotlocal/internal/mdns"
	"dotlocal/internal/textfile"
	"dotlocal/internal/wire"
)

const (
	// MaxServices bounds the services of all files together.
	MaxServices = 256
	maxFiles    = 1024
	maxFileSize = 64 << 10
)

// ReadDir reads the *.service files in dir. A bad file gives a problem that names
// it. What it gave in previous stays, so that a slip in an edit withdraws nothing.
func ReadDir(dir string, previous []Service) (services []Service, problems []error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return previous, []error{err}
	}
	entries = slices.DeleteFunc(entries, func(e fs.DirEntry) bool {
		return strings.HasPrefix(e.Name(), ".") || !strings.EqualFold(filepath.Ext(e.Name()), ".service")
	})
	if len(entries) > maxFiles {
		entries, problems = entries[:maxFiles], []error{fmt.Errorf("%s: only the first %d files are read", dir, maxFiles)}
	}
	for _, e := range entries {
		path := filepath.Join(dir, e.Name())
		found, err := readFile(path)
		if err != nil {
			problems = append(problems, err)
			found = slices.DeleteFunc(slices.Clone(previous), func(s Service) bool { return s.Origin != path })
		}
		if len(services)+len(found) > MaxServices {
			return services, append(problems, fmt.Errorf("%s: this file and later ones are past the limit of %d services", path, MaxServices))
		}
		services = append(services, found...)
	}
	return services, problems
}

func readFile(path string) ([]Service, error) {
	// Opening a pipe would wait for ever.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s: not a regular file", path)
	}
	text, err := textfile.Read(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	return ParseFile(path, text)
}

// ParseFile reads the text of a file in the format of avahi.service(5).
func ParseFile(path, text string) ([]Service, error) {
	root, err := parseXML(text)
	var services []Service
	if err == nil {
		services, err = parseGroup(root)
	}
	if err != nil {
		return nil, fmt.Errorf("%s:%w", path, err)
	}
	for i := range services {
		services[i].Origin = path
	}
	return services, nil
}

func parseGroup(group *element) ([]Service, error) {
	if group.name != "service-group" {
		return nil, group.errorf("the outermost element must be <service-group>")
	}
	if err := group.check(); err != nil {
		return nil, err
	}
	name := group.first("name")
	var services []Service
	for _, e := range group.all("service") {
		s := Service{Instance: name.value(), Wildcards: name.attribute("replace-wildcards") == "yes"}
		if err := CheckLabel(s.Instance); err != nil {
			return nil, name.errorf("%w", err)
		}
		if err := s.fill(e); err != nil {
			return nil, err
		}
		if slices.ContainsFunc(services, func(o Service) bool { return o.Type.Equal(s.Type) && o.Only == s.Only }) {
			return nil, e.errorf("a second service of type %s needs a file and a name of its own", s.Type.Short())
		}
		services = append(services, s)
	}
	return services, nil
}

func (s *Service) fill(service *element) (err error) {
	switch service.attribute("protocol") {
	case "ipv4":
		s.Only = mdns.IPv4
	case "ipv6":
		s.Only = mdns.IPv6
	}
	// The type comes first, since subtypes are checked against it.
	if s.Type, err = ParseLocalType(service.first("type").value()); err != nil {
		return service.first("type").errorf("%w", err)
	}
	for _, e := range service.children {
		if err := s.set(e); err != nil {
			return e.errorf("%w", err)
		}
	}
	if err := s.Check(); err != nil {
		return service.errorf("%w", err)
	}
	return nil
}

func (s *Service) set(e *element) (err error) {
	switch value := e.value(); e.name {
	case "subtype":
		var subtype string
		subtype, err = ParseSubtype(value, s.Type)
		s.Subtypes = append(s.Subtypes, subtype)
	case "domain-name":
		if domain, _ := wire.ParseName(value); value != "" && !domain.Equal(wire.Local) {
			err = fmt.Errorf("%.80q: services are published only in local", value)
		}
	case "host-name":
		if value != "" {
			s.Host, err = ParseHost(value)
		}
	case "port":
		s.Port, err = ParsePort(value)
	case "txt-record":
		if value, err = decodeTXT(e); err == nil && value != "" {
			s.TXT, err = append(s.TXT, value), checkTXT(value)
		}
	}
	return err
}

// ParsePort reads a port. 0 is for a record that only describes or reserves a
// name (RFC 6763 section 8).
func ParsePort(text string) (uint16, error) {
	port, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return 0, fmt.Errorf("%.20q is not a port from 0 to 65535", text)
	}
	return uint16(port), nil
}

// decodeTXT applies value-format, which concerns only what follows the first "=".
func decodeTXT(e *element) (string, error) {
	key, value, _ := strings.Cut(e.value(), "=")
	var decode func(string) ([]byte, error)
	switch e.attribute("value-format") {
	case "binary-hex":
		decode = hex.DecodeString
	case "binary-base64":
		decode = base64.StdEncoding.DecodeString
	default:
		// Spaces may be part of a value, but not those that only lay the file out.
		if text := string(e.text); !strings.Contains(text, "\n") {
			return strings.TrimLeft(text, " \t"), nil
		}
		return e.value(), nil
	}
	raw, err := decode(value)
	if err != nil {
		return "", fmt.Errorf("the value of %.20q is not %s", key, e.attribute("value-format"))
	}
	return key + "=" + string(raw), nil
}
