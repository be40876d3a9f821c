package lab_test

import (
	"errors"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"

	"dotlocal/tests/lab"
)

// envMixed makes this program a package of mixed tests: the subtests below.
const envMixed = "LAB_TEST_MIXED"

const touched = "/etc/touched"

func mixedTests(t *testing.T) {
	t.Run("pure", func(*testing.T) {})
	t.Run("requires", func(t *testing.T) {
		lab.Require(t)
		if err := os.WriteFile(touched, nil, 0o644); err != nil {
			t.Error(err)
		}
	})
	t.Run("host", func(t *testing.T) { lab.NewHost(t, "laptop").WriteFile(touched, "") })
	t.Run("forgets", func(t *testing.T) {
		for network, address := range map[string]string{"udp": "127.0.0.1:53", "unix": "/run/none"} {
			if _, err := net.Dial(network, address); !errors.Is(err, syscall.EACCES) {
				t.Errorf("%s: %v", network, err)
			}
		}
	})
}

func TestPureTestsRunWithoutNamespaces(t *testing.T) {
	if os.Getenv(envMixed) != "" {
		mixedTests(t)
		return
	}
	t.Parallel()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	for ci, verdict := range map[string]string{"false": "SKIP", "true": "FAIL"} {
		// As in a container: root, but not allowed to make namespaces.
		machine := lab.NewHost(t, "machine")
		result := machine.Run("env", "-u", "DOTLOCAL_LAB_OUTER_NET", "CI="+ci, envMixed+"=1",
			"setpriv", "--bounding-set=-sys_admin", self, "-test.v", "-test.run=^"+t.Name()+"$")
		for test, want := range map[string]string{"pure": "PASS", "forgets": "PASS", "requires": verdict, "host": verdict} {
			if line := "--- " + want + ": " + t.Name() + "/" + test; !strings.Contains(result.Stdout, line) {
				t.Errorf("CI=%s: no %q in %v", ci, line, result)
			}
		}
		if !strings.Contains(result.Stdout, "needs the lab: cannot make namespaces") || (result.Code == 0) != (verdict == "SKIP") {
			t.Errorf("CI=%s: %v", ci, result)
		}
		if machine.Exists(touched) {
			t.Errorf("CI=%s: a test changed the machine", ci)
		}
	}
}
