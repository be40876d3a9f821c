package main

import (
	"net"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
	"dotlocal/tests/quirks"
)

const forgedAddr = "203.0.113.66"

func replyWith(query *dns.Msg, addr string) *dns.Msg {
	reply := new(dns.Msg).SetReply(query)
	reply.RecursionAvailable = true
	reply.Answer = lab.Records(reply.Question[0].Name + " A " + addr)
	return reply
}

func truncated(w dns.ResponseWriter, query *dns.Msg) {
	reply := new(dns.Msg).SetReply(query)
	reply.Truncated = true
	_ = w.WriteMsg(reply)
}

func healthy(w dns.ResponseWriter, query *dns.Msg) { _ = w.WriteMsg(replyWith(query, upstreamAddr)) }

var upstreamFaults = []struct {
	name    string
	handler dns.HandlerFunc
}{
	{"dead", func(dns.ResponseWriter, *dns.Msg) {}},
	{"slow", func(w dns.ResponseWriter, query *dns.Msg) {
		time.Sleep(1500 * time.Millisecond)
		healthy(w, query)
	}},
	{"truncating", func(w dns.ResponseWriter, query *dns.Msg) {
		if _, tcp := w.RemoteAddr().(*net.TCPAddr); tcp {
			healthy(w, query)
		} else {
			truncated(w, query)
		}
	}},
	{"truncating TCP too", truncated},
	{"wrong question", func(w dns.ResponseWriter, query *dns.Msg) {
		query.Question[0].Name = cachedUpstream // The probes would see it poisoned.
		_ = w.WriteMsg(replyWith(query, forgedAddr))
	}},
}

func badUpstreams(t lab.T) {
	const perSecond, seconds = 2000, 5
	r := newRig(t).start("")
	r.nsd.Stop()
	upstream := r.server.StartUpstream()
	r.endure(cachedProbes(), func() {
		for _, fault := range upstreamFaults {
			upstream.Handle(fault.handler)
			l := r.newLoad()
			paced(perSecond*seconds, perSecond, func(int) { l.ask(r.fresh("example.com.")) })
			got := l.finish()
			if got.outcomes[forgedAddr] > 0 {
				t.Errorf("BREACH: an answer to another question reached a client")
			}

			upstream.Handle(healthy)
			start := time.Now()
			lab.Eventually(t, "forwarding to recover", func() bool {
				return answers(r.laptop.Ask(r.fresh("example.com."), dns.TypeA).Msg, upstreamAddr)
			})
			figure(fault.name, "%v; well again in %v", got, rounded(time.Since(start)))
		}
	})
}

func drawnNetworks(t lab.T) {
	const count, atOnce = 500, 60
	var draws []quirks.Draw
	for seed := range uint64(count) {
		draws = append(draws, quirks.NewDraw(1+seed))
	}
	tally := quirks.CheckAll(t, draws, atOnce)
	figure("lookups", "%d, of which %d succeed directly", tally.Lookups, tally.Compared)
	figure("other addresses", "%d from a backup, %d that glibc had missed", tally.StoodIn, tally.Completed)
	figure("draws run again", "%d", tally.Reruns)
}
