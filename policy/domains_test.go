package policy

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"dotlocal/internal/dns/wire"
)

func TestIndexChangesNoDecision(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	draw := func(most int) Name {
		labels := make([]string, 1+random.IntN(most))
		for i := range labels {
			labels[i] = []string{"a", "A", "b", "ab", "local", "é"}[random.IntN(6)]
		}
		return wire.MustName(strings.Join(labels, "."))
	}
	var plain Config
	for range 40 {
		plain.Domains = append(plain.Domains, Domain{Name: draw(3)})
	}
	indexed := plain
	indexed.Index()
	for range 2000 {
		name := draw(5)
		if got, want := indexed.Decide(name, wire.TypeA), plain.Decide(name, wire.TypeA); got != want {
			t.Fatalf("%v: got %+v, want %+v", name, got, want)
		}
	}
	name := wire.MustName("WWW.Example.com")
	if n := testing.AllocsPerRun(10, func() { indexed.Decide(name, wire.TypeA) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestNetworkTakesOnlyWhatNoDomainDoes(t *testing.T) {
	c := Config{
		Domains:  []Domain{{Name: wire.MustName("1.10.in-addr.arpa")}},
		Networks: []Network{{Prefix: netip.MustParsePrefix("10.0.0.0/8")}},
	}
	for name, want := range map[string]*Domain{
		"1.0.1.10.in-addr.arpa": &c.Domains[0], "1.0.2.10.in-addr.arpa": &c.Networks[0].Domain,
		"2.10.in-addr.arpa": nil, "1.0.2.11.in-addr.arpa": nil,
	} {
		if d := c.Decide(wire.MustName(name), wire.TypePTR); d.Domain != want || d.Route != Upstream {
			t.Errorf("%s: %+v", name, d)
		}
	}
}

func BenchmarkDecideAmongManyDomains(b *testing.B) {
	for _, count := range []int{0, 8, 100, 10000} {
		var c Config
		for i := range count {
			c.Domains = append(c.Domains, Domain{Name: wire.MustName(fmt.Sprintf("d%d.example", i))})
		}
		c.Index()
		name := wire.MustName("www.example.com")
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			for b.Loop() {
				c.Decide(name, wire.TypeA)
			}
		})
	}
}
