package main

import (
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// signing floods a signed zone with names that each need a signature of their own.
func signing(t lab.T) {
	const (
		perSecond, seconds = 5000, 15
		// perSecondLimit is the bound on signatures for made-up names, over UDP and TCP.
		perSecondLimit = 1000
	)
	r := newRig(t).startEverything()
	var signed int
	var elapsed, cpu time.Duration
	r.endure(append(r.allProbes(), r.signedProbe()), func() {
		start, before := time.Now(), r.cpu()
		signed = r.floodSigner(perSecond, seconds)
		elapsed, cpu = time.Since(start), r.cpu()-before
	})
	figure("signing", "%d signed denials and %v of CPU in %v", signed, cpu.Round(time.Millisecond), elapsed.Round(time.Second))
	if signed == 0 || float64(signed) > perSecondLimit*(elapsed.Seconds()+1) {
		t.Errorf("BREACH: want between 1 and %d signed denials a second", perSecondLimit)
	}
}

func (r *rig) proxyAddress() string { return netip.AddrPortFrom(r.laptop.V4(), 53).String() }

func signedQuestion(name string) *dns.Msg {
	return lab.Question(name, dns.TypeA).SetEdns0(1232, true)
}

// signedProbe asks the proxy for a device that it knows, and wants a signature.
func (r *rig) signedProbe() probe {
	return probe{"signed device, UDP", "udp", r.proxyAddress(), func(conn net.Conn) error {
		client := dns.Client{Timeout: probeTimeout}
		reply, _, err := client.ExchangeWithConn(signedQuestion("anchor."+proxyDomain), &dns.Conn{Conn: conn})
		if err == nil && (len(reply.Answer) != 2 || reply.Answer[1].Header().Rrtype != dns.TypeRRSIG) {
			err = fmt.Errorf("%s with %q", dns.RcodeToString[reply.Rcode], lab.Data(reply.Answer))
		}
		return err
	}}
}

// floodSigner asks for names that are denied at once, over UDP and a fifth as many
// over TCP, and for names that wait for the link first. It counts the denials.
func (r *rig) floodSigner(perSecond, seconds int) (denials int) {
	var overTCP sync.WaitGroup
	overTCP.Go(func() {
		conn, err := r.server.Dial("tcp", r.proxyAddress())
		if err != nil {
			return
		}
		defer conn.Close()
		client, stream := dns.Client{Timeout: probeTimeout}, &dns.Conn{Conn: conn}
		paced(perSecond/5*seconds, perSecond/5, func(int) {
			if err != nil {
				return // closed, to make room for another flood's clients
			}
			var reply *dns.Msg
			reply, _, err = client.ExchangeWithConn(signedQuestion(r.fresh("_tcp."+proxyDomain)), stream)
			if err == nil && reply.Rcode == dns.RcodeSuccess {
				denials++
			}
		})
	})
	l := r.newLoadOn(r.server, r.proxyAddress())
	paced(perSecond*seconds, perSecond, func(i int) {
		l.send(signedQuestion(r.fresh([]string{"_tcp." + proxyDomain, proxyDomain}[i%2])))
	})
	overTCP.Wait()
	got := l.finish()
	figure("made-up names", "over UDP, %v; over TCP, %d denied", got, denials)
	return denials + got.outcomes[dns.RcodeToString[dns.RcodeSuccess]]
}
