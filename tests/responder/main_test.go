// Package responder_test runs the daemon's responder, browser and LLMNR against
// other people's software.
package responder_test

import (
	"encoding/json"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.Main(m, lab.Peers, lab.Packages{"avahi-utils", "dbus-daemon"}) }

const (
	enabled     = "[responder]\nenabled = true\n"
	servicesDir = "/etc/dotlocal/services/"
	namesPath   = "/var/lib/dotlocal/names.json"
)

var laser = lab.Service{Instance: "Büro Laser 1.2", Type: "_ipp._tcp", Port: 631, TXT: []string{"rp=queue", "note=first floor"}}

// name is an entry of the status as scripts see it.
type name struct {
	Name, Wanted, State string
	Renames             int
}

type status struct {
	Warnings []string
	Features struct {
		Responder *struct {
			Host            name
			Hosts, Services []name
			BadFiles        []string `json:"bad_files"`
			Other           string
		}
		LLMNR *name
	}
}

func statusOf(t *testing.T, h *lab.Host) (s status) {
	t.Helper()
	result := h.Dotlocal("status", "--json")
	if err := json.Unmarshal([]byte(result.Stdout), &s); err != nil {
		t.Fatalf("%v: %s", err, result)
	}
	return s
}

// startResponder waits until the daemon answers for label.local.
func startResponder(h *lab.Host, config, label string) *lab.Process {
	p := h.StartDaemon(enabled + config)
	p.WaitFor("msg=answering host=" + label + ".local")
	return p
}

func reload(t *testing.T, h *lab.Host, config string) {
	t.Helper()
	h.WriteFile(lab.ConfigPath, config)
	h.MustRun(lab.Binary(t), "reload")
}

// dig asks a responder directly, and returns the sorted data of its answers.
func dig(from *lab.Host, server netip.Addr, question ...string) []string {
	out := from.Run(append([]string{"dig", "+short", "+time=2", "+tries=3", "-p", "5353", "@" + server.String()}, question...)...).Stdout
	return slices.Sorted(strings.SplitSeq(strings.TrimSpace(out), "\n"))
}

func awaitAddress(t *testing.T, h *lab.Host, name string, want netip.Addr) {
	t.Helper()
	lab.Eventually(t, name+" resolves to "+want.String(), func() bool {
		return slices.Equal(lab.Data(h.Ask(name, dns.TypeA).Answer), []string{want.String()})
	})
}
