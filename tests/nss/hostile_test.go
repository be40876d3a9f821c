package nss_test

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"dotlocal/nss"
	"dotlocal/tests/lab"
)

// Replies are spelled out here, apart from the server's encoder.
const (
	waitFrame = "\x01\x05\x00\x00"
	ttl120    = "\x00\x00\x00\x78"
	entryV4   = "\x04\x00\x00\x00\x07\xc0\x00\x02\x05\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"
	entryV6   = "\x06\x00\x00\x00\x07\xfd\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x05"
	nasBody   = ttl120 + "\x09\x01nas.local" + entryV4
	nasFound  = "SUCCESS name=nas.local 192.0.2.5 ttl=120"
)

func frame(body string) string {
	return string([]byte{1, 0, byte(len(body) >> 8), byte(len(body))}) + body
}

func readRequest(conn net.Conn) { _, _ = conn.Read(make([]byte, 512)) }

// replay gives each connection the next of replies, round and round.
func (m machine) replay(path string, replies []string) {
	next := 0
	m.mock(path, func(conn net.Conn) {
		readRequest(conn)
		_, _ = io.WriteString(conn, replies[next%len(replies)])
		next++
	})
}

type oddReply struct{ why, reply, want string }

func (m machine) expectReplies(path string, tests []oddReply, first ...string) {
	m.t.Helper()
	next := 0
	m.mock(path, func(conn net.Conn) {
		request := make([]byte, 512)
		// A second question, for the other family, gets no answer.
		if n, _ := conn.Read(request); !strings.Contains(string(request[:n]), "-IPV") {
			_, _ = io.WriteString(conn, tests[next].reply)
			next++
		}
	})
	got := m.probeSanitized("mdns_minimal", append(first, fmt.Sprint("repeat=", len(tests)), "name4=nas.local")...)
	for i, test := range tests {
		if got[i] != test.want {
			m.t.Errorf("%s: got %q, want %q", test.why, got[i], test.want)
		}
	}
}

func TestOddRepliesAreReadStrictly(t *testing.T) {
	t.Parallel()
	tests := []oddReply{
		{"plain", frame(nasBody), nasFound},
		{"after a wait", waitFrame + frame(nasBody), nasFound},
		{"with fields from a later release", frame(nasBody + "more"), nasFound},
		{"scope on a routable address", frame(ttl120 + "\x00\x01" + entryV6), "SUCCESS name=nas.local fd00::5 ttl=120"},
		{"negative TTL", frame("\xff\xff\xff\xff\x00\x01" + entryV4), "SUCCESS name=nas.local 192.0.2.5 ttl=0"},
		{"wait, then death", waitFrame, unavailable},
		{"later version", "\x02" + frame(nasBody)[1:], unavailable},
		{"unknown status", "\x01\x63\x00\x00", unavailable},
		{"no address", frame(ttl120 + "\x09\x00nas.local"), unavailable},
		{"count past the end", frame(ttl120 + "\x00\x02" + entryV4), unavailable},
		{"name past the end", frame(ttl120 + "\xff\x01" + entryV4), unavailable},
		{"too many addresses", frame(ttl120 + "\x00\x81" + strings.Repeat(entryV4, 129)), unavailable},
		{"too long", frame(nasBody + strings.Repeat("x", 60000)), unavailable},
		{"unknown family", frame(ttl120 + "\x00\x01\x05" + entryV4[1:]), unavailable},
		{"NUL in the name", frame(ttl120 + "\x03\x01a\x00b" + entryV4), unavailable},
		{"newline in the name", frame(ttl120 + "\x03\x01a\nb" + entryV4), unavailable},
		{"name like an option", frame(ttl120 + "\x03\x01-rf" + entryV4), unavailable},
	}
	for n := range len(frame(nasBody)) {
		tests = append(tests, oddReply{fmt.Sprint("cut at ", n), frame(nasBody)[:n], unavailable})
	}
	newMachine(t).expectReplies(nss.SocketPath, tests)
}

func TestOddAvahiRepliesAreReadStrictly(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.denyOurSocket()
	m.expectReplies(nss.AvahiSocketPath, []oddReply{
		{"IPv4", "+ 7 1 nas.local 192.0.2.5\n", "SUCCESS name=nas.local 192.0.2.5 ttl=0"},
		{"link-local", "+ 7 0 nas.local fe80::5\n", "SUCCESS name=nas.local fe80::5%7 ttl=0"},
		{"miss", "-15 Timeout reached\n", notFound},
		{"silence", "", unavailable},
		{"cut short", "+ 7 0 nas.local 192.0.2.5", unavailable},
		{"no address", "+ 7 0 nas.local\n", unavailable},
		{"bad address", "+ 7 0 nas.local 192.0.2.500\n", unavailable},
		{"huge index", "+ 99999999999999999999 0 nas.local fe80::5\n", unavailable},
		{"huge name", "+ 7 0 " + strings.Repeat("x", 3000) + " 192.0.2.5\n", "SUCCESS name=nas.local 192.0.2.5 ttl=0"},
		{"endless", strings.Repeat("+", 10000), unavailable},
	}, "confine")
}

