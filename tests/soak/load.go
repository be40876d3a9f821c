package main

import (
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

const (
	// loadSockets spreads replies, so that no receive buffer of ours overflows.
	loadSockets = 64
	// maxLoad bounds a load that runs for as long as something else does.
	maxLoad = 1_000_000
	// lastReply is how long a load waits for stragglers.
	lastReply = 10 * time.Second
)

// A load sends queries, by default to the stub, without waiting, and counts the outcomes.
type load struct {
	conns   []net.Conn
	readers sync.WaitGroup

	mu    sync.Mutex
	tally tally
}

// A tally counts replies by their address, or by their code if they have none.
type tally struct {
	sent, replies int
	outcomes      map[string]int
}

func (t tally) String() string {
	text := fmt.Sprintf("%d queries, %d unanswered", t.sent, t.sent-t.replies)
	for _, outcome := range slices.Sorted(maps.Keys(t.outcomes)) {
		text += fmt.Sprintf(", %d %s", t.outcomes[outcome], outcome)
	}
	return text
}

func (r *rig) newLoad() *load { return r.newLoadOn(r.laptop, lab.StubAddress) }

func (r *rig) newLoadOn(from *lab.Host, server string) *load {
	l := &load{tally: tally{outcomes: make(map[string]int)}}
	for range loadSockets {
		conn, err := from.Dial("udp", server)
		r.must(err)
		l.conns = append(l.conns, conn)
		l.readers.Go(func() { l.read(conn) })
	}
	return l
}

func (l *load) read(conn net.Conn) {
	buf := make([]byte, dns.DefaultMsgSize)
	for {
		n, err := conn.Read(buf)
		if err != nil {
			return
		}
		var reply dns.Msg
		outcome := "malformed"
		if reply.Unpack(buf[:n]) == nil {
			outcome = dns.RcodeToString[reply.Rcode]
			if len(reply.Answer) > 0 {
				outcome = lab.Data(reply.Answer)[0]
			} else if reply.Truncated {
				outcome = "truncated"
			}
		}
		l.mu.Lock()
		l.tally.replies++
		l.tally.outcomes[outcome]++
		l.mu.Unlock()
	}
}

func (l *load) ask(name string) { l.send(lab.Question(name, dns.TypeA)) }

func (l *load) send(query *dns.Msg) {
	l.mu.Lock()
	l.tally.sent++
	conn := l.conns[l.tally.sent%len(l.conns)]
	l.mu.Unlock()
	_, _ = conn.Write(lab.Pack(query)) // A failure counts as unanswered.
}

func (l *load) finish() tally {
	lab.Within(lastReply, func() bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		return l.tally.replies >= l.tally.sent
	})
	for _, conn := range l.conns {
		_ = conn.Close()
	}
	l.readers.Wait()
	return l.tally
}

// underLoad runs stress beside about 1,000 queries a second, for cached and new
// upstream names and for cached and new devices. None of them may be lost.
func (r *rig) underLoad(stress func()) {
	const newDeviceAddr = "192.0.2.202"
	r.peer.Handle(func(q lab.Query) {
		r.peer.Answer(q)
		var records []string
		for _, question := range q.Question {
			if question.Qtype == dns.TypeA && dns.IsSubDomain("load.local.", question.Name) {
				records = append(records, question.Name+" A "+newDeviceAddr)
			}
		}
		if len(records) > 0 {
			r.peer.Send(q.Group(), lab.Pack(lab.Response(records...)))
		}
	})
	defer r.peer.Handle(r.peer.Answer)

	l := r.newLoad()
	stop := make(chan struct{})
	var sender sync.WaitGroup
	sender.Go(func() {
		const perTick = 10
		for range maxLoad / perTick {
			select {
			case <-stop:
				return
			case <-time.After(10 * time.Millisecond):
			}
			for range 3 {
				l.ask(cachedLocal)
				l.ask(cachedUpstream)
				l.ask(r.fresh("example.com."))
			}
			l.ask(r.fresh("load.local."))
		}
	})
	func() {
		defer sender.Wait()
		defer close(stop)
		stress()
	}()
	got := l.finish()
	figure("load", "%v", got)
	if got.outcomes[cachedLocalAddr]+got.outcomes[upstreamAddr]+got.outcomes[newDeviceAddr] != got.sent {
		r.t.Errorf("BREACH: not every query got its answer")
	}
}
