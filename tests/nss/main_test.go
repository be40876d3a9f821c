// Package nss_test loads the built NSS modules into real programs. Tests that
// need an exact answer serve it from a table, through the real server; the rest
// run the daemon.
package nss_test

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/nss"
	"dotlocal/tests/lab"
)

var (
	smallModules = []string{"mdns4", "mdns6", "mdns_minimal", "mdns4_minimal", "mdns6_minimal"}
	allModules   = append([]string{"mdns"}, smallModules...)
)

// Outcomes as testdata/probe.c prints them.
const (
	declined    = "UNAVAIL EINVAL NO_RECOVERY"
	unavailable = "UNAVAIL ETIMEDOUT NO_RECOVERY"
	notFound    = "NOTFOUND ENOENT HOST_NOT_FOUND"
	noData      = "NOTFOUND ENOENT NO_DATA"
	tryAgain    = "TRYAGAIN EAGAIN TRY_AGAIN"
)

const recommendedLine = "files mdns_minimal [NOTFOUND=return] dns"

// scratch holds what the tests compile.
var scratch string

type suite struct{ *testing.M }

func (s suite) Run() int {
	var err error
	scratch, err = os.MkdirTemp("", "dotlocal-nss")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	defer os.RemoveAll(scratch)
	return s.M.Run()
}

func TestMain(m *testing.M) { lab.Main(suite{m}, lab.Peers) }

// A recipe is a shell command, run once in the top directory, that makes $OUT.
func recipe(name, command string) func(*testing.T) string {
	var once sync.Once
	var output []byte
	var err error
	return func(t *testing.T) string {
		t.Helper()
		path, root := scratch+"/"+name, lab.Root(t)
		once.Do(func() {
			cmd := exec.Command("sh", "-ec", command)
			cmd.Dir, cmd.Env = root, append(os.Environ(), "OUT="+path, "MAKEFLAGS=")
			output, err = cmd.CombinedOutput()
		})
		if err != nil {
			t.Fatalf("build %s: %v\n%s", name, err, output)
		}
		return path
	}
}

const (
	compile  = "gcc -Wall -Wextra -Werror -pthread "
	sanitize = "-g -fsanitize=address,undefined -fno-sanitize-recover=all "
)

var (
	hostProgram    = recipe("host", compile+"-o $OUT tests/nss/testdata/host.c")
	probeProgram   = recipe("probe", compile+"-o $OUT tests/nss/testdata/probe.c -ldl")
	sanitizedProbe = recipe("probe-asan", compile+sanitize+"-o $OUT tests/nss/testdata/probe.c -ldl")
	// The Go runtime cannot be sanitized, so this mdns is its front alone.
	sanitizedModules = recipe("lib-asan", "make -f cgo/modules.mk small-modules MODULE_DIR=$OUT MODULE_CFLAGS='"+sanitize+"'\n"+
		compile+sanitize+"-shared -fPIC -DMODULE=mdns -o $OUT/libnss_mdns.so.2 cgo/nss.c cgo/client.c")
	plainGoBuild = recipe("lib-plain", "CGO_ENABLED=1 go build -buildvcs=false -trimpath -buildmode=c-shared -o $OUT/libnss_mdns.so.2 ./cgo")
	goProgram    = recipe("gohost", "CGO_ENABLED=1 go build -buildvcs=false -trimpath -o $OUT ./tests/nss/testdata/gohost")
)

// machine is a host with our modules installed.
type machine struct {
	*lab.Host
	t *testing.T
}

func newMachine(t *testing.T, links ...*lab.Link) machine {
	t.Helper()
	m := machine{lab.NewHost(t, "laptop", links...), t}
	m.InstallModules()
	return m
}

// eachModule runs test in parallel, on machines that use one module alone.
func eachModule(t *testing.T, modules []string, test func(m machine, module string)) {
	t.Helper()
	for _, module := range modules {
		t.Run(module, func(t *testing.T) {
			t.Parallel()
			m := newMachine(t)
			m.SetHostsLine(module)
			test(m, module)
		})
	}
}

func (m machine) listen(path string) (ln net.Listener) {
	m.t.Helper()
	if err := m.Do(func() (err error) {
		ln, err = nss.Listen(path)
		return err
	}); err != nil {
		m.t.Fatal(err)
	}
	m.t.Cleanup(func() { _ = ln.Close() })
	return ln
}

// serve answers from the table at path, in the protocol that belongs there.
func (m machine) serve(path string) *nss.Server {
	m.t.Helper()
	server, ln := nss.NewServer(table{}), m.listen(path)
	serve := server.Serve
	if path == nss.AvahiSocketPath {
		serve = server.ServeAvahi
	}
	done := make(chan error)
	go func() { done <- serve(m.t.Context(), ln) }()
	m.t.Cleanup(func() {
		if err := <-done; err != nil {
			m.t.Error(err)
		}
	})
	return server
}

