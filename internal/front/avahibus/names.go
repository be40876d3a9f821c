package avahibus

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"dotlocal/internal/dns/wire"
)

// maxNameText bounds a name as a client writes it, with its escapes.
const maxNameText = 1013

// isText reports whether Avahi's library can take a label. It aborts its program on
// some that it cannot.
func isText(label string) bool {
	return utf8.ValidString(label) && !strings.ContainsFunc(label, func(r rune) bool {
		return r == 0 || unicode.Is(unicode.Noncharacter_Code_Point, r)
	})
}

// isTextName is isText for every label of a name.
func isTextName(name wire.Name) bool {
	for label := range name.Labels() {
		if !isText(label) {
			return false
		}
	}
	return true
}

// parseName reads a name whose escapes are \., \\ and \DDD. The final dot is optional,
// and "" is the root.
func parseName(text string) (name wire.Name, ok bool) {
	if len(text) > maxNameText {
		return wire.Name{}, false
	}
	for rest := text; strings.Contains(rest, `\`); {
		_, rest, _ = strings.Cut(rest, `\`)
		if rest == "" || !strings.ContainsAny(rest[:1], `\.0123456789`) {
			return wire.Name{}, false
		}
		rest = rest[1:]
	}
	if text == "" {
		return wire.Name{}, true
	}
	name, err := wire.ParseName(text)
	return name, err == nil && isTextName(name)
}

// formatName escapes all but letters, digits, "-" and "_", and gives no final dot.
func formatName(name wire.Name) string {
	text := make([]byte, 0, name.Len())
	for label := range name.Labels() {
		if len(text) > 0 {
			text = append(text, '.')
		}
		for _, c := range []byte(label) {
			switch {
			case c == '.' || c == '\\':
				text = append(text, '\\', c)
			case c == '-' || c == '_' || '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z':
				text = append(text, c)
			default:
				text = fmt.Appendf(text, `\%03d`, c)
			}
		}
	}
	return string(text)
}

// parseDomain takes "" for local.
func parseDomain(text string) (wire.Name, error) {
	if text == "" {
		return wire.Local, nil
	}
	domain, ok := parseName(text)
	if !ok {
		return wire.Name{}, errInvalidDomainName
	}
	return domain, nil
}

// parseHostName wants two labels at least.
func parseHostName(text string) (wire.Name, error) {
	name, ok := parseName(text)
	if _, isAddress := parseAddress(formatName(name)); !ok || name.Depth() < 2 || isAddress {
		return wire.Name{}, errInvalidHostName
	}
	return name, nil
}

// isInstance checks the name of a service, which is one label without escapes.
func isInstance(label string) bool { return label != "" && len(label) <= wire.MaxLabel }

func isTypeLabel(label string) bool { return len(label) > 2 && label[0] == '_' }

// isBrowsableType takes any labels that begin with "_", and so subtypes.
func isBrowsableType(name wire.Name) bool {
	return !name.IsRoot() && !slices.ContainsFunc(slices.Collect(name.Labels()), func(label string) bool { return !isTypeLabel(label) })
}

// parseType wants _x._tcp or _x._udp.
func parseType(text string) (wire.Name, error) {
	name, ok := parseName(text)
	if !ok || name.Depth() != 2 || !isTypeLabel(name.First()) || !name.Parent().IsService() {
		return wire.Name{}, errInvalidServiceType
	}
	return name, nil
}

// splitType takes the labels that begin with "_" for the type, and the rest for the domain.
func splitType(name wire.Name) (serviceType, domain wire.Name, ok bool) {
	domain = name
	for strings.HasPrefix(domain.First(), "_") {
		domain = domain.Parent()
	}
	serviceType, _ = name.Trim(domain)
	return serviceType, domain, isBrowsableType(serviceType)
}

// joinName puts a type, and any instance, in front of a domain.
func joinName(instance string, serviceType, domain wire.Name) (wire.Name, error) {
	name, ok := serviceType.Join(domain)
	if ok && instance != "" {
		var err error
		name, err = name.Child(instance)
		ok = err == nil && isText(instance)
	}
	if !ok {
		return wire.Name{}, errInvalidKey
	}
	return name, nil
}

func alternativeHostName(text string) (string, error) {
	name, ok := parseName(text)
	if !ok || name.Depth() != 1 {
		return "", errNotFound
	}
	name, err := wire.NewName(nextLabel(name.First(), "-"))
	return formatName(name), err
}

func alternativeServiceName(instance string) (string, error) {
	if !isInstance(instance) {
		return "", errNotFound
	}
	return nextLabel(instance, " #"), nil
}

// nextLabel counts up the number that follows the last separator, or appends 2.
func nextLabel(label, separator string) string {
	number := uint64(1)
	if at := strings.LastIndex(label, separator); at >= 0 {
		digits := label[at+len(separator):]
		if n, err := strconv.ParseUint(digits, 10, 31); err == nil && digits[0] != '0' {
			label, number = label[:at], n
		}
	}
	suffix := separator + strconv.FormatUint(number+1, 10)
	return strings.ToValidUTF8(label[:min(len(label), wire.MaxLabel-len(suffix))], "") + suffix
}
