package lab

import (
	"cmp"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// Where the daemon is found by default.
const (
	ConfigPath  = "/etc/dotlocal/config.toml"
	StubAddress = "127.0.0.53:53"
)

const (
	// envBinary names another build of the daemon to test, such as one with
	// the race detector.
	envBinary     = "DOTLOCAL_BINARY"
	modulePattern = "libnss_mdns*.so.2"
)

// Root returns the top directory of the source tree.
func Root(t T) string {
	t.Helper()
	dir, err := os.Getwd()
	must(t, "find the source tree", err)
	for ; !exists(dir + "/go.mod"); dir = filepath.Dir(dir) {
		if dir == "/" {
			t.Fatalf("the working directory is not in the source tree")
		}
	}
	return dir
}

// Binary returns the path of the dotlocal program that "make build" left.
func Binary(t T) string {
	t.Helper()
	path := os.Getenv(envBinary)
	if path == "" {
		path = Root(t) + "/build/dotlocal"
	}
	if !exists(path) {
		t.Fatalf("%s is missing: run make build", path)
	}
	return path
}

// Dotlocal runs a dotlocal command to its end.
func (h *Host) Dotlocal(args ...string) Result {
	h.t.Helper()
	return h.Run(append([]string{Binary(h.t)}, args...)...)
}

// StartDaemon writes config to [ConfigPath], unless it is empty, starts
// "dotlocal serve" and waits until it is ready. When the test ends the daemon
// must stop cleanly, unless the test has ended it with Stop or Kill already.
func (h *Host) StartDaemon(config string) *Process {
	h.t.Helper()
	if config != "" {
		h.WriteFile(ConfigPath, config)
	}
	p := h.Start(Binary(h.t), "serve")
	p.WaitFor("msg=ready")
	h.t.Cleanup(func() {
		p.Signal(unix.SIGCONT)
		const killed = 128 + int(unix.SIGKILL)
		if result := p.Stop(); result.Code != 0 && result.Code != killed || strings.Contains(result.Stderr, "DATA RACE") {
			h.t.Errorf("%s: the daemon did not run cleanly (exit status %d)", h.Name, result.Code)
		}
	})
	return p
}

// Status is the part of "dotlocal status --json" that tests rely on.
type Status struct {
	Daemon struct{ Goroutines, Panics int }
	MDNS   struct {
		Records int
		Drops   map[string]int
		Links   []struct {
			Name       string
			IPv4, IPv6 string // the mode
			Sent       int    `json:"queries_sent"`
			Heard      int    `json:"packets_heard"`
		}
	}
}

// Status asks the host's daemon for its status.
func (h *Host) Status() (status Status) {
	h.t.Helper()
	must(h.t, "read the status", json.Unmarshal([]byte(h.MustRun(Binary(h.t), "status", "--json")), &status))
	return status
}

// InstallModules puts the NSS modules that "make build" left where the host's
// glibc finds them. $DOTLOCAL_MODULES names another directory of them.
func (h *Host) InstallModules() {
	h.t.Helper()
	if !h.installModules(cmp.Or(os.Getenv("DOTLOCAL_MODULES"), Root(h.t)+"/build/lib")) {
		h.t.Fatalf("build/lib holds no NSS modules: run make build")
	}
}

// InstallDebianModules does the same for Debian's libnss-mdns, from [Peers].
func (h *Host) InstallDebianModules() {
	h.t.Helper()
	if !h.installModules(debianModulesDir) {
		Unavailable(h.t, "libnss-mdns is not unpacked %s", os.Getenv(envFetchFail))
	}
}

func (h *Host) installModules(dir string) bool {
	h.t.Helper()
	modules, _ := filepath.Glob(dir + "/" + modulePattern)
	for _, module := range modules {
		h.Install(module, filepath.Join(LibDir(), filepath.Base(module)))
	}
	return len(modules) > 0
}
