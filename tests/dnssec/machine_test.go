package dnssec

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/dnssec/zones"
	"dotlocal/tests/lab"
)

const machineAnchor = "/etc/dotlocal/root.key"

// machine is a laptop on a network whose router relays to a signed tree.
type machine struct {
	*lab.Host
	t              *testing.T
	lan            *lab.Link
	tree           *zones.Tree
	router, public *lab.Host
	relay          *lab.Upstream
	// strips has the router ask without DO, as many do.
	strips atomic.Bool
}

// newMachine makes signed.example, unsigned.example and bogus.example, each with a
// host www. All signatures have the period of like.
func newMachine(t *testing.T, like zones.Zone) *machine {
	t.Helper()
	t.Parallel()
	m := &machine{t: t, lan: lab.NewLink(t, lab.IPv4Only)}
	m.Host, m.router, m.public = lab.NewHost(t, "laptop", m.lan), lab.NewHost(t, "router", m.lan), lab.NewHost(t, "public", m.lan)
	all := []zones.Zone{
		{Name: "."}, {Name: "example.", NSEC3: true},
		{Name: "signed.example.", Records: "www A 192.0.2.80"},
		{Name: "unsigned.example.", Records: "www A 192.0.2.81", Unsigned: true},
		{Name: "bogus.example.", Records: "www A 192.0.2.82", Damage: zones.Spoil("", dns.TypeA)},
	}
	for i := range all {
		all[i].From, all[i].Until = like.From, like.Until
	}
	m.tree = zones.Sign(t, m.public, all...)
	m.tree.Serve(m.public)
	m.relay = m.router.StartUpstream("nas.lan. A 10.0.0.2", "nas.home.arpa. A 10.0.0.2", "2.0.0.10.in-addr.arpa. PTR nas.lan.")
	m.relay.Handle(m.route)
	m.WriteFile(machineAnchor, m.tree.Anchor)
	m.SetResolvConf("nameserver 127.0.0.53", "options trust-ad")
	return m
}

func (m *machine) route(w dns.ResponseWriter, query *dns.Msg) {
	if name := query.Question[0].Name; strings.HasPrefix(name, "nas.") || strings.HasSuffix(name, ".10.in-addr.arpa.") {
		m.relay.Answer(w, query)
		return
	}
	if opt := query.IsEdns0(); opt != nil && m.strips.Load() {
		opt.SetDo(false)
	}
	if reply, err := m.router.Exchange(w.LocalAddr().Network(), m.public.V4().String()+":53", query); err == nil {
		reply.Compress = true
		_ = w.WriteMsg(reply.Msg) // the lookup tells
	}
}

// config validates behind the router. rest continues the [dnssec] table.
func (m *machine) config(rest string) string {
	return fmt.Sprintf("[upstream]\nservers = [%q]\ndomains = [\"lan\"]\n[dnssec]\nvalidate = true\ntrust_anchors = [%q]\n%s\n", m.router.V4(), machineAnchor, rest)
}

func (m *machine) reload(config string) {
	m.t.Helper()
	m.WriteFile(lab.ConfigPath, config)
	if r := m.Dotlocal("reload"); r.Code != 0 {
		m.t.Fatal(r)
	}
}

// outcome sums up the stub's reply as "NOERROR ad 192.0.2.80".
func (m *machine) outcome(name string) string {
	m.t.Helper()
	query := lab.Question(name, dns.TypeA)
	query.AuthenticatedData = true
	reply, err := m.Exchange("udp", lab.StubAddress, query)
	if err != nil {
		m.t.Fatal(err)
	}
	words := []string{dns.RcodeToString[reply.Rcode]}
	if reply.AuthenticatedData {
		words = append(words, "ad")
	}
	return strings.Join(append(words, lab.Data(reply.Answer)...), " ")
}

func (m *machine) want(name, outcome string) {
	m.t.Helper()
	if got := m.outcome(name); got != outcome {
		m.t.Errorf("%s: got %q, want %q", name, got, outcome)
	}
}

func (m *machine) await(name, outcome string) {
	m.t.Helper()
	lab.Eventually(m.t, name+": "+outcome, func() bool { return m.outcome(name) == outcome })
}

// dig checks that its output has each of texts, and none that begins with "!".
func (m *machine) dig(args string, texts ...string) {
	m.t.Helper()
	out := m.MustRun(strings.Fields("dig +timeout=20 " + args)...)
	for _, text := range texts {
		if text, absent := strings.CutPrefix(text, "!"); strings.Contains(out, text) == absent {
			m.t.Errorf("dig %s: %q should be there: %v\n%s", args, text, !absent, out)
		}
	}
}

// getent checks glibc's first address for name, or with "" that it finds none.
func (m *machine) getent(name, addr string) {
	m.t.Helper()
	r := m.Run("getent", "ahosts", name)
	if got, _, _ := strings.Cut(r.Stdout, " "); got != addr {
		m.t.Errorf("want %q: %v", addr, r)
	}
}
