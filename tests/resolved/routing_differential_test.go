package resolved

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// routingGlobals are the global settings, in resolved's spelling and in ours.
var routingGlobals = [][2]string{
	{"", ""},
	{"DNS=192.0.2.1\nDomains=lan ~b.corp.example", "upstream.servers = ['192.0.2.1']\nupstream.domains = ['lan', '~b.corp.example']"},
	{"DNS=192.0.2.1", "upstream.servers = ['192.0.2.1']"},
	{"DNS=192.0.2.1\nDomains=~.", "upstream.servers = ['192.0.2.1']\nupstream.domains = ['~.']"},
}

var (
	routingDomains = []string{"example", "corp.example", "CORP.example.", "b.corp.example", "lan", "corp.local", "113.0.203.in-addr.arpa", "in-addr.arpa"}
	// Each gets a new first label, which no cache has.
	routingNames = []string{"org", "example", "corp.example", "b.corp.example", "xcorp.example", "lan", "100.51.198.in-addr.arpa", "113.0.203.in-addr.arpa", "0.0.10.in-addr.arpa"}
)

// $ROUTING_SEEDS sets the number of sequences.
func TestSameServersSeeEachNameAsUnderResolved(t *testing.T) {
	t.Parallel()
	seeds, err := strconv.Atoi(os.Getenv("ROUTING_SEEDS"))
	if err != nil {
		seeds = 3
	}
	for seed := range seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			compareRouting(t, seed)
		})
	}
}

// routingPair is resolved and dotlocal on two like sites.
type routingPair struct {
	theirs, ours *site
	config       string
	random       *rand.Rand
	down         [4]bool
}

func compareRouting(t *testing.T, seed int) {
	const steps = 30
	globals := routingGlobals[seed%len(routingGlobals)]
	p := routingPair{config: globals[1] + "\nmdns.enabled = false", random: rand.New(rand.NewPCG(uint64(seed), 0))}
	p.theirs = newSite(t, func(s *site) { s.StartResolved(lab.Resolved{MulticastDNS: "no", Extra: globals[0]}) })
	p.ours = newSite(t, func(s *site) { s.startOurs(p.config) })
	history := []string{globals[0]}
	outcomes := map[string]bool{}
	for step := range steps {
		history = append(history, p.change(step))
		for _, suffix := range routingNames {
			name, kind := fmt.Sprintf("%d.%s", 100+step, suffix), dns.TypeA
			if strings.HasSuffix(name, ".arpa") {
				kind = dns.TypePTR
			}
			got, want := p.ours.seenBy(name, kind), p.theirs.seenBy(name, kind)
			if got != want {
				t.Fatalf("%s went to %q, and under resolved to %q, after:\n%s", name, got, want, strings.Join(history, "\n"))
			}
			outcomes[got] = true
		}
		if got, want := p.ours.searchList(), p.theirs.searchList(); got != want {
			t.Fatalf("the search list is %q, and resolved's %q, after:\n%s", got, want, strings.Join(history, "\n"))
		}
	}
	if len(outcomes) < 3 {
		t.Errorf("the names went only to %v", outcomes)
	}
}

// change makes one change on both sites, and describes it. The first give each link a server.
func (p *routingPair) change(step int) string {
	link, kind := 1+p.random.IntN(3), p.random.IntN(14)
	if step < 3 {
		link, kind = 1+step, 0
	}
	var line string
	switch kind {
	case 0, 1, 2:
		line = fmt.Sprintf("dns eth%d @%d", link, link)
	case 3:
		line = fmt.Sprintf("dns eth%d ''", link)
	case 4, 5:
		line = fmt.Sprintf("default-route eth%d %t", link, p.random.IntN(2) == 0)
	case 6:
		line = fmt.Sprint("revert eth", link)
	case 7:
		return p.flip(link)
	case 8:
		p.ours.daemon.Stop()
		p.ours.startOurs(p.config)
		return "restart"
	default:
		// resolved 252 leaves its files as they are if only a "~" changes.
		p.theirs.ctl(fmt.Sprintf("domain eth%d ''", link))
		line = fmt.Sprintf("domain eth%d %s", link, p.drawDomains())
	}
	p.theirs.ctl(line)
	p.ours.ctl(line)
	return line
}

func (p *routingPair) drawDomains() string {
	var words []string
	for _, at := range p.random.Perm(len(routingDomains))[:p.random.IntN(4)] {
		words = append(words, []string{"", "~"}[p.random.IntN(2)]+routingDomains[at])
	}
	if p.random.IntN(5) == 0 {
		words = append(words, "~.")
	}
	if len(words) == 0 {
		return "''"
	}
	return strings.Join(words, " ")
}

// flip takes a link down or brings it up, with a server by which to tell when each
// resolver has seen that.
func (p *routingPair) flip(link int) string {
	p.down[link] = !p.down[link]
	line := fmt.Sprintf("dns eth%d @%d", link, link)
	for _, s := range []*site{p.theirs, p.ours} {
		s.ctl(line)
		if p.down[link] {
			s.NICs[link].Down()
		} else {
			s.NICs[link].Up()
		}
		lab.Eventually(s.t, "the link's scopes", func() bool {
			return strings.Contains(s.MustRun("resolvectl", "status", s.NICs[link].Name), "Scopes: none") == p.down[link]
		})
	}
	return fmt.Sprintf("%s; down: %t", line, p.down[link])
}
