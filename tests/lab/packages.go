package lab

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Packages is a set of Debian packages. [Main] and [Run] unpack each set once
// into the user's cache, with the dependencies that the machine lacks, and lay
// it over /usr and /etc. Nothing is installed on the machine.
type Packages []string

// Peers is the software that dotlocal is tested with and against.
var Peers = Packages{
	"avahi-daemon", "bind9-dnsutils", "curl", "dnsmasq-base", "dnsperf", "iproute2", "iputils-ping",
	"libnss-mdns", "libnss-resolve", "llmnrd", "musl-tools", "nftables", "nscd", "nsd",
	"python3-zeroconf", "systemd-resolved", "unbound",
}

// debianModulesDir is where a layer keeps libnss-mdns, out of glibc's sight
// until a test asks for it.
const debianModulesDir = "/usr/lib/nss-mdns"

// libcPackages stay as the machine has them: the modules under test were built
// against that C library.
var libcPackages = regexp.MustCompile(`^(libc6|libc6-.*|libc-.*|locales)$`)

// CacheDir returns the directory that holds unpacked packages.
func CacheDir() (string, error) {
	if dir := os.Getenv(envCache); dir != "" {
		return dir, nil
	}
	dir, err := os.UserCacheDir()
	return filepath.Join(dir, "dotlocal", "lab"), err
}

// fetchAll returns the environment that tells the lab what it has to overlay.
// A failure is reported later, by the tests that miss a program.
func fetchAll(needs []Packages) []string {
	var layers []string
	var errs []error
	for _, packages := range needs {
		layer, err := packages.fetch()
		if err != nil {
			errs = append(errs, err)
			continue
		}
		layers = append(layers, layer)
	}
	env := []string{envLayers + "=" + strings.Join(layers, ":")}
	if err := errors.Join(errs...); err != nil {
		fmt.Fprintln(os.Stderr, "lab: cannot unpack the peers:", err)
		env = append(env, envFetchFail+"="+err.Error())
	}
	return env
}

// fetch returns the directory that holds the unpacked set.
func (p Packages) fetch() (string, error) {
	cache, err := CacheDir()
	if err != nil {
		return "", err
	}
	release, _ := os.ReadFile("/etc/os-release")
	key := sha256.Sum256(fmt.Append(release, slices.Sorted(slices.Values(p))))
	layer := filepath.Join(cache, fmt.Sprintf("%s-%x", p[0], key[:4]))
	if exists(layer) {
		return layer, nil
	}

	if err := os.MkdirAll(cache, 0o755); err != nil {
		return "", err
	}
	lock, err := os.Create(layer + ".lock")
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", err
	}
	if exists(layer) {
		return layer, nil
	}

	fmt.Fprintf(os.Stderr, "lab: unpacking %s into %s\n", strings.Join(p, ", "), layer)
	work := layer + ".partial"
	if err := os.RemoveAll(work); err != nil {
		return "", err
	}
	defer os.RemoveAll(work)
	if err := p.download(work); err != nil {
		return "", err
	}
	if err := unpack(work, work+"/root"); err != nil {
		return "", err
	}
	return layer, os.Rename(work+"/root", layer)
}

// download leaves the set's archives in dir. It keeps package lists of its own
// there, so it needs no root and does not rely on the machine's being fresh.
func (p Packages) download(dir string) error {
	config := fmt.Sprintf(`Dir::State::Lists "%[1]s/lists"; Dir::Cache "%[1]s/cache";
Debug::NoLocking "true"; Acquire::Retries "3"; APT::Install-Recommends "false";
Acquire::IndexTargets::deb::DEP-11::DefaultEnabled "false";
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
`, dir)
	if err := errors.Join(
		writeFile(dir+"/apt.conf", []byte(config), 0o644),
		os.MkdirAll(dir+"/lists/partial", 0o755),
		os.MkdirAll(dir+"/cache/archives/partial", 0o755),
	); err != nil {
		return err
	}
	apt := func(args ...string) (string, error) {
		return runTool(dir, "apt-get", append([]string{"-c", dir + "/apt.conf", "-q"}, args...)...)
	}
	if _, err := apt("update"); err != nil {
		return err
	}
	plan, err := apt(append([]string{"--simulate", "install"}, p...)...)
	if err != nil {
		return err
	}
	wanted := slices.Clone(p)
	for line := range strings.Lines(plan) {
		if words := strings.Fields(line); len(words) > 1 && words[0] == "Inst" && !libcPackages.MatchString(words[1]) {
			wanted = append(wanted, words[1])
		}
	}
	slices.Sort(wanted)
	_, err = apt(append([]string{"download"}, slices.Compact(wanted)...)...)
	return err
}

// unpack extracts the archives in dir into root.
func unpack(dir, root string) error {
	archives, err := filepath.Glob(dir + "/*.deb")
	if err != nil {
		return err
	}
	if err := errors.Join(os.MkdirAll(root+"/etc", 0o755), os.MkdirAll(root+debianModulesDir, 0o755)); err != nil {
		return err
	}
	for _, archive := range archives {
		if _, err := runTool(dir, "dpkg", "-x", archive, root); err != nil {
			return err
		}
	}
	for _, top := range []string{"/bin", "/sbin", "/lib", "/lib64"} {
		if err := mergeTree(root+top, root+"/usr"+top); err != nil {
			return err
		}
	}
	modules, err := filepath.Glob(root + LibDir() + "/" + modulePattern)
	for _, module := range modules {
		err = errors.Join(err, os.Rename(module, filepath.Join(root, debianModulesDir, filepath.Base(module))))
	}
	return err
}

// mergeTree moves the files below from to the same places below to, as the
// links of a merged /usr would have done on installation.
func mergeTree(from, to string) error {
	if info, err := os.Lstat(from); err != nil || !info.IsDir() {
		return nil //nolint:nilerr // Most sets have no such directory.
	}
	return filepath.WalkDir(from, func(path string, entry fs.DirEntry, err error) error {
		target := to + strings.TrimPrefix(path, from)
		switch {
		case err != nil:
			return err
		case entry.IsDir():
			return os.MkdirAll(target, 0o755)
		case entry.Type() == fs.ModeSymlink && exists(target):
			return nil // The link would replace the file that it points to.
		default:
			return os.Rename(path, target)
		}
	})
}

func runTool(dir, name string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(name, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w: %s", cmd, err, bytes.TrimSpace(stderr.Bytes()))
	}
	return string(out), nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}
