package dnssd

import (
	"cmp"

	"dotlocal/internal/dns/wire"
)

// BrowseDomainsName returns the name whose pointers list the domains that are browsed
// when a program names none (RFC 6763 section 11).
func BrowseDomainsName(domain wire.Name) (wire.Name, bool) {
	prefix, _ := Enumeration.Parent().Child("lb")
	return prefix.Join(domain)
}

// IsBrowseDomainsName reports whether BrowseDomainsName gives name.
func IsBrowseDomainsName(name wire.Name) bool {
	full, _ := BrowseDomainsName(name.Parent().Parent().Parent())
	return full.Equal(name)
}

// CompareInstances orders the full names of services by type, and then by instance.
func CompareInstances(a, b wire.Name) int {
	a, b = a.Fold(), b.Fold()
	return cmp.Or(cmp.Compare(a.Parent().String(), b.Parent().String()), cmp.Compare(a.First(), b.First()))
}