func TestAnAddressOfTheWrongFamilyIsRefused(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.replay(nss.SocketPath, []string{frame(ttl120 + "\x00\x02" + entryV4 + entryV6)})
	m.expect("mdns_minimal", outcomes{"name2/4=nas.local": unavailable, "name2/6=nas.local": unavailable})
}

func mangle(random *rand.Rand, seeds ...string) (replies []string) {
	for range 1009 {
		b := []byte(seeds[random.IntN(len(seeds))])
		for range random.IntN(4) {
			switch at := random.IntN(len(b)); random.IntN(4) {
			case 0:
				b = b[:at+1]
			case 1:
				b = slices.Insert(b, at, slices.Repeat(b[at:at+1], random.IntN(300))...)
			default:
				b[at%(1+random.IntN(24))] = byte(random.Uint32())
			}
		}
		replies = append(replies, string(b))
	}
	return replies
}

// The probe checks every result that a module accepts, and the sanitizers the
// way there.
func TestMangledRepliesHarmNoEntryPoint(t *testing.T) {
	t.Parallel()
	eachModule(t, allModules, func(m machine, module string) {
		replies := mangle(rand.New(rand.NewPCG(1, uint64(slices.Index(allModules, module)))),
			frame(nasBody), waitFrame+frame(ttl120+"\x03\x02a.b"+entryV6+entryV6),
			frame(ttl120+"\xff\x80"+strings.Repeat("n", 255)+strings.Repeat(entryV4, 128)),
			"+ 7 0 nas.local 192.0.2.5\n", "+ 7 1 nas.local fe80::5\n", "+ 7 1 "+strings.Repeat("n", 255)+"\n")
		m.replay(nss.SocketPath, replies)
		m.replay(nss.AvahiSocketPath, replies)
		m.denyOurSocket()
		steps := []string{
			"repeat=60", "name=a.local", "name2/4=a.local", "name3/6=a.local", "name4=a.local", "name4-preset=" + strings.Repeat(" ", 248) + ".local.",
			"addr=169.254.0.5", "addr2=169.254.0.5", "addr=fe80::5", "addr2=fe80::5",
		}
		for _, first := range [][]string{nil, {"confine"}} {
			got := strings.Join(m.probeSanitized(module, append(first, steps...)...), "\n")
			if !strings.Contains(got, "SUCCESS") || !strings.Contains(got, unavailable) {
				m.t.Errorf("%v: the replies were all good or all bad", first)
			}
		}
	})
}

func TestAReplyMayArriveByteByByte(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.mock(nss.SocketPath, func(conn net.Conn) {
		readRequest(conn)
		for _, b := range []byte(waitFrame + frame(nasBody)) {
			_, _ = conn.Write([]byte{b})
			time.Sleep(time.Millisecond)
		}
	})
	m.expect("mdns_minimal", outcomes{"name4=nas.local": nasFound})
}

func TestADaemonThatHangsUpRaisesNoSIGPIPE(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.mock(nss.SocketPath, func(net.Conn) {})
	// Only some of the hang-ups come before the request is sent.
	got := slices.Compact(m.probe("mdns_minimal", "repeat=3000", "name4=nas.local"))
	if !slices.Equal(got, []string{unavailable}) {
		t.Errorf("got %q", got)
	}
}

// The cases wait side by side, and under signals, which must not prolong it.
func TestAStalledDaemonCostsABoundedWait(t *testing.T) {
	t.Parallel()
	stalls := []struct {
		why   string
		limit time.Duration
		setUp func(machine)
	}{
		{"never accepts", 3 * time.Second, func(m machine) { m.listen(nss.SocketPath) }},
		{"has a full backlog", 3 * time.Second, fillBacklog},
		{"says wait for ever", 12 * time.Second, func(m machine) {
			m.mock(nss.SocketPath, func(conn net.Conn) {
				for err := error(nil); err == nil; _, err = io.WriteString(conn, waitFrame) {
					time.Sleep(250 * time.Millisecond)
				}
			})
		}},
	}
	var programs []*lab.Process
	for _, stall := range stalls {
		m := newMachine(t)
		m.SetHostsLine("mdns_minimal [!UNAVAIL=return] files")
		m.WriteFile("/etc/hosts", "203.0.113.1 nas.local\n")
		stall.setUp(m)
		programs = append(programs, m.Start(hostProgram(t), "interrupted", "nas.local"))
	}
	for i, stall := range stalls {
		got := programs[i].Wait()
		if got.Stdout != "nas.local 203.0.113.1" || got.Elapsed < stall.limit-100*time.Millisecond || got.Elapsed > stall.limit+6*time.Second {
			t.Errorf("a daemon that %s should cost %v: %v", stall.why, stall.limit, got)
		}
	}
}

func fillBacklog(m machine) {
	raw, err := m.listen(nss.SocketPath).(syscall.Conn).SyscallConn()
	if err != nil {
		m.t.Fatal(err)
	}
	_ = raw.Control(func(fd uintptr) { _ = syscall.Listen(int(fd), 0) })
	for range 10 {
		conn, err := m.Dial("unix", nss.SocketPath)
		if err != nil {
			return
		}
		m.t.Cleanup(func() { _ = conn.Close() })
	}
	m.t.Fatal("the backlog does not fill")
}
