package avahibus

import (
	"errors"
	"strings"
	"testing"

	"dotlocal/internal/front/bus"
)

func TestNamesAreReadAndWrittenWithAvahisEscapes(t *testing.T) {
	const refused = "refused"
	for text, want := range map[string]string{
		"": "", ".": "", "pc.local.": "pc.local", "My Printer._ipp._tcp": `My\032Printer._ipp._tcp`,
		`a\.b\\c.d`: `a\.b\\c.d`, `\065\046`: `A\.`, "Büro": `B\195\188ro`, "@[`{": `\064\091\096\123`,
		"a..b": refused, ".a": refused, `a\`: refused, `a\x`: refused, `a\06`: refused, `a\256`: refused,
		`a\000`: refused, `B\252ro`: refused, "\uFFFE": refused, strings.Repeat("a", 64): refused,
	} {
		got := refused
		if name, ok := parseName(text); ok {
			got = formatName(name)
		}
		if got != want {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}

func TestTheNextLabelCountsUpAndStaysWholeText(t *testing.T) {
	for label, want := range map[string]string{
		"A": "A #2", "A #2": "A #3", "A #9 #99": "A #9 #100", "A #02": "A #02 #2", "A #": "A # #2", "A #+1": "A #+1 #2",
		"x" + strings.Repeat("ü", 31): "x" + strings.Repeat("ü", 29) + " #2",
	} {
		if got := nextLabel(label, " #"); got != want {
			t.Errorf("%q: got %q, want %q", label, got, want)
		}
	}
}

func TestAFailureCarriesItsNameAndAMessage(t *testing.T) {
	for f, want := range map[failure]bus.Error{
		errInvalidHostName: {Name: "org.freedesktop.Avahi.InvalidHostNameError", Message: "Invalid host name"},
		errInvalidDNSError: {Name: "org.freedesktop.Avahi.InvalidDNSErrorError", Message: "Invalid DNSError"},
		errAccessDenied:    {Name: bus.AccessDenied, Message: "Access denied"},
	} {
		if got, ok := errors.AsType[*bus.Error](f); !ok || *got != want {
			t.Errorf("%s: got %v, want %v", string(f), got, want)
		}
	}
}
