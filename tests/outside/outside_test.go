// Package outside uses the public packages as another module does.
package outside

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.MainOrPure(m) }

// goCommand runs the go command in dir, with no way to download anything.
func goCommand(t *testing.T, dir string, args ...string) string {
	t.Helper()
	cmd := exec.Command("go", args...)
	var stderr strings.Builder
	cmd.Dir, cmd.Stderr = dir, &stderr
	cmd.Env = append(os.Environ(), "GOPROXY=off", "GOFLAGS=-buildvcs=false", "GOWORK=", "CGO_ENABLED=0")
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("go %s: %v\n%s%s", strings.Join(args, " "), err, out, &stderr)
	}
	return string(out)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// publicPackages returns the import paths of the libraries that another module may use.
func publicPackages(t *testing.T) []string {
	t.Helper()
	all := goCommand(t, lab.Root(t), "list", "-f", `{{if ne .Name "main"}}{{.ImportPath}}{{end}}`, "./...")
	public := slices.DeleteFunc(strings.Fields(all), func(path string) bool {
		return isInternal(path) || strings.HasPrefix(path, "dotlocal/tests/")
	})
	if !slices.Contains(public, "dotlocal/stub") {
		t.Fatalf("the public packages are %v", public)
	}
	return public
}

func isInternal(path string) bool { return strings.HasPrefix(path, "dotlocal/internal/") }

// newModule returns a module that holds the programs in testdata.
func newModule(t *testing.T) (dir string) {
	t.Helper()
	dir = t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(filepath.Join(lab.Root(t), "tests/outside/testdata"))))
	goCommand(t, dir, "mod", "init", "example.org/outside")
	return dir
}

// withWorkspace and withReplace are the two ways of docs/go.md.
func withWorkspace(t *testing.T) (dir string) {
	t.Helper()
	dir = newModule(t)
	goCommand(t, dir, "work", "init", ".", lab.Root(t))
	return dir
}

func withReplace(t *testing.T) (dir string) {
	t.Helper()
	dir = newModule(t)
	goCommand(t, dir, "mod", "edit", "-require=dotlocal@v0.0.0", "-replace=dotlocal="+lab.Root(t))
	// In place of "go mod tidy", which downloads what the dependencies' tests need.
	sums, err := os.ReadFile(filepath.Join(lab.Root(t), "go.sum"))
	must(t, err)
	must(t, os.WriteFile(filepath.Join(dir, "go.sum"), sums, 0o644))
	goCommand(t, dir, "list", "-mod=mod", "-deps", "./...")
	return dir
}

func TestEveryPublicPackageHasAnExampleThatRunsOutside(t *testing.T) {
	t.Parallel()
	host := lab.NewHost(t, "laptop")
	host.StartDaemon("") // for package client
	dir, packages := withWorkspace(t), publicPackages(t)
	for _, path := range packages {
		name := strings.TrimPrefix(path, "dotlocal/")
		files, err := filepath.Glob(filepath.Join(lab.Root(t), name, "example*_test.go"))
		must(t, err)
		must(t, os.MkdirAll(filepath.Join(dir, name), 0o755))
		for _, file := range files {
			text, err := os.ReadFile(file)
			must(t, err)
			must(t, os.WriteFile(filepath.Join(dir, name, filepath.Base(file)), text, 0o644))
		}
		program := filepath.Join(dir, name, "examples")
		goCommand(t, dir, "test", "-c", "-o", program, "./"+name)
		if out := host.MustRun(program, "-test.v"); !strings.Contains(out, "--- PASS: Example") {
			t.Errorf("%s ran no example:\n%s", path, out)
		}
	}
}

func TestProgramWrittenAgainstTheReleaseStillWorks(t *testing.T) {
	t.Parallel()
	const want = "upstream vpn.example.\n[192.0.2.1:53] [example.com]\ntrue false 0\n[1 6 0 0] {0 0}\n<nil>\n"
	for way, module := range map[string]func(*testing.T) string{"replace": withReplace, "go.work": withWorkspace} {
		if got := goCommand(t, module(t), "run", "./released", t.TempDir()); got != want {
			t.Errorf("with %s: got\n%swant\n%s", way, got, want)
		}
	}
}

func TestOwnResolverAnswersGlibc(t *testing.T) {
	t.Parallel()
	host, dir := lab.NewHost(t, "laptop", lab.NewLink(t, lab.DualStack)), withReplace(t)
	goCommand(t, dir, "build", "-o", "program", "./ownresolver")
	host.InstallModules()
	host.SetHostsLine("mdns_minimal [NOTFOUND=return] dns")
	host.WriteFile("/etc/resolv.conf", "nameserver 127.0.0.53\n")
	host.Start(filepath.Join(dir, "program")).WaitFor("ready")

	for _, c := range []struct{ database, key, want string }{
		{"ahostsv4", "nas.local", "192.0.2.70"},
		{"hosts", "169.254.0.70", "nas.local"},
		{"ahostsv4", "www.example", "192.0.2.80"},
	} {
		if got := host.MustRun("getent", c.database, c.key); !strings.Contains(got, c.want) {
			t.Errorf("%s: got %q, want %s", c.key, got, c.want)
		}
	}
	for kind, want := range map[uint16]string{dns.TypeSRV: "0 0 80 www.example.", dns.TypeTXT: `"path=/"`} {
		if got := lab.Data(host.Ask("www.example", kind).Answer); !slices.Equal(got, []string{want}) {
			t.Errorf("got %q, want %s", got, want)
		}
	}
	if got := host.Ask("other.example", dns.TypeA).Rcode; got != dns.RcodeRefused {
		t.Errorf("got %s", dns.RcodeToString[got])
	}
}
