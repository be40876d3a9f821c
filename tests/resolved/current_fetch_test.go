//go:build current

package resolved

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"dotlocal/tests/lab"
)

const (
	// currentSuite is the first of Debian's with systemd 259 or later.
	currentSuite = "forky"
	// envCurrent passes the unpacked packages' directory into the lab, or why there is none.
	envCurrent = "DOTLOCAL_TEST_SYSTEMD"
)

// The lab has no way to the mirror, so this comes before TestMain.
func init() {
	if os.Getenv(envCurrent) != "" {
		return
	}
	outcome, err := fetchCurrent()
	if err != nil {
		outcome = fmt.Sprint("cannot fetch a current systemd: ", err)
	}
	_ = os.Setenv(envCurrent, outcome)
}

// fetchCurrent unpacks systemd into the lab's cache, once. Nothing is installed.
func fetchCurrent() (root string, err error) {
	cache, err := lab.CacheDir()
	root = filepath.Join(cache, "systemd-"+currentSuite)
	if _, missing := os.Stat(root); err != nil || missing == nil {
		return root, err
	}
	mirror, err := debianMirror()
	if err := errors.Join(err, os.MkdirAll(cache, 0o755)); err != nil {
		return "", err
	}
	work, err := os.MkdirTemp(cache, "systemd")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(work)
	source := fmt.Sprintf("deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] %s %s main\n", mirror, currentSuite)
	config := fmt.Sprintf(`Dir::State::Lists "%[1]s/lists"; Dir::Cache "%[1]s/cache";
Dir::Etc::SourceList "%[1]s/sources.list"; Dir::Etc::SourceParts "-"; Debug::NoLocking "true";
Acquire::IndexTargets::deb::DEP-11::DefaultEnabled "false";
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
`, work)
	if err := errors.Join(os.WriteFile(work+"/sources.list", []byte(source), 0o644), os.WriteFile(work+"/apt.conf", []byte(config), 0o644)); err != nil {
		return "", err
	}
	cmd := exec.Command("sh", "-ec", `mkdir -p lists/partial cache/archives/partial
apt-get -qq -c apt.conf update
apt-get -qq -c apt.conf download libc6 libsystemd-shared systemd systemd-resolved
for archive in *.deb; do dpkg -x "$archive" root; done`)
	cmd.Dir = work
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w: %s", err, out)
	}
	return root, os.Rename(work+"/root", root)
}

// debianMirror returns the one from which the machine has its own release.
func debianMirror() (string, error) {
	out, err := exec.Command("sh", "-c",
		`. /etc/os-release; apt-get indextargets --no-release-info --format '$(REPO_URI)' "Release: $VERSION_CODENAME" "Component: main"`).Output()
	if mirrors := strings.Fields(string(out)); len(mirrors) > 0 {
		return mirrors[0], nil
	}
	return "", errors.Join(errors.New("apt knows no mirror of Debian"), err)
}
