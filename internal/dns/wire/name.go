// Package wire holds DNS names, records and messages, and their wire form.
//
// Record data stays as uncompressed bytes, so a record of any type passes
// through intact, compares with ==, and can key a map. Messages are read record
// by record, so one broken record need not cost the others.
package wire

import (
	"errors"
	"fmt"
	"iter"
	"strings"
)

// Size limits of RFC 1035 section 2.3.4.
const (
	MaxLabel = 63
	MaxName  = 255 // in wire form, root byte included
)

var (
	errEmptyLabel = errors.New("empty label")
	errLongLabel  = fmt.Errorf("label longer than %d bytes", MaxLabel)
	errLongName   = fmt.Errorf("name longer than %d bytes", MaxName)
	errEscape     = errors.New(`bad \ escape`)
)

// Name is an absolute domain name whose labels may hold any byte. The zero
// value is the root. == respects letter case: use Equal, or Fold for map keys.
type Name struct {
	labels string // wire form without the root byte
}

// Local is the domain of multicast DNS (RFC 6762 section 3).
var Local = MustName("local")

// NewName joins raw labels, leftmost first.
func NewName(labels ...string) (Name, error) {
	var b []byte
	for _, l := range labels {
		switch {
		case l == "":
			return Name{}, errEmptyLabel
		case len(l) > MaxLabel:
			return Name{}, errLongLabel
		}
		b = append(append(b, byte(len(l))), l...)
	}
	if len(b) >= MaxName {
		return Name{}, errLongName
	}
	return Name{string(b)}, nil
}

// ParseName reads a name as people write it: the final dot is optional, spaces
// and UTF-8 stand for themselves, and \. and \DDD are escapes (RFC 1035
// section 5.1).
func ParseName(s string) (Name, error) {
	if s == "." {
		return Name{}, nil
	}
	labels, err := splitLabels(s)
	if err != nil {
		return Name{}, err
	}
	return NewName(labels...)
}

func splitLabels(s string) ([]string, error) {
	if !strings.Contains(s, `\`) {
		return strings.Split(strings.TrimSuffix(s, "."), "."), nil
	}
	var labels []string
	var label []byte
	for i := 0; i < len(s); i++ {
		switch c := s[i]; c {
		case '.':
			labels, label = append(labels, string(label)), label[:0]
		case '\\':
			c, n, ok := unescape(s[i+1:])
			if !ok {
				return nil, errEscape
			}
			label, i = append(label, c), i+n
		default:
			label = append(label, c)
		}
	}
	if len(label) > 0 {
		labels = append(labels, string(label))
	}
	return labels, nil
}

// unescape reads what follows a backslash and says how many bytes that took.
func unescape(s string) (c byte, n int, ok bool) {
	if s == "" {
		return 0, 0, false
	}
	v := 0
	for ; n < min(3, len(s)) && '0' <= s[n] && s[n] <= '9'; n++ {
		v = v*10 + int(s[n]-'0')
	}
	if n == 0 {
		return s[0], 1, true
	}
	return byte(v), n, n == 3 && v <= 0xff
}

// MustName is ParseName for constants.
func MustName(s string) Name {
	n, err := ParseName(s)
	if err != nil {
		panic(fmt.Sprintf("name %q: %v", s, err))
	}
	return n
}

// IsRoot reports whether n has no labels.
func (n Name) IsRoot() bool { return n.labels == "" }

// Len is the size of n's uncompressed wire form.
func (n Name) Len() int { return len(n.labels) + 1 }

// Wire returns the uncompressed wire form without the root byte.
func (n Name) Wire() string { return n.labels }

// Append appends the uncompressed wire form.
func (n Name) Append(b []byte) []byte { return append(append(b, n.labels...), 0) }

// First returns the leftmost label, raw; "" for the root.
func (n Name) First() string {
	if n.IsRoot() {
		return ""
	}
	return n.labels[1 : 1+int(n.labels[0])]
}

// Parent drops the leftmost label. The root is its own parent.
func (n Name) Parent() Name {
	if n.IsRoot() {
		return n
	}
	return Name{n.labels[1+int(n.labels[0]):]}
}

// Labels yields the raw labels, leftmost first.
func (n Name) Labels() iter.Seq[string] {
	return func(yield func(string) bool) {
		for rest := n; !rest.IsRoot() && yield(rest.First()); {
			rest = rest.Parent()
		}
	}
}

// Depth counts the labels.
func (n Name) Depth() int {
	depth := 0
	for ; !n.IsRoot(); n = n.Parent() {
		depth++
	}
	return depth
}

// lower folds ASCII only (RFC 6762 section 16). Length bytes are below 'A'.
func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}

// Fold lowers ASCII letters. It allocates only when there are any to lower.
func (n Name) Fold() Name {
	for i := range len(n.labels) {
		if lower(n.labels[i]) != n.labels[i] {
			b := []byte(n.labels)
			for ; i < len(b); i++ {
				b[i] = lower(b[i])
			}
			return Name{string(b)}
		}
	}
	return n
}

// Equal compares without regard to ASCII case.
func (n Name) Equal(o Name) bool {
	if len(n.labels) != len(o.labels) {
		return false
	}
	for i := range len(n.labels) {
		if lower(n.labels[i]) != lower(o.labels[i]) {
			return false
		}
	}
	return true
}

// Under reports whether n is domain or a name below it.
func (n Name) Under(domain Name) bool {
	for len(n.labels) > len(domain.labels) {
		n = n.Parent()
	}
	return n.Equal(domain)
}

// Below is Under without the domain itself.
func (n Name) Below(domain Name) bool { return n.Len() > domain.Len() && n.Under(domain) }

// Child puts one raw label in front of n.
func (n Name) Child(label string) (Name, error) {
	child, err := NewName(label)
	if err != nil {
		return Name{}, err
	}
	joined, ok := child.Join(n)
	if !ok {
		return Name{}, errLongName
	}
	return joined, nil
}

// Join appends domain to n. It fails when the result would be too long.
func (n Name) Join(domain Name) (Name, bool) {
	if len(n.labels)+len(domain.labels) >= MaxName {
		return Name{}, false
	}
	return Name{n.labels + domain.labels}, true
}

// Trim removes domain from the end of n. It fails when n is not under it.
func (n Name) Trim(domain Name) (Name, bool) {
	if !n.Under(domain) {
		return Name{}, false
	}
	return Name{n.labels[:len(n.labels)-len(domain.labels)]}, true
}

// Rebase moves n from one domain to another. It fails when n is not under from,
// or the result would be too long.
func (n Name) Rebase(from, to Name) (Name, bool) {
	head, ok := n.Trim(from)
	if !ok {
		return Name{}, false
	}
	return head.Join(to)
}

// IsService reports whether n is a DNS-SD name: one with a _tcp or _udp label
// (RFC 6763 section 7).
func (n Name) IsService() bool {
	for l := range n.Labels() {
		if len(l) == 4 && (strings.EqualFold(l, "_tcp") || strings.EqualFold(l, "_udp")) {
			return true
		}
	}
	return false
}
