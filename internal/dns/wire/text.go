package wire

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/miekg/dns"
)

// Printable makes bytes from the network safe for a terminal, a log or JSON.
// Printable UTF-8 stays, a backslash is doubled, and all else becomes \DDD.
func Printable(s string) string { return string(appendEscaped(nil, s, "")) }

func appendEscaped(b []byte, s, special string) []byte {
	for s != "" {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == '\\' || strings.ContainsRune(special, r):
			b = append(b, '\\', byte(r))
		case r != utf8.RuneError && unicode.IsPrint(r):
			b = append(b, s[:size]...)
		default:
			for _, c := range []byte(s[:size]) {
				b = fmt.Appendf(b, `\%03d`, c)
			}
		}
		s = s[size:]
	}
	return b
}

// String returns n as printable text with a final dot. ParseName undoes it.
func (n Name) String() string {
	if n.IsRoot() {
		return "."
	}
	b := make([]byte, 0, len(n.labels))
	for l := range n.Labels() {
		b = append(appendEscaped(b, l, "."), '.')
	}
	return string(b)
}

// Short is String without the final dot.
func (n Name) Short() string {
	s := n.String()
	return s[:max(1, len(s)-1)]
}

// ZoneFile returns n in plain ASCII, with all that a zone file needs escaped.
func (n Name) ZoneFile() string {
	s, _, err := dns.UnpackDomainName(n.Append(nil), 0)
	if err != nil {
		return n.String()
	}
	return s
}

// MarshalText implements encoding.TextMarshaler.
func (n Name) MarshalText() ([]byte, error) { return []byte(n.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *Name) UnmarshalText(text []byte) (err error) {
	*n, err = ParseName(string(text))
	if err != nil {
		return fmt.Errorf("%q is not a domain name: %w", text, err)
	}
	return nil
}

// String returns the type's mnemonic, or TYPEn (RFC 3597 section 5).
func (t Type) String() string {
	if s, ok := dns.TypeToString[uint16(t)]; ok && s == strings.ToUpper(s) {
		return s
	}
	return "TYPE" + strconv.Itoa(int(t))
}

// ParseType undoes Type.String, in any letter case.
func ParseType(s string) (Type, error) {
	upper := strings.ToUpper(s)
	if t, ok := dns.StringToType[upper]; ok {
		return Type(t), nil
	}
	if digits, ok := strings.CutPrefix(upper, "TYPE"); ok {
		if t, err := strconv.ParseUint(digits, 10, 16); err == nil {
			return Type(t), nil
		}
	}
	return 0, fmt.Errorf("%q is not a record type such as A, AAAA, PTR or TYPE65", s)
}

// MarshalText implements encoding.TextMarshaler.
func (t Type) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (t *Type) UnmarshalText(text []byte) (err error) {
	*t, err = ParseType(string(text))
	return err
}

func (c Rcode) String() string {
	if c == BadVers {
		return "BADVERS" // shares its number with TSIG's BADSIG
	}
	if s, ok := dns.RcodeToString[int(c)]; ok {
		return s
	}
	return "RCODE" + strconv.Itoa(int(c))
}

func (q Question) String() string { return q.Name.String() + " " + q.Type.String() }

func (r Record) String() string {
	return fmt.Sprintf("%s %d %s %s", r.Name, r.TTL, r.Type, r.DataString())
}

// DataString returns the record's data as printable text.
func (r Record) DataString() string {
	if addr, ok := r.Addr(); ok {
		return addr.String()
	}
	if s, ok := r.SRV(); ok {
		return fmt.Sprintf("%d %d %d %s", s.Priority, s.Weight, s.Port, s.Target)
	}
	if target, ok := r.Target(); ok && target.Len() == len(r.Data) {
		return target.String()
	}
	h := dns.RR_Header{Name: ".", Rrtype: uint16(r.Type), Class: dns.ClassINET, Rdlength: uint16(len(r.Data))}
	if rr, _, err := dns.UnpackRRWithHeader(h, []byte(r.Data), 0); err == nil && r.Data != "" {
		// Some types print their bytes raw, and some print no header.
		text, ok := strings.CutPrefix(rr.String(), rr.Header().String())
		if ok && !strings.ContainsFunc(text, func(c rune) bool { return c < ' ' || c > '~' }) {
			return text
		}
	}
	return fmt.Sprintf(`\# %d %x`, len(r.Data), r.Data) // RFC 3597 section 5
}
