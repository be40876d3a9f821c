package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

const (
	probeInterval = 20 * time.Millisecond
	probeTimeout  = 3 * time.Second
	nssSocket     = "/run/dotlocal/nss.sock"
)

// A probe is a well-behaved client. Like a C library, it connects anew for each
// lookup and gets one try.
type probe struct {
	name             string
	network, address string
	lookup           func(net.Conn) error
}

// cachedProbes ask for names that the daemon holds, by every frontend.
func cachedProbes() []probe {
	return []probe{
		{"cached .local, UDP", "udp", lab.StubAddress, askDNS(func() string { return cachedLocal }, cachedLocalAddr)},
		{"cached .local, NSS", "unix", nssSocket, askNSS},
		{"cached upstream, UDP", "udp", lab.StubAddress, askDNS(func() string { return cachedUpstream }, upstreamAddr)},
		{"cached upstream, TCP", "tcp", lab.StubAddress, askDNS(func() string { return cachedUpstream }, upstreamAddr)},
	}
}

// allProbes also ask for names that have to be forwarded.
func (r *rig) allProbes() []probe {
	return append(cachedProbes(), probe{"new upstream, UDP", "udp", lab.StubAddress, askDNS(func() string { return r.fresh("example.com.") }, upstreamAddr)})
}

func askDNS(name func() string, addr string) func(net.Conn) error {
	return func(conn net.Conn) error {
		client := dns.Client{Timeout: probeTimeout}
		reply, _, err := client.ExchangeWithConn(lab.Question(name(), dns.TypeA), &dns.Conn{Conn: conn})
		if err == nil && !answers(reply, addr) {
			err = fmt.Errorf("%s with %q", dns.RcodeToString[reply.Rcode], lab.Data(reply.Answer))
		}
		return err
	}
}

// nssRequest asks for a host's IPv4 addresses, in version 1 of the modules' protocol.
func nssRequest(name string) []byte {
	return append(binary.BigEndian.AppendUint16([]byte{1, 1, 0, 4}, uint16(len(name))), name...)
}

func askNSS(conn net.Conn) error {
	if _, err := conn.Write(nssRequest(cachedLocal)); err != nil {
		return err
	}
	const statusWait = 5
	for {
		var header [4]byte
		if _, err := io.ReadFull(conn, header[:]); err != nil {
			return err
		}
		if header[1] == statusWait {
			continue
		}
		body := make([]byte, binary.BigEndian.Uint16(header[2:]))
		if _, err := io.ReadFull(conn, body); err != nil || bytes.Contains(body, netip.MustParseAddr(cachedLocalAddr).AsSlice()) {
			return err
		}
		return fmt.Errorf("status %d", header[1])
	}
}

// once times one lookup, from before it connects.
func (p probe) once(host *lab.Host) (elapsed time.Duration, err error) {
	err = host.Do(func() error {
		start := time.Now()
		defer func() { elapsed = time.Since(start) }()
		conn, err := net.DialTimeout(p.network, p.address, probeTimeout)
		if err != nil {
			return err
		}
		defer conn.Close()
		if err := conn.SetDeadline(start.Add(probeTimeout)); err != nil {
			return err
		}
		return p.lookup(conn)
	})
	return elapsed, err
}

// watch runs probes for as long as stress runs, and judges what they saw.
func (r *rig) watch(probes []probe, stress func()) {
	times, failures := make([][]time.Duration, len(probes)), make([][]error, len(probes))
	stop := make(chan struct{})
	var running sync.WaitGroup
	var stall time.Duration
	running.Go(func() { stall = longestStall(stop) })
	for i, p := range probes {
		running.Go(func() {
			for {
				elapsed, err := p.once(r.laptop)
				times[i] = append(times[i], elapsed)
				if err != nil {
					failures[i] = append(failures[i], err)
				}
				select {
				case <-stop:
					return
				case <-time.After(probeInterval):
				}
			}
		})
	}
	func() {
		defer running.Wait()
		defer close(stop)
		stress()
	}()
	for i, p := range probes {
		slices.Sort(times[i])
		worst := slices.Max(times[i])
		figure(p.name, "%d lookups, median %v, worst %v", len(times[i]), rounded(times[i][len(times[i])/2]), rounded(worst))
		if len(failures[i]) > 0 {
			r.t.Errorf("BREACH: %d of them failed, first with: %v", len(failures[i]), failures[i][0])
		} else if worst > r.latencyLimit {
			r.t.Errorf("BREACH: that is over %v (the soak itself was held up for as long as %v)", r.latencyLimit, rounded(stall))
		}
	}
}

// longestStall returns how late a short sleep was at worst, which tells a busy
// machine from a slow daemon.
func longestStall(stop <-chan struct{}) (longest time.Duration) {
	for {
		start := time.Now()
		select {
		case <-stop:
			return longest
		case <-time.After(probeInterval):
			longest = max(longest, time.Since(start)-probeInterval)
		}
	}
}
