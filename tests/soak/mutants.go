package main

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"dotlocal/tests/lab"
)

func mutants(t lab.T) {
	const seconds, datagramsPerSecond, connectionsPerSecond, perConnection = 20, 500, 25, 8
	r := newRig(t).startEverything()
	r.endure(r.allProbes(), func() {
		var senders sync.WaitGroup
		for i, l := range r.listeners() {
			mutant := newMutator(uint64(i), l.seeds)
			senders.Go(func() {
				rate, batch := connectionsPerSecond, perConnection
				if l.network == "udp" {
					batch = datagramsPerSecond / rate
				}
				var sent int
				var clients sync.WaitGroup
				paced(seconds*rate, rate, func(int) {
					conn, err := l.dial()
					if err != nil {
						return
					}
					requests := make([][]byte, batch)
					for i := range requests {
						requests[i] = mutant()
					}
					sent += batch
					clients.Go(func() {
						defer conn.Close()
						_ = conn.SetDeadline(time.Now().Add(100 * time.Millisecond))
						for _, request := range requests {
							_, _ = conn.Write(request) // The daemon may well have hung up.
						}
						_, _ = conn.Read(make([]byte, 512))
					})
				})
				clients.Wait()
				figure(l.name, "%d mutants", sent)
				if sent == 0 {
					t.Errorf("BREACH: %s took no connection", l.name)
				}
			})
		}
		mdns := append(responses(), queries("laptop.local.", "_http._tcp.local.")...)
		for group, seeds := range map[netip.AddrPort][][]byte{
			lab.Group4: mdns,
			lab.Group6: mdns,
			netip.AddrPortFrom(netip.MustParseAddr("224.0.0.252"), llmnrPort): llmnrQueries(),
			netip.AddrPortFrom(netip.MustParseAddr("ff02::1:3"), llmnrPort):   llmnrQueries(),
		} {
			mutant := newMutator(uint64(group.Addr().BitLen()), seeds)
			senders.Go(func() {
				paced(seconds*datagramsPerSecond, datagramsPerSecond, func(int) { r.peer.Send(group, mutant()) })
				figure(group.String(), "%d mutants", seconds*datagramsPerSecond)
			})
		}
		senders.Wait()
	})
	r.wantNewDevice(r.peer)
}

// newMutator returns a repeatable source of damaged copies of seeds.
func newMutator(seed uint64, seeds [][]byte) func() []byte {
	random := rand.New(rand.NewPCG(seed, 0))
	// Label lengths, compression pointers, counts and delimiters.
	telling := []byte{0, 1, 12, 63, 64, 0x80, 0xc0, 0xff, '\n', '"', '\\', '.'}
	return func() []byte {
		data := slices.Clone(seeds[random.IntN(len(seeds))])
		for range 1 + random.IntN(3) {
			if len(data) == 0 {
				break
			}
			at := random.IntN(len(data))
			switch random.IntN(8) {
			case 0, 1:
				data[at] ^= 1 << random.IntN(8)
			case 2, 3:
				data[at] = telling[random.IntN(len(telling))]
			case 4:
				copy(data[at:], []byte{0xc0, byte(random.IntN(len(data)))})
			case 5:
				data = data[:at]
			case 6:
				other := seeds[random.IntN(len(seeds))]
				data = append(data[:at], other[random.IntN(len(other)):]...)
			case 7:
				piece := data[at:min(len(data), at+1+random.IntN(32))]
				data = slices.Insert(data, at, bytes.Repeat(piece, 1<<random.IntN(8))...)
			}
		}
		return data
	}
}
