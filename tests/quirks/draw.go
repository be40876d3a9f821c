package quirks

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"dotlocal/tests/lab"
)

// A Draw is a network, and the lookups to make on it.
type Draw struct {
	Seed    uint64
	Servers []Profile
	// Options are resolv.conf's.
	Options []string
	// SlowName is what a name of the kind Slow adds to the round trip.
	SlowName time.Duration
	Client   *lab.Client
	Lookups  []Lookup
}

// A Lookup is one call of getaddrinfo.
type Lookup struct {
	Name   string
	Family lab.Family
}

func (d Draw) String() string {
	return fmt.Sprintf("seed %d: %s, servers %v, options %q, slow name %v, lookups %v",
		d.Seed, d.Client.Name, d.Servers, strings.Join(d.Options, " "), d.SlowName, d.Lookups)
}

// The delays keep clear of whole seconds, where a reply and libc's timeout race.
var (
	shortDelays = []time.Duration{0, 0, 5e6, 40e6, 150e6, 400e6, 700e6}
	longDelays  = []time.Duration{1400e6, 2400e6, 3500e6, 4400e6, 5500e6, 7600e6}
)

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// NewDraw returns the draw for a seed.
func NewDraw(seed uint64) Draw {
	random := rand.New(rand.NewPCG(seed, 0))
	oneIn := func(n int) bool { return random.IntN(n) == 0 }
	d := Draw{Seed: seed, Client: lab.Glibc, SlowName: pick(random, longDelays...)}
	count := pick(random, 1, 1, 2, 2, 3)
	for range count {
		p := Profile{Delay: pick(random, shortDelays...), Loss: pick(random, 0, 0, 0, 0, 15, 40)}
		if oneIn(4) {
			p.Delay = pick(random, longDelays...)
		}
		for range pick(random, 0, 1, 1, 1, 2) {
			p.Quirks = append(p.Quirks, pick(random, Catalogue...))
		}
		if p.lacksIPv6() && count > 1 {
			p.Loss = 0 // or chance would decide whose families glibc gets
		}
		d.Servers = append(d.Servers, p)
	}
	for _, choices := range [][]string{
		{"", "", "", "timeout:1", "timeout:2", "timeout:3", "timeout:15"},
		{"", "", "", "attempts:1", "attempts:3", "attempts:5"},
		{"", "", "", "", "edns0", "single-request", "single-request-reopen", "no-aaaa", "trust-ad"},
		{"", "", "", "", "", "", "use-vc", "rotate", "ndots:0"},
	} {
		if option := pick(random, choices...); option != "" {
			d.Options = append(d.Options, option)
		}
	}
	kinds := []Kind{Public, OnlyIPv4, Alias, Large, Huge, Moving, Searched, Bare}
	if slices.Contains(d.Options, "rotate") { // which is for servers that are alike
		for i := range d.Servers {
			d.Servers[i].Quirks = d.Servers[0].Quirks
		}
	} else {
		kinds = append(kinds, Internal, Internal, Slow)
		if !slices.ContainsFunc(d.Servers, Profile.isErratic) {
			kinds = append(kinds, Split, Split)
		}
	}
	for i := range 3 {
		l := Lookup{pick(random, kinds...).name(i), pick(random, lab.AnyFamily, lab.AnyFamily, lab.IPv4)}
		if i > 0 && (kindOf(d.Lookups[i-1].Name) == Moving || oneIn(8)) {
			l.Name = d.Lookups[i-1].Name
		}
		d.Lookups = append(d.Lookups, l)
	}
	return d
}

// isErratic reports whether chance decides which server's answer glibc gets, so
// that a name with different addresses on each has no one right answer.
func (p Profile) isErratic() bool { return p.Loss > 0 || p.has(failsAtOnce) }

func (p Profile) lacksIPv6() bool {
	return slices.ContainsFunc(p.Quirks, func(q Quirk) bool { return strings.HasPrefix(q.Name, "AAAA ") || q.Name == onlyA })
}