// mock hands each connection at path to handle, one after another.
func (m machine) mock(path string, handle func(net.Conn)) {
	m.t.Helper()
	ln := m.listen(path)
	var serving sync.WaitGroup
	serving.Go(func() {
		for {
			conn, err := ln.Accept()
			if err != nil {
				return
			}
			handle(conn)
			_ = conn.Close()
		}
	})
	m.t.Cleanup(func() {
		_ = ln.Close()
		serving.Wait()
	})
}

// denyOurSocket has the effect of a security policy on a probe that has taken
// the step "confine".
func (m machine) denyOurSocket() {
	m.t.Helper()
	m.MustRun("mkdir", "-p", "/run/dotlocal")
	m.MustRun("chmod", "0", "/run/dotlocal")
}

func lines(text string) []string { return strings.Split(strings.TrimSuffix(text, "\n"), "\n") }

// probe returns a line for each call.
func (m machine) probe(module string, steps ...string) []string {
	m.t.Helper()
	return lines(m.MustRun(append([]string{probeProgram(m.t), lab.LibDir(), module}, steps...)...))
}

func (m machine) probeSanitized(module string, steps ...string) []string {
	m.t.Helper()
	return lines(m.MustRun(append([]string{sanitizedProbe(m.t), sanitizedModules(m.t), module}, steps...)...))
}

// outcomes maps steps of the probe to what it must print.
type outcomes map[string]string

func (m machine) expect(module string, want outcomes, first ...string) {
	m.t.Helper()
	var steps []string
	for step := range want {
		steps = append(steps, step)
	}
	slices.Sort(steps)
	got := outcomes{}
	for i, line := range m.probe(module, append(first, steps...)...) {
		got[steps[i]] = line
	}
	if diff := cmp.Diff(want, got); diff != "" {
		m.t.Errorf("%s (-want +got):\n%s", module, diff)
	}
}

// host runs a mode of testdata/host.c.
func (m machine) host(mode, name string) string {
	m.t.Helper()
	return m.MustRun(hostProgram(m.t), mode, name)
}

func (m machine) expectHost(mode, name, want string) {
	m.t.Helper()
	if got := m.host(mode, name); got != want {
		m.t.Errorf("%s %s: got %q, want %q", mode, name, got, want)
	}
}

// table is a resolver that knows a few names, all on interface 7.
type table struct{}

var longLabel = strings.Repeat("x", wire.MaxLabel)

func found(name string, addrs ...string) lookup.Host {
	host := lookup.Host{Status: lookup.Found, Name: wire.MustName(name), TTL: 120}
	for _, addr := range addrs {
		host.Addrs = append(host.Addrs, lookup.HostAddr{Addr: netip.MustParseAddr(addr), Link: 7})
	}
	return host
}

func (table) CachedHost(req lookup.HostRequest) (lookup.Host, bool) {
	switch label := req.Name.Fold().First(); label {
	case "nas":
		return found("nas.local", "192.0.2.5", "192.0.2.6", "fe80::5", "fd00::5"), true
	case "git":
		return found("box.local", "192.0.2.7", "fd00::7"), true
	case "plug", "my_plug", "café", "my tv", longLabel:
		return found(label+".local", "192.0.2.8"), true
	case "trap":
		return found("$(reboot).local", "192.0.2.9"), true
	case "many":
		var addrs []string
		for i := range 100 {
			addrs = append(addrs, fmt.Sprint("192.0.2.", i+1))
		}
		return found("many.local", addrs...), true
	case "busy":
		return lookup.Host{Status: lookup.TryAgain}, true
	case "corp":
		return lookup.Host{Status: lookup.Declined}, true
	}
	return lookup.Host{}, false
}

func (table) Host(ctx context.Context, req lookup.HostRequest) lookup.Host {
	switch req.Name.First() {
	case "slow":
		time.Sleep(100 * time.Millisecond)
		return found("slow.local", "192.0.2.10")
	case "stuck":
		<-ctx.Done()
	}
	return lookup.Host{Status: lookup.NotFound}
}

func (table) Address(_ context.Context, req lookup.AddressRequest) lookup.Host {
	switch req.Addr.String() {
	case "169.254.0.5", "fe80::5", "192.0.2.5", "fd00::5":
		return found("nas.local")
	case "169.254.0.9":
		return found(`evil\010root.local`)
	}
	return lookup.Host{Status: lookup.NotFound}
}
