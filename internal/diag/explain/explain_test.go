package explain

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"

	"dotlocal/internal/api"
	"dotlocal/internal/config"
	"dotlocal/internal/diag/glibc"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/host/hosts"
	"dotlocal/internal/host/nsswitch"
	"dotlocal/internal/state"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.MainOrPure(m) }

// newMachine's daemon gives the outcomes listed, and otherwise not_found. Each
// question that it gets is added to asked.
func newMachine(resolvConf string, outcomes map[string]api.Outcome) (m *Machine, asked *[]string) {
	asked = new([]string)
	return &Machine{
		State:    &state.Machine{Config: config.Default()},
		Resolver: glibc.ParseResolver([]byte(resolvConf), "laptop", func(string) (string, bool) { return "", false }),
		Trace: func(_ context.Context, args api.TraceArgs) (api.TraceReply, error) {
			*asked = append(*asked, strings.TrimSpace(fmt.Sprintf("%s %d %s", args.Name.Short(), args.Type, args.Module)))
			outcome, listed := outcomes[args.Name.Short()]
			if !listed {
				outcome = api.NotFound
			}
			return api.TraceReply{Outcome: outcome, Steps: []api.Step{{Name: args.Name}}}, nil
		},
	}, asked
}

func question(name string, t wire.Type) Question {
	return Question{QueryArgs: api.QueryArgs{Name: wire.MustName(name), Type: t}}
}

func TestDNSSourceWalksTheSearchListAsGlibcDoes(t *testing.T) {
	const stub = "nameserver 127.0.0.53\nsearch a.example b.example\n"
	for _, c := range []struct {
		about, resolvConf, name string
		outcomes                map[string]api.Outcome
		want                    api.Outcome
		asked                   int
	}{
		{"a find ends it", stub, "nas", map[string]api.Outcome{"nas.b.example": api.Found}, api.Found, 2},
		{"a failure outweighs a miss", stub, "nas", map[string]api.Outcome{"nas.a.example": api.Failed}, api.Failed, 3},
		{"no data outweighs a failure", stub, "nas", map[string]api.Outcome{"nas.a.example": api.NoData, "nas": api.Failed}, api.NoData, 3},
		{"an odd host name is not sent", stub, "büro", nil, api.NotFound, 0},
		{"another server is not ours to ask", "nameserver 192.0.2.1\n", "nas", nil, api.Unknown, 0},
	} {
		m, asked := newMachine(c.resolvConf, c.outcomes)
		s := dnstest.Must(m.ask(t.Context(), nsswitch.Source{Name: "dns"}, question(c.name, 0)))
		if s.Outcome != c.want || len(*asked) != c.asked {
			t.Errorf("%s: %s after %q", c.about, s.Outcome, *asked)
		}
	}
}

func TestAModuleAsksOnlyForItsFamily(t *testing.T) {
	m, asked := newMachine("", nil)
	var outcomes []api.Outcome
	for _, c := range []struct {
		module string
		t      wire.Type
	}{{"mdns", 0}, {"mdns4_minimal", 0}, {"mdns6", wire.TypeAAAA}, {"mdns6", wire.TypeA}} {
		s := Source{Name: c.module}
		if err := m.askModule(t.Context(), &s, question("nas.local", c.t)); err != nil {
			t.Fatal(err)
		}
		outcomes = append(outcomes, s.Outcome)
	}
	dnstest.Lines(t, "asked", *asked, "nas.local 0 full", "nas.local 1 minimal", "nas.local 28 full")
	dnstest.Equal(t, "outcomes", outcomes, []api.Outcome{api.NotFound, api.NotFound, api.NotFound, api.Declined})
}

func TestTheHostsLineDecidesWhoIsAsked(t *testing.T) {
	lab.Require(t)
	if !glibc.IsGlibc() {
		t.Skip("only glibc has a hosts line")
	}
	const table = "# nas\n192.0.2.9 other NAS\n"
	for path, text := range map[string]string{hosts.Path: table, nsswitch.Path: "\nhosts: absent files [NOTFOUND=return] dns\n"} {
		_ = os.Remove(path)
		if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	m, asked := newMachine("nameserver 127.0.0.53\n", nil)
	m.State.Hosts = dnstest.Must(hosts.Parse(hosts.Path, table))
	explain := func(name string, kind wire.Type) string {
		r := dnstest.Must(m.Explain(t.Context(), question(name, kind)))
		last := r.Sources[len(r.Sources)-1]
		return fmt.Sprintf("%s|%s|%s|%s", r.HostsLineOrigin, r.Outcome, last.Detail, last.StoppedBy)
	}
	dnstest.Lines(t, "reports", []string{explain("nas", 0), explain("gone", 0), explain("nas", wire.TypeTXT)},
		"/etc/nsswitch.conf:2|found|listed at /etc/hosts:2|",
		"/etc/nsswitch.conf:2|not_found|looks in /etc/hosts|[NOTFOUND=return]",
		"|not_found|asks dotlocal at 127.0.0.53|")
	dnstest.Lines(t, "asked", *asked, "nas 16")
}
