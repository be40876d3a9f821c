package main

import (
	"bytes"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"dotlocal/tests/lab"
)

// idlers holds every stream listener with three kinds of bad client. They stay
// connected to the end, so it is the daemon that has to let go.
func idlers(t lab.T) {
	r := newRig(t).startEverything()
	r.endure(r.allProbes(), func() { r.crowdListeners(1500, 150) })
	r.endure(r.allProbes(), func() { r.starveSubscribers(20_000, 2000) })
}

func (r *rig) crowdListeners(perListener, perSecond int) {
	const hold = 5
	var crowds sync.WaitGroup
	for _, l := range r.listeners() {
		if l.network == "udp" {
			continue
		}
		crowds.Go(func() {
			var clients sync.WaitGroup
			var connected int
			paced(perListener, perSecond, func(i int) {
				conn, err := l.dial()
				if err != nil {
					return
				}
				connected++
				r.t.Cleanup(func() { _ = conn.Close() })
				clients.Go(func() { misbehave(conn, i, l.seeds[0], hold) })
			})
			clients.Wait()
			figure(l.name, "%d of %d clients connected", connected, perListener)
		})
	}
	crowds.Wait()
}

// misbehave makes conn a client that says nothing, one that sends a byte a
// second, or one that asks much and reads nothing.
func misbehave(conn net.Conn, kind int, request []byte, seconds int) {
	_ = conn.SetDeadline(time.Now().Add(time.Duration(seconds) * time.Second))
	switch kind % 3 {
	case 1:
		for i := range seconds {
			if _, err := conn.Write(request[i : i+1]); err != nil {
				return
			}
			time.Sleep(time.Second)
		}
	case 2:
		_, _ = conn.Write(bytes.Repeat(request, 20))
	}
}

// starveSubscribers gives each kind of subscriber far more than its socket
// holds, while it reads nothing.
func (r *rig) starveSubscribers(changes, perSecond int) {
	const service = "_churn._tcp."
	push := r.listeners()[slices.IndexFunc(r.listeners(), func(l listener) bool { return l.tls })]
	conn, err := push.dial()
	r.must(err)
	defer conn.Close()
	_, err = conn.Write(framed([][]byte{subscription(service + proxyDomain)})[0])
	r.must(err)
	response := make([]byte, 512)
	if n, err := conn.Read(response); err != nil || n < 6 || response[5]&0xf != 0 {
		r.t.Fatalf("the subscription was not accepted: %x, %v", response[:n], err)
	}

	r.peer.Set(service + "local. PTR First." + service + "local.")
	for _, args := range [][]string{{"monitor"}, {"browse", "--watch", "_churn._tcp"}} {
		subscriber := r.laptop.Start(append([]string{lab.Binary(r.t)}, args...)...)
		defer subscriber.Kill()
		subscriber.WaitUntil("subscribe", func() bool {
			r.want(cachedLocal, cachedLocalAddr)
			return strings.Contains(subscriber.Stdout(), "anchor") || strings.Contains(subscriber.Stdout(), "First")
		})
		subscriber.Signal(syscall.SIGSTOP)
	}

	l := r.newLoad()
	paced(changes, perSecond, func(i int) {
		instance := fmt.Sprintf("%s%d.%slocal.", strings.Repeat("x", 50), i, service)
		r.peer.Send(lab.Group4, lab.Pack(lab.Response(
			service+"local. 2 PTR "+instance, instance+" 2 SRV 0 0 80 "+cachedLocal, instance+" 2 TXT "+strings.Repeat("y", 200))))
		l.ask(cachedLocal)
	})
	figure("stalled subscribers", "DNS Push, monitor and browse; %d changes and %v", changes, l.finish())
}
