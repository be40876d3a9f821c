package push

import (
	"context"
	"encoding/hex"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"dotlocal/internal/dns/wire"
)

// Pieces of messages, written out from the figures of RFC 8490 and RFC 8765.
const (
	counts = " 0000 0000 0000 0000 "
	// a.test
	nameA         = " 0161 0474657374 00 "
	keepaliveTLV  = " 0001 0008 00003a98 0036ee80 "
	keepalive1    = "0001 3000" + counts + keepaliveTLV
	keepaliveDone = "0001 b000" + counts + keepaliveTLV
	subscribeA    = counts + "0040 000c" + nameA + "0001 0001"
	subscribe2    = "0002 3000" + subscribeA
	accepted2     = "0002 b000" + counts
	oneWay        = "0000 3000" + counts
	fiveMinutes   = " 0002 0004 000493e0 "
)

var (
	aTest    = wire.MustName("a.test")
	someAddr = netip.MustParseAddr("192.0.2.1")
)

func address(addr string) wire.Record { return wire.NewAddress(aTest, 120, netip.MustParseAddr(addr)) }

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

// zone is a Source for the names under test.
type zone struct {
	mu       sync.Mutex
	records  []wire.Record
	feeds    map[*zoneFeed]func()
	disputed []wire.Record
}

type zoneFeed struct {
	*zone
	q wire.Question
}

func (z *zone) set(records ...wire.Record) {
	z.mu.Lock()
	z.records = records
	for _, changed := range z.feeds {
		changed()
	}
	z.mu.Unlock()
	synctest.Wait()
}

func (*zone) Allows(client netip.Addr) bool { return client.IsValid() }

func (z *zone) Subscribe(_ netip.Addr, q wire.Question, changed func()) (Feed, wire.Rcode) {
	if !q.Name.Under(aTest.Parent()) {
		return nil, wire.NotAuth
	}
	z.mu.Lock()
	defer z.mu.Unlock()
	f := &zoneFeed{z, q}
	z.feeds[f] = changed
	return f, wire.NoError
}

func (z *zone) Reconfirm(_ netip.Addr, r wire.Record) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.disputed = append(z.disputed, r)
}

// Reply echoes a query after six seconds.
func (*zone) Reply(ctx context.Context, _ netip.Addr, msg []byte) []byte {
	select {
	case <-ctx.Done():
	case <-time.After(6 * time.Second):
	}
	return msg
}

func (f *zoneFeed) Records() []wire.Record {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(f.records), func(r wire.Record) bool {
		return !r.Name.Equal(f.q.Name) || f.q.Type != r.Type && f.q.Type != wire.TypeANY
	})
}

func (f *zoneFeed) Close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.feeds, f)
}

// rig is a server on a fake clock.
type rig struct {
	*Server
	zone *zone
	t    *testing.T
}

func withServer(t *testing.T, scenario func(*testing.T, rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := rig{new(Server), &zone{feeds: map[*zoneFeed]func(){}}, t}
		scenario(t, r)
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		r.Shutdown(ctx)
		if stats := r.Stats(); len(r.zone.feeds) > 0 || stats.Sessions+stats.Subscriptions > 0 || r.queries.Load() != 0 {
			t.Errorf("left over: %d feeds, %+v", len(r.zone.feeds), stats)
		}
	})
}

func (r rig) pipe(client netip.Addr) net.Conn {
	near, far := net.Pipe()
	r.ServeConn(far, client, r.zone)
	return near
}

// peer is one end of a session, worked by hand.
type peer struct {
	net.Conn
	t     *testing.T
	heard chan []byte
}

func newPeer(t *testing.T, conn net.Conn) *peer {
	p := &peer{conn, t, make(chan []byte, 4096)}
	t.Cleanup(func() { _ = conn.Close() })
	go func() {
		defer close(p.heard)
		for prefix := make([]byte, 2); ; {
			if _, err := io.ReadFull(conn, prefix); err != nil {
				return
			}
			msg := make([]byte, be.Uint16(prefix))
			_, _ = io.ReadFull(conn, msg)
			p.heard <- msg
		}
	}()
	return p
}

func (r rig) dial() *peer { return newPeer(r.t, r.pipe(someAddr)) }

func frame(msg []byte) []byte { return append(be.AppendUint16(nil, uint16(len(msg))), msg...) }

func (p *peer) send(messages ...string) *peer {
	for _, msg := range messages {
		_, _ = p.Write(frame(unhex(msg)))
	}
	return p
}

const hungUp = "hung up"

// expect checks all that has come since the last call.
func (p *peer) expect(want ...string) {
	p.t.Helper()
	synctest.Wait()
	var got []string
	for open := true; open; {
		select {
		case msg, ok := <-p.heard:
			got, open = append(got, hex.EncodeToString(msg)), ok
			if !ok {
				got[len(got)-1] = hungUp
			}
		default:
			open = false
		}
	}
	if !slices.EqualFunc(got, want, func(g, w string) bool { return g == w || g == strings.ReplaceAll(w, " ", "") }) {
		p.t.Errorf("heard %q,\nwant %q", got, want)
	}
}

// expectEndAfter checks that nothing happens for exactly so long.
func (p *peer) expectEndAfter(d time.Duration) {
	p.t.Helper()
	time.Sleep(d - time.Millisecond)
	p.expect()
	time.Sleep(time.Millisecond)
	p.expect(hungUp)
}
