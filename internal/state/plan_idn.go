package state

import (
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"

	"dotlocal/internal/dns/wire"
)

// addIDNForms repeats the international domains from index from on, in their
// other forms. Programs send a name in UTF-8, or as "xn--" labels if they convert
// it (RFC 5891 section 5). The copies come last, so that a form that has a route
// of its own keeps it.
func (p *Plan) addIDNForms(from int) {
	for i, domain := range p.Policy.Domains[from:] {
		if !isInternational(domain.Name.Wire()) {
			continue
		}
		for _, convert := range []func(string) (string, error){idna.Lookup.ToASCII, idna.Lookup.ToUnicode} {
			if form, ok := convertLabels(domain.Name, convert); ok {
				other := domain
				other.Name = form
				p.add(other, p.Domains[from+i])
			}
		}
	}
}

func isInternational(text string) bool {
	return utf8.RuneCountInString(text) != len(text) || strings.Contains(strings.ToLower(text), "xn--")
}

// convertLabels reports whether convert made another name. It is given only the
// international labels, since it would refuse others, such as "_tcp".
func convertLabels(name wire.Name, convert func(string) (string, error)) (wire.Name, bool) {
	labels := slices.Collect(name.Labels())
	for i, label := range labels {
		if !isInternational(label) {
			continue
		}
		converted, err := convert(label)
		if err != nil {
			return name, false
		}
		labels[i] = converted
	}
	form, err := wire.NewName(labels...)
	return form, err == nil && !form.Equal(name)
}
