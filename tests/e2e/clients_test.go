package e2e

import (
	"fmt"
	"slices"
	"testing"

	"dotlocal/tests/lab"
)

type (
	client struct{ *lab.Client }
	family = lab.Family
)

var glibc, musl, staticGo = client{lab.Glibc}, client{lab.Musl}, client{lab.StaticGo}

const anyFamily, ipv4, ipv6 = lab.AnyFamily, lab.IPv4, lab.IPv6

// An outcome is what a client found.
type outcome struct {
	t    *testing.T
	what string
	lab.Found
}

func (c client) lookup(t *testing.T, host *lab.Host, f family, name string) outcome {
	t.Helper()
	return outcome{t, fmt.Sprintf("%s %s %q", c.Name, f, name), c.Lookup(host, f, name)}
}

// getaddrinfo looks name up through the laptop's glibc.
func (h *home) getaddrinfo(f family, name string) outcome {
	h.t.Helper()
	return glibc.lookup(h.t, h.laptop, f, name)
}

func (o outcome) is(addrs ...string) bool {
	return slices.Equal(o.Addrs, slices.Sorted(slices.Values(addrs)))
}

func (o outcome) want(addrs ...string) outcome {
	o.t.Helper()
	if !o.is(addrs...) {
		o.t.Errorf("%s = %v %s, want %v", o.what, o.Addrs, o.Error, addrs)
	}
	return o
}

func (o outcome) wantError(anyOf ...string) outcome {
	o.t.Helper()
	if !slices.Contains(anyOf, o.Error) {
		o.t.Errorf("%s = %v %s, want %v", o.what, o.Addrs, o.Error, anyOf)
	}
	return o
}

func addressesOf(host *lab.Host) []string {
	var addrs []string
	for _, addr := range host.NICs[0].Addrs() {
		addrs = append(addrs, addr.String())
	}
	return addrs
}
