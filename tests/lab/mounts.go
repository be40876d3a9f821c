package lab

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// The layers of every overlay live on the lab's own /run.
const (
	machineDir = "/run/.lab/machine" // the machine's directories, without an overlay
	seedDir    = "/run/.lab/seed"    // what makes every machine look alike
	scratchDir = "/run/.lab/scratch" // changes; each host mounts its own tmpfs here
)

var overlaid = []string{"/etc", "/usr"}

// prepareLab furnishes the fresh namespaces in which process 1 starts.
func prepareLab() error {
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return fmt.Errorf("make mounts private: %w", err)
	}
	if err := mount("proc", "/proc", "proc", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, ""); err != nil {
		return err
	}
	if err := mountTmpfs("/run"); err != nil {
		return err
	}
	// Overlays stack only two deep, so a host's cannot rest on the lab's.
	for _, dir := range overlaid {
		if err := mount(dir, machineDir+dir, "", unix.MS_BIND, ""); err != nil {
			return err
		}
	}
	if err := writeSeed(); err != nil {
		return fmt.Errorf("seed the overlays: %w", err)
	}
	return furnish("lab")
}

// furnish gives the calling thread's namespaces a name, a loopback interface
// and throw-away system directories.
func furnish(hostname string) error {
	if err := mountTmpfs(scratchDir); err != nil {
		return err
	}
	for _, dir := range overlaid {
		if err := mountOverlay(dir); err != nil {
			return err
		}
	}
	if err := mountTmpfs("/var/lib"); err != nil {
		return err
	}
	// Read-only tells systemd's programs not to wait for udev. A container may
	// refuse the mount; only /sys/class/net is then wrong.
	_ = mount("sysfs", "/sys", "sysfs", unix.MS_RDONLY|unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "")
	return errors.Join(
		unix.Sethostname([]byte(hostname)),
		writeFile("/etc/hostname", []byte(hostname+"\n"), 0o644),
		prepareNetwork(),
	)
}

func mountOverlay(dir string) error {
	lower := []string{seedDir + dir}
	for _, layer := range filepath.SplitList(os.Getenv(envLayers)) {
		lower = append(lower, layer+dir)
	}
	lower = append(lower, machineDir+dir)
	upper, work := scratchDir+dir+"/upper", scratchDir+dir+"/work"
	if err := errors.Join(os.MkdirAll(upper, 0o755), os.MkdirAll(work, 0o755)); err != nil {
		return err
	}
	options := fmt.Sprintf("lowerdir=%s,upperdir=%s,workdir=%s", strings.Join(lower, ":"), upper, work)
	if Rootless() {
		options += ",userxattr"
	}
	return mount("overlay", dir, "overlay", 0, options)
}

func mountTmpfs(dir string) error { return mount("tmpfs", dir, "tmpfs", 0, "mode=755") }

func mount(source, target, kind string, flags uintptr, options string) error {
	if err := os.MkdirAll(target, 0o755); err != nil {
		return err
	}
	if err := unix.Mount(source, target, kind, flags, options); err != nil {
		return fmt.Errorf("mount %s on %s: %w", source, target, err)
	}
	return nil
}

// writeSeed makes the layer that hides the machine's own name service. It also
// holds whatever tests write to, because without real root only files and
// directories that the user owns can be copied up.
func writeSeed() error {
	passwd, group := "root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/false\n", "root:x:0:\nnogroup:x:65534:\n"
	for i, user := range []string{"avahi", "systemd-resolve"} {
		id := 901 + i
		if Rootless() {
			id = 0
		}
		passwd += fmt.Sprintf("%s:x:%d:%d::/:/bin/false\n", user, id, id)
		group += fmt.Sprintf("%s:x:%d:\n", user, id)
	}
	var errs []error
	for name, text := range map[string]string{
		"passwd":        passwd,
		"group":         group,
		"hostname":      "",
		"hosts":         "127.0.0.1 localhost\n::1 localhost\n",
		"host.conf":     "multi on\n",
		"resolv.conf":   "",
		"nsswitch.conf": nsswitch("files dns"),
	} {
		errs = append(errs, writeFile(seedDir+"/etc/"+name, []byte(text), 0o644))
	}
	for _, dir := range []string{LibDir(), "/usr/bin", "/usr/sbin", "/usr/local/bin", "/usr/local/sbin", "/etc/ssl/certs"} {
		errs = append(errs, os.MkdirAll(seedDir+dir, 0o755))
	}
	hidden, _ := filepath.Glob(LibDir() + "/" + modulePattern)
	hidden = append(hidden, "/etc/avahi", "/etc/dotlocal", "/etc/mdns.allow", "/etc/systemd")
	for _, path := range hidden {
		errs = append(errs, unix.Mknod(seedDir+path, unix.S_IFCHR, 0)) // a whiteout
	}
	return errors.Join(errs...)
}

func nsswitch(hosts string) string {
	return "passwd: files\ngroup: files\nservices: files\nprotocols: files\nhosts: " + hosts + "\n"
}

// LibDir returns the directory in which glibc looks for NSS modules.
func LibDir() string {
	for _, pattern := range []string{"/usr/lib/*-linux-gnu*", "/usr/lib64"} {
		// On a multiarch machine, amd64 sorts after i386.
		if found, _ := filepath.Glob(pattern + "/libc.so.6"); len(found) > 0 {
			return filepath.Dir(found[len(found)-1])
		}
	}
	return "/usr/lib"
}
