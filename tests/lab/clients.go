package lab

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"sync"
	"time"
)

// A Client is a program that looks a name up through one C library or runtime.
// It is built on first use.
type Client struct {
	Name string

	source  string
	compile []string
	once    sync.Once
	err     error
}

// The clients. Musl needs [Peers].
var (
	Glibc    = &Client{Name: "glibc", source: "lookup.c", compile: []string{"gcc", "-Wall", "-Wextra", "-Werror"}}
	Musl     = &Client{Name: "musl", source: "lookup.c", compile: []string{"musl-gcc", "-static"}}
	StaticGo = &Client{Name: "go", source: "golookup", compile: []string{"go", "build", "-trimpath", "-ldflags=-s -w"}}
)

// A Family is the kind of address that a client asks for.
type Family string

// The families.
const (
	AnyFamily Family = "0"
	IPv4      Family = "4"
	IPv6      Family = "6"
)

// Found is what a client made of a name.
type Found struct {
	Elapsed time.Duration
	Error   string
	// Addrs are sorted, and carry their scope, as in fe80::5%2.
	Addrs []string
}

// Command installs the client in the host, and returns the arguments that run it.
func (c *Client) Command(h *Host, f Family, name string) []string {
	h.t.Helper()
	path, source := "/run/lookup-"+c.Name, Root(h.t)+"/tests/lab/testdata/"+c.source
	c.once.Do(func() {
		cmd := exec.Command(c.compile[0], slices.Concat(c.compile[1:], []string{"-o", path, source})...)
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
		if out, err := cmd.CombinedOutput(); err != nil {
			c.err = fmt.Errorf("%v: %w\n%s", cmd, err, out)
		}
	})
	if c.err != nil {
		Unavailable(h.t, "%v", c.err)
	}
	if !h.Exists(path) {
		h.Install(path, path)
	}
	return []string{path, string(f), name}
}

// Lookup runs the client in the host.
func (c *Client) Lookup(h *Host, f Family, name string) Found {
	h.t.Helper()
	return ReadFound(h.MustRun(c.Command(h, f, name)...))
}

// ReadFound reads a client's output. Anything else becomes the Error.
func ReadFound(output string) (found Found) {
	if err := json.Unmarshal([]byte(output), &found); err != nil {
		found.Error = fmt.Sprintf("no result: %q", output)
	}
	slices.Sort(found.Addrs)
	return found
}
