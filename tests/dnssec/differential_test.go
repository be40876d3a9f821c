package dnssec

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/dnssec/zones"
	"dotlocal/tests/lab"
)

// outcome is what must be the same from dotlocal and from Unbound.
type outcome struct {
	rcode string
	ad    bool
}

func TestWeAgreeWithAValidatingUnbound(t *testing.T) {
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	server, router := lab.NewHost(t, "server", lan), lab.NewHost(t, "router", lan)
	laptop, judge := lab.NewHost(t, "laptop", lan), lab.NewHost(t, "judge", lan)

	sound, all := soundZones(), damagedZones()
	maps.Copy(all, sound)
	tamper := map[string]func(*dns.Msg){}
	for label, f := range tamperings() {
		all[label+"-1"], all[label+"-3"] = zones.Zone{}, zones.Zone{NSEC3: true}
		tamper[label+"-1"], tamper[label+"-3"] = f, f
	}
	list := []zones.Zone{{Name: "test."}}
	for label, z := range all {
		z.Name, z.Records = label+".test.", everyShape
		list = append(list, z)
	}
	tree := zones.Sign(t, server, list...)
	tree.Serve(server)
	askServer := connect(t, router, server.Addr().String()+":53")
	router.StartUpstream().Handle(func(w dns.ResponseWriter, query *dns.Msg) {
		reply, err := askServer(query)
		if err != nil {
			return
		}
		q := query.Question[0]
		labels := dns.SplitDomainName(strings.ToLower(q.Name))
		if at := len(labels) - 2; at >= 0 && tamper[labels[at]] != nil && q.Qtype != dns.TypeDNSKEY && (q.Qtype != dns.TypeDS || at > 0) {
			tamper[labels[at]](reply)
		}
		reply.Compress = true
		_ = w.WriteMsg(reply)
	})
	// Each answer is to be judged as it comes, and not made from earlier ones.
	tree.StartValidator(judge, router, "  aggressive-nsec: no\n  harden-below-nxdomain: no\n  val-max-restart: 0")
	laptop.WriteFile("/etc/dotlocal/root.key", tree.Anchor)
	laptop.StartDaemon(fmt.Sprintf("[upstream]\nservers = [%q]\n[dnssec]\nvalidate = true\ntrust_anchors = [\"/etc/dotlocal/root.key\"]\n", router.Addr()))

	askJudge, askStub := connect(t, judge, judge.Addr().String()+":53"), connect(t, laptop, lab.StubAddress)
	ask := func(exchange exchanger, name, kind string) (outcome, *dns.Msg) {
		reply, err := exchange(lab.Question(name, dns.StringToType[kind]).SetEdns0(4096, true))
		if err != nil {
			t.Fatalf("%s %s: %v", name, kind, err)
		}
		return outcome{dns.RcodeToString[reply.Rcode], reply.AuthenticatedData}, reply
	}
	seen := map[outcome]int{}
	for _, label := range slices.Sorted(maps.Keys(all)) {
		questions := plainQuestions
		if tamper[label] == nil {
			questions = slices.Concat(questions, compoundQuestions)
		}
		if _, ok := sound[label]; ok {
			questions = slices.Concat(questions, rareQuestions)
		}
		for _, question := range questions {
			name, kind, _ := strings.Cut(question, " ")
			name = strings.TrimPrefix(name+"."+label+".test.", "@.")
			want, theirs := ask(askJudge, name, kind)
			got, ours := ask(askStub, name, kind)
			seen[want]++
			switch {
			case got != want:
				t.Errorf("%s %s: got %+v, Unbound %+v\n%s\n%s", name, kind, got, want, extendedError(ours), extendedError(theirs))
			case got.rcode == "SERVFAIL" && extendedError(ours) == "":
				t.Errorf("%s %s: no Extended DNS Error", name, kind)
			case got.ad && strings.Contains(ours.String(), "203.0.113.6"):
				t.Errorf("a forged record has AD:\n%v", ours)
			}
		}
	}
	t.Logf("%d zones: %v", len(all), seen)
	for _, o := range []outcome{{"NOERROR", true}, {"NOERROR", false}, {"NXDOMAIN", true}, {"NXDOMAIN", false}, {"SERVFAIL", false}} {
		if seen[o] < 20 {
			t.Errorf("only %d questions end in %+v", seen[o], o)
		}
	}
}

type exchanger func(*dns.Msg) (*dns.Msg, error)

// connect keeps one socket for many queries: entering a host costs more than a query does.
func connect(t *testing.T, h *lab.Host, address string) exchanger {
	conn, err := h.Dial("udp", address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	var mu sync.Mutex
	client, framed := dns.Client{Timeout: lab.Patience}, &dns.Conn{Conn: conn}
	return func(query *dns.Msg) (*dns.Msg, error) {
		mu.Lock()
		defer mu.Unlock()
		reply, _, err := client.ExchangeWithConn(query, framed)
		if err == nil && reply.Truncated {
			whole, err := h.Exchange("tcp", address, query)
			return whole.Msg, err
		}
		return reply, err
	}
}

func extendedError(m *dns.Msg) string {
	if opt := m.IsEdns0(); opt != nil {
		for _, option := range opt.Option {
			if e, ok := option.(*dns.EDNS0_EDE); ok {
				return e.String()
			}
		}
	}
	return ""
}
