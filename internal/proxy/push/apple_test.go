package push

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/dso"
	"dotlocal/internal/dns/wire"
)

// These are laid out as mDNSResponder 1790 writes them (DNSPushSendSubscriptionChange
// in mDNSCore/uDNS.c, dso_make_message in DSO/dso.c): a random ID, no Keepalive first,
// and the question in both.
const (
	ippName          = " 045f697070 045f746370 0474657374 00 " // _ipp._tcp.test
	appleQuestion    = " 0014" + ippName + "000c 0001"
	appleSubscribe   = "5c1e 3000" + counts + "0040" + appleQuestion
	appleUnsubscribe = "0000 3000" + counts + "0042" + appleQuestion
	appleAccepted    = "5c1e b000" + counts
)

var ipp = wire.MustName("_ipp._tcp.test")

func printers(n int) (records []wire.Record) {
	for i := range n {
		records = append(records, wire.NewPointer(ipp, wire.TypePTR, 4500, wire.MustName(fmt.Sprint("printer", i, ".", ipp))))
	}
	return records
}

// appleCache reads PUSH messages as mDNSResponder does. It takes at most 8,938 bytes
// (dso_read_callback), knows no removal but TTL -1 (GetLargeResourceRecord caps the
// rest), and keeps nothing with TTL 0 (DNSPushProcessResponse).
type appleCache map[string]bool

func (cache appleCache) expect(p *peer, records int) {
	p.t.Helper()
	synctest.Wait()
	for len(p.heard) > 0 {
		msg := <-p.heard
		if len(msg) > 8938 {
			p.t.Fatalf("a message of %d bytes", len(msg))
		}
		for off := dso.PrimaryOffset; off < len(msg); {
			r, next, err := dns.UnpackRR(msg, off)
			if err != nil {
				p.t.Fatal(err)
			}
			ttl := r.Header().Ttl
			r.Header().Ttl, off = 0, next
			if ttl == 0xffffffff {
				delete(cache, r.String())
			} else if ttl > 0 {
				cache[r.String()] = true
			}
		}
	}
	if len(cache) != records {
		p.t.Errorf("the client holds %d records, want %d", len(cache), records)
	}
}

func TestAppleSubscriberMayStayQuiet(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r rig) {
		p := r.dial()
		p.send(appleSubscribe).expect(appleAccepted)
		for n := 1; n < 3; n++ {
			time.Sleep(24 * time.Hour)
			r.zone.set(printers(n)...)
			appleCache{}.expect(p, 1)
		}
		p.send(appleUnsubscribe).expectEndAfter(30 * time.Second)
	})
}

func TestAppleUnsubscribesByQuestion(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r rig) {
		p := r.dial()
		p.send(appleSubscribe, subscribe2).expect(appleAccepted, accepted2)
		p.send(strings.Replace(appleUnsubscribe, "000c 0001", "0010 0001", 1)).expect() // no such subscription
		if n := r.Stats().Subscriptions; n != 2 {
			t.Errorf("%d subscriptions", n)
		}
		p.send(strings.Replace(appleUnsubscribe, "697070", "495050", 1), appleUnsubscribe).expect()
		r.zone.set(append(printers(1), address("192.0.2.1"))...)
		p.expect(pushOf(addOne))
		r.zone.set(address("192.0.2.1"))
		p.send(appleSubscribe).expect(appleAccepted)
	})
}

func TestAppleMayDrawAnIDTwice(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r rig) {
		p := r.dial()
		p.send(appleSubscribe, "5c1e 3000"+subscribeA).expect(appleAccepted, appleAccepted)
		p.send(appleUnsubscribe).expect()
		r.zone.set(append(printers(1), address("192.0.2.1"))...)
		p.expect(pushOf(addOne))
		p.send(appleSubscribe) // two are left for the end of the session
	})
}

func TestAppleIsRefusedWithoutARetryDelay(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r rig) {
		p := r.dial()
		p.send(subscribe2, strings.Replace(appleSubscribe, "74657374", "6e6f7065", 1)).expect(accepted2, "5c1e b009"+counts)
		r.subscriptions.Add(maxSubscriptions)
		p.send(appleSubscribe).expect("5c1e b002" + counts)
		r.subscriptions.Add(-maxSubscriptions)
		r.zone.set(address("192.0.2.1"))
		p.expect(pushOf(addOne))
	})
}

func TestAppleSeesEveryChange(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r rig) {
		p, cache := r.dial(), appleCache{}
		p.send(appleSubscribe, "0003 3000"+counts+"0040 0014"+ippName+"0010 0001").expect(appleAccepted, "0003 b000"+counts)
		text := []wire.Record{wire.NewTXT(ipp, 0, "about to expire")}
		for _, records := range [][]wire.Record{printers(3), nil, slices.Concat(printers(1), text), nil, printers(1000), nil} {
			r.zone.set(records...)
			cache.expect(p, len(records))
		}
	})
}
