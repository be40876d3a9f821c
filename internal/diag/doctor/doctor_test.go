package doctor

import (
	"encoding/json"
	"errors"
	"io/fs"
	"net/netip"
	"testing"

	"dotlocal/internal/api"
	"dotlocal/internal/config"
	"dotlocal/internal/diag/glibc"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/state"
	"dotlocal/resolvconf"
)

// These tests judge given facts. tests/operate has doctor gather them from real
// machines, and follows its remedies.

// newExam is of a healthy machine whose daemon runs.
func newExam() *exam {
	return &exam{
		Machine: &Machine{
			State:  &state.Machine{Config: config.Default(), DNS: &resolvconf.Snapshot{}},
			Status: &api.StatusReply{Features: map[string]json.RawMessage{}},
		},
		resolver: glibc.Resolver{Servers: []netip.AddrPort{netip.MustParseAddrPort("127.0.0.53:53")}},
	}
}

// expect takes each finding as "LEVEL ID".
func expect(t *testing.T, what string, judge func(*findings), want ...string) {
	t.Helper()
	var f findings
	judge(&f)
	var got []string
	for _, finding := range f {
		got = append(got, string(finding.Level)+" "+finding.ID)
	}
	dnstest.Lines(t, what, got, want...)
}

func TestAFaultInTheConfigurationIsReportedOnce(t *testing.T) {
	e := newExam()
	check := func(f *findings) { e.checkConfig(t.Context(), f) }
	expect(t, "valid", check, "ok config")
	e.ownConfig, e.digest = true, "edited"
	expect(t, "edited", check, "warning config_not_loaded")
	e.ConfigErr = fs.ErrPermission
	expect(t, "private", check, "note config_unreadable")
	e.ConfigErr = errors.New("line 1\nline 2")
	expect(t, "invalid", check, "problem config_invalid", "problem config_invalid")
	e.Status.Daemon.Fallback = &api.Fallback{Errors: []string{"line 1"}}
	expect(t, "known to the daemon", check, "problem config_fallback", "problem config_invalid")

	e.Warnings = []string{"hosts"}
	e.Status.Warnings = []string{e.Status.Daemon.Fallback.String(), "line 2", "hosts", "news"}
	expect(t, "the daemon's warnings", e.checkRunningDaemon, "ok daemon", "warning daemon_warning")
}

func TestASilentServerIsAProblemOnlyWithoutAnother(t *testing.T) {
	judge := func(servers ...*server) func(*findings) {
		return func(f *findings) { newExam().judgeServers(servers, f) }
	}
	answering, silent, routed := &server{}, &server{}, &server{domain: wire.MustName("corp.example")}
	answering.status.Replies = 1
	expect(t, "one of two", judge(silent, answering), "ok upstream", "warning upstream_down")
	expect(t, "the only one", judge(silent, routed), "problem upstream_down", "warning upstream_down")
	expect(t, "none", judge(), "warning no_upstream")
}

func TestConflictsAreToldFromTheResponderStatus(t *testing.T) {
	e := newExam()
	check := func(f *findings) { e.checkResponder(t.Context(), f) }
	expect(t, "off", check)
	wanted := wire.MustName("laptop.local")
	api.ResponderSection.Set(e.Status, api.ResponderStatus{
		Host: api.PublishedName{Kind: api.KindHost, Name: wire.MustName("laptop-2.local"), Wanted: wanted, State: api.StateEstablished},
		Hosts: []api.PublishedName{
			{Kind: api.KindAlias, Name: wanted, Wanted: wanted, State: api.StateTaken},
			{Kind: api.KindAlias, Name: wanted, Wanted: wanted, State: api.StateEstablished},
		},
		Other: "avahi-daemon",
	})
	expect(t, "renamed and taken", check, "warning name_conflict", "warning name_conflict", "note other_responder")
}

func TestALinksNameGoesIntoACommandOnlyIfItIsPlain(t *testing.T) {
	e := newExam()
	for name, want := range map[string]string{"eth0": "turn multicast on: sudo ip link set eth0 multicast on", "a;b": "", "$(a)": ""} {
		e.State.Interfaces = []netlink.Interface{{Name: name, Up: true, Addrs: []netip.Prefix{netip.MustParsePrefix("192.0.2.1/24")}}}
		dnstest.Equal(t, name, e.enableLink(api.UnusedLink{Name: name}), want)
	}
}

func TestAnEmptyZoneIsNoSignOfUnicastLocal(t *testing.T) {
	for soa, want := range map[string]bool{
		"dc.corp.local. admin.corp.local.": true, "localhost. admin.example.": false, "local. admin.example.": false, "ns.example. nobody.invalid.": false,
	} {
		answer := lookup.Answer{Answers: dnstest.Records("local. SOA " + soa + " 1 1 1 1 1")}
		dnstest.Equal(t, soa, hasRecord(answer, wire.Local, wire.TypeSOA), want)
	}
}
