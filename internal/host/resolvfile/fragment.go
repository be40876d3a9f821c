package resolvfile

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Flags are what resolvconf(8) knows about a fragment besides its text.
type Flags struct {
	Metric     int  // lower comes first
	Exclusive  bool // its servers take every name that no other domain claims
	Private    bool // its servers take only its own domains
	Deprecated bool // its link has lost carrier, so it comes last
}

// flagsPrefix opens a stored fragment; the number is the format's version.
const flagsPrefix = "# dotlocal fragment 1:"

// JoinFragment returns the stored form of a fragment. The flags share its file
// so that one rename changes both.
func JoinFragment(flags Flags, text string) string {
	return fmt.Sprintf("%s metric=%d exclusive=%t private=%t deprecated=%t\n%s",
		flagsPrefix, flags.Metric, flags.Exclusive, flags.Private, flags.Deprecated, text)
}

// SplitFragment undoes JoinFragment. Other text has no flags.
func SplitFragment(stored string) (flags Flags, text string) {
	rest, ok := strings.CutPrefix(stored, flagsPrefix)
	if !ok {
		return flags, stored
	}
	header, text, _ := strings.Cut(rest, "\n")
	for word := range strings.FieldsSeq(header) {
		switch key, value, _ := strings.Cut(word, "="); key {
		case "metric":
			flags.Metric, _ = strconv.Atoi(value)
		case "exclusive":
			flags.Exclusive = value == "true"
		case "private":
			flags.Private = value == "true"
		case "deprecated":
			flags.Deprecated = value == "true"
		}
	}
	return flags, text
}

// FragmentText returns f's servers and domains, route-only ones included.
func (f File) FragmentText() string {
	domains := slices.Clone(f.Search)
	for _, domain := range f.RouteOnly {
		domains = append(domains, "~"+domain)
	}
	if f.CatchAll {
		domains = append(domains, "~.")
	}
	return File{Servers: f.Servers, Search: domains}.lines()
}
