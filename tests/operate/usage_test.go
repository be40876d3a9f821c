package operate

import (
	"strings"
	"testing"

	"dotlocal/tests/lab"
)

func TestMistakesOnTheCommandLineAreExplained(t *testing.T) {
	t.Parallel()
	h := lab.NewHost(t, "laptop")
	for command, says := range map[string]string{
		"stats":                                 "did you mean status?",
		"start":                                 "serve",
		"printer.local":                         "dotlocal query printer.local",
		"help stats":                            "did you mean status?",
		"completion csh":                        "not bash, zsh",
		"completion bash x":                     "takes no argument",
		"--json status":                         "options go after its name",
		"status -json":                          "did you mean --json?",
		"status --jsn":                          "did you mean --json?",
		"status ---x":                           "is not an option",
		"status --json=yes":                     "true or false",
		"status now":                            `takes no argument, but was given "now"`,
		"serve --config":                        "--config needs a value",
		"browse --timeout 3":                    `--timeout takes a time with its unit, such as 3s or 500ms, not "3"`,
		"monitor -c -1":                         "--count takes a whole number",
		"resolvconf -a eth0 -m x":               "--metric takes a whole number",
		"query":                                 "NAME is missing\nUsage: dotlocal query NAME [TYPE]",
		"publish Wiki _http._tcp":               "PORT is missing",
		"flush a b":                             `"b" is an argument too many`,
		"browse _ipp._tcp b":                    `"b" is an argument too many`,
		"query http://printer.local/":           "give only its host: printer.local",
		"explain ipp://me@nas:631/a":            "give only its host: nas",
		"doctor http://nas.local":               "give only its host: nas.local",
		"query AAAA nas":                        "the name comes first: nas AAAA",
		"query @192.0.2.2 nas":                  "chooses the server itself",
		"install --nss-only --replace-resolved": "exclude each other",
		"mdns eth0 off":                         "which come first",
	} {
		check(t, h.Dotlocal(strings.Fields(command)...), exitUsage, says, "--help")
	}
	if flag, command := h.Dotlocal("--version"), h.Dotlocal("version"); flag.Code != 0 || flag.Stdout != command.Stdout {
		t.Errorf("%v\n%v", flag, command)
	}
}

func TestFailuresSayWhatToTryNext(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.expect(exitNoDaemon, "status", "dotlocal doctor")
	h.start("")
	for _, name := range []string{"printer.local:631", "pi@printer.local", "printer.local/", "printer.local "} {
		check(t, h.Dotlocal("query", name), exitFailure, "try printer.local\n")
	}
	h.expect(exitFailure, "query büro.example", "try xn--bro-hoa.example")
	// These may be parts of real names.
	h.expectingMisses(func() {
		for _, name := range []string{"00:11@Kitchen._raop._tcp.local", "0/25.2.0.192.in-addr.arpa", "2001:db8::9"} {
			if r := h.Dotlocal("query", name); r.Stderr != "" {
				t.Error(r)
			}
		}
	})
	h.expect(exitFailure, "publish Wiki _http._tcp 80", "[responder] in "+lab.ConfigPath)
	h.expect(0, "flush all", "without a name")
	check(t, h.RunCmd(h.asUser("flush")), exitDenied, "sudo")
}
