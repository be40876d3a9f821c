package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"sync"
	"testing"
	"time"

	"dotlocal/tests/lab"
)

// A client is a program that looks a name up through one C library or runtime.
type client struct {
	path  string
	build func() error
}

var (
	glibc    = newClient("/run/lookup-glibc", "gcc", "-Wall", "-Wextra", "-Werror", "testdata/lookup.c")
	musl     = newClient("/run/lookup-musl", "musl-gcc", "-static", "testdata/lookup.c")
	staticGo = newClient("/run/lookup-go", "go", "build", "-trimpath", "-ldflags=-s -w", "./testdata/golookup")
)

// newClient builds the program on first use. The last argument is its source.
func newClient(path, compiler string, args ...string) client {
	return client{path, sync.OnceValue(func() error {
		cmd := exec.Command(compiler, slices.Insert(args, len(args)-1, "-o", path)...)
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%v: %w\n%s", cmd, err, out)
		}
		return nil
	})}
}

// A family is the client's first argument.
type family string

const (
	anyFamily family = "0"
	ipv4      family = "4"
	ipv6      family = "6"
)

// An outcome is what a client found. Addresses carry their scope, as in fe80::5%2.
type outcome struct {
	t    *testing.T
	what string

	Elapsed time.Duration
	Error   string
	Addrs   []string
}

func (c client) lookup(t *testing.T, host *lab.Host, f family, name string) outcome {
	t.Helper()
	if err := c.build(); err != nil {
		lab.Unavailable(t, "%v", err)
	}
	if !host.Exists(c.path) {
		host.Install(c.path, c.path)
	}
	o := outcome{t: t, what: fmt.Sprintf("%s %s %q", c.path, f, name)}
	if err := json.Unmarshal([]byte(host.MustRun(c.path, string(f), name)), &o); err != nil {
		t.Fatalf("%s: %v", o.what, err)
	}
	slices.Sort(o.Addrs)
	return o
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
