package quirks

import (
	"flag"
	"testing"
	"time"

	"dotlocal/tests/lab"
)

var (
	firstSeed = flag.Uint64("seed", 0, "the first seed to draw, in place of the quick set")
	seedCount = flag.Uint64("draws", 1, "how many seeds to draw with -seed")
)

func TestMain(m *testing.M) { lab.Main(m, lab.Peers) }

const ms = time.Millisecond

// quickDraws are the first whose servers and timeouts make no lookup last long.
func quickDraws(count int) (draws []Draw) {
	for seed := uint64(1); len(draws) < count; seed++ {
		if d := NewDraw(seed); d.isQuick() {
			draws = append(draws, d)
		}
	}
	return draws
}

func (d Draw) isQuick() bool {
	for _, p := range d.Servers {
		if p.Delay > time.Second || p.has(deafTCP) {
			return false
		}
	}
	return len(d.Options) > 0 && (d.Options[0] == "timeout:1" || d.Options[0] == "timeout:2")
}

func TestDrawnNetworks(t *testing.T) {
	t.Parallel()
	draws := quickDraws(24)
	if *firstSeed != 0 {
		draws = nil
		for i := range *seedCount {
			draws = append(draws, NewDraw(*firstSeed+i))
		}
	}
	tally := CheckAll(t, draws, max(24, min(len(draws)/4, 80)))
	t.Logf("%+v", tally)
	if *firstSeed == 0 && tally.Compared < tally.Lookups/2 {
		t.Errorf("too few lookups succeed directly for this to show anything")
	}
}

func lookups(kinds ...Kind) (list []Lookup) {
	for _, kind := range kinds {
		list = append(list, Lookup{kind.name(0), lab.AnyFamily})
	}
	return list
}

func profile(delay time.Duration, quirks ...string) Profile {
	p := Profile{Delay: delay}
	for _, name := range quirks {
		p.Quirks = append(p.Quirks, quirkNamed(name))
	}
	return p
}

func TestEveryClientOverTheCatalogue(t *testing.T) {
	t.Parallel()
	for _, client := range []*lab.Client{lab.Glibc, lab.Musl, lab.StaticGo} {
		t.Run(client.Name, func(t *testing.T) {
			t.Parallel()
			var draws []Draw
			for _, q := range Catalogue {
				// Directly, glibc would hang, and Go makes an address of the bytes that follow.
				if q.Name == deafTCP && client == lab.Glibc || q.Name == shortAAAA && client == lab.StaticGo {
					continue
				}
				draws = append(draws, Draw{
					Client: client, Servers: []Profile{profile(5*ms, q.Name)}, Options: []string{"timeout:1"},
					Lookups: lookups(Public, OnlyIPv4, Large, Searched),
				})
			}
			tally := CheckAll(t, draws, 12)
			t.Logf("%+v", tally)
			if tally.Compared < tally.Lookups/2 {
				t.Errorf("too few lookups succeed directly for this to show anything")
			}
		})
	}
}

// Each of these works directly, so each lookup is compared.
func TestNetworksThatUsersHave(t *testing.T) {
	t.Parallel()
	draws := []Draw{
		{Servers: []Profile{{}}, Options: []string{"timeout:15"}, SlowName: 5500 * ms, Lookups: lookups(Slow)},
		{Servers: []Profile{profile(3500 * ms)}, Lookups: lookups(Public, Large)},
		{Servers: []Profile{profile(0, "EDNS gets NXDOMAIN")}, Lookups: lookups(Searched, Public)},
		{Servers: []Profile{profile(0, "OPT comes before the answer", noTCP)}, Lookups: lookups(Public, Alias)},
		{Servers: []Profile{profile(0, "datagrams over 512 bytes are lost")}, Lookups: lookups(Public, Large)},
		{Servers: []Profile{profile(700 * ms), {}}, Lookups: lookups(Internal, Split)},
		{Servers: []Profile{profile(700 * ms)}, Lookups: lookups(Moving, Moving)},
		{Servers: []Profile{profile(0, noUDP)}, Options: []string{"use-vc"}, Lookups: lookups(Public, Huge)},
		{Servers: []Profile{profile(0, "silent"), {}}, Lookups: lookups(OnlyIPv4, Searched)},
	}
	for i := range draws {
		draws[i].Client = lab.Glibc
	}
	if tally := CheckAll(t, draws, len(draws)); tally.Compared != tally.Lookups || tally.StoodIn+tally.Completed != 0 {
		t.Errorf("%+v", tally)
	}
}
