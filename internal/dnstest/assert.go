// Package dnstest holds the records, certificates and assertions that tests
// share. To wait for a condition, use Eventually of tests/lab.
package dnstest

import (
	"reflect"
	"strings"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

// T is the part of testing.TB that assertions need. They let a test go on.
type T interface {
	Helper()
	Errorf(format string, args ...any)
}

// Must returns value, and panics if err is not nil. It is for a test's set-up.
func Must[V any](value V, err error) V {
	if err != nil {
		panic(err)
	}
	return value
}

var unexportedToo = cmp.Exporter(func(reflect.Type) bool { return true })

// Equal compares deeply, unexported fields included. A nil slice or map equals
// an empty one.
func Equal[V any](t T, what string, got, want V) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty(), unexportedToo); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

// Lines is [Equal] for a list of strings.
func Lines(t T, what string, got []string, want ...string) {
	t.Helper()
	Equal(t, what, got, want)
}

// Contains checks that text has each of parts.
func Contains(t T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

// ErrorContains checks that there is an error, and that it says each of parts.
func ErrorContains(t T, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Errorf("no error, want one with %q", parts)
		return
	}
	Contains(t, err.Error(), parts...)
}
