package llq

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
)

// The requests are laid out as mDNSResponder 1790 writes them (putLLQ and its callers in
// mDNSCore/uDNS.c): one message ID throughout, RD, a size of 1,440 and a lease of two
// hours. Its acknowledgement repeats the question.
func TestAppleClientOnTheWire(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r *rig) {
		const question, its, ours = "045f697070 045f746370 0474657374 00 000c 0001", " 00 0029 05a0 00000000 0016 0001 0012 0001 ", " 00 0029 04d0 00000000 0016 0001 0012 0001 "
		const request, reply = "5c1e 0100 0001 0000 0000 0001" + question + its, "5c1e 8500 0001 0000 0000 0001" + question + ours
		c := r.client(1)
		send := func(msg string) {
			packed, _ := hex.DecodeString(strings.ReplaceAll(msg, " ", ""))
			r.Receive(packed, r.zone, c)
		}
		expect := func(h heard, want string) {
			t.Helper()
			if got := hex.EncodeToString(h.raw); got != strings.ReplaceAll(want, " ", "") {
				t.Errorf("heard %s,\nwant %s", got, want)
			}
		}
		r.set(printer(0))
		send(request + "0001 0000 0000000000000000 00001c20")
		challenge := c.next()
		id := fmt.Sprintf(" 0000 %016x ", challenge.options[0].Id)
		expect(challenge, reply+"0001"+id+"00000384")
		send(request + "0001" + id + "00000384")
		expect(c.next(), "5c1e 8500 0001 0001 0000 0001"+question+"c00c 000c 0001 00001194 0005 027030 c00c"+ours+"0001"+id+"00000384")

		r.set()
		event := c.next()
		header := fmt.Sprintf("%04x 8400 0001 ", event.Id)
		expect(event, header+"0001 0000 0001"+question+"c00c 000c 0001 ffffffff 0005 027030 c00c"+ours+"0003"+id+"00000000")
		send(header + "0000 0000 0001" + question + its + "0003" + id + "00000000")

		pass(450 * time.Second)
		for _, lease := range []string{"00000384", "00000000"} {
			send(request + "0002" + id + lease)
			expect(c.next(), reply+"0002"+id+lease)
		}
		r.expectStats(Stats{Events: 1})
	})
}

func TestSetupRequestsLeaveNoState(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r *rig) {
		r.set(printer(0))
		patient := r.client(1)
		granted := patient.ask("setup ok 60", ipp, llq(opSetup, 0, 60)).options[0]
		ids := map[uint64]bool{0: true}
		for i := range 3 * maxQueries {
			ids[r.client(byte(i)).ask("setup ok 10", ipp, llq(opSetup, 0, 0)).options[0].Id] = true
		}
		if m := r.machine; len(ids) != 3*maxQueries+1 || len(r.feeds)+len(m.byID)+len(m.byClient)+m.ids.retired.Len() > 0 || !m.next.IsZero() {
			t.Errorf("%d IDs, %d feeds, %d queries", len(ids), len(r.feeds), len(m.byID))
		}
		pass(time.Minute)
		patient.ask("setup ok 60 +p0", ipp, granted)
	})
}

func TestOnlyTheChallengedClientCanRespond(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r *rig) {
		const refusal = "setup NO-SUCH-LLQ 0"
		r.set(printer(0))
		c, otherPort, otherHost := r.client(1), r.client(1), r.client(2)
		otherHost.addr = netip.AddrPortFrom(otherHost.addr.Addr(), c.addr.Port())
		granted := c.ask("setup ok 60", ipp, llq(opSetup, 0, 60)).options[0]
		for range 2 { // before and after the query exists
			otherPort.ask(refusal, ipp, granted)
			otherHost.ask(refusal, ipp, granted)
			c.ask(refusal, "other.test.", granted)
			c.ask(refusal, ipp+" TXT", granted)
			for bit := range 64 {
				c.ask(refusal, ipp, llq(opSetup, granted.Id^1<<bit, 60))
			}
			c.ask("setup ok 60 +p0", strings.ToUpper(ipp), granted)
		}
		otherPort.ask("refresh NO-SUCH-LLQ 0", ipp, llq(opRefresh, granted.Id, 0))
		r.expectStats(Stats{Queries: 1})

		late := otherPort.ask("setup ok 60", ipp, llq(opSetup, 0, 60)).options[0]
		otherPort.ask(refusal, ipp, llq(opSetup, late.Id, 900))
		pass(61 * time.Second)
		otherPort.ask(refusal, ipp, late)
		pass((secondMask + 1 - 61) * time.Second)
		otherPort.ask(refusal, ipp, late)
	})
}

func TestAResponseMayRepeatTheLeaseThatWasAskedFor(t *testing.T) {
	t.Parallel()
	withServer(t, func(_ *testing.T, r *rig) {
		r.set(printer(0))
		c := r.client(1)
		granted := c.ask("setup ok 900", ipp, llq(opSetup, 0, 7200)).options[0]
		c.ask("setup ok 900 +p0", ipp, llq(opSetup, granted.Id, 7200))
	})
}

func TestRepeatedRequestsGetTheSameReply(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r *rig) {
		r.set(printer(0))
		c := r.client(1)
		challenge := c.ask("setup ok 60", ipp, llq(opSetup, 0, 60))
		again := func(first heard, o dns.EDNS0) {
			t.Helper()
			pass(6 * time.Second)
			if h := c.ask(first.String(), ipp, o); !slices.Equal(h.raw, first.raw) {
				t.Errorf("first %x, then %x", first.raw, h.raw)
			}
		}
		again(challenge, llq(opSetup, 0, 60))
		granted := challenge.options[0]
		again(c.ask("setup ok 60 +p0", ipp, granted), granted)
		again(challenge, llq(opSetup, 0, 60))
		r.expectStats(Stats{Queries: 1})
	})
}

func TestLateChallengeResponseDoesNotReviveAQuery(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r *rig) {
		r.set(printer(0))
		c := r.client(1)
		for range serialMask + 1 {
			granted := c.respond(ipp, 60)
			c.expect("setup ok 60 +p0")
			c.ask("refresh ok 0", ipp, llq(opRefresh, granted.Id, 0))
			c.ask("setup NO-SUCH-LLQ 0", ipp, granted)
		}
		c.ask("setup SERV-FULL 60", ipp, llq(opSetup, 0, 60))
		pass(time.Second)
		c.ask("setup ok 60", ipp, llq(opSetup, 0, 60))
	})
}

func TestAckWaitsSixSecondsForAFirstAnswer(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r *rig) {
		patient, impatient, lucky, gone := r.client(1), r.client(2), r.client(3), r.client(4)
		patient.respond(ipp, 60)
		patient.expectAfter(6*time.Second, "setup ok 54")

		granted := impatient.respond(ipp, 60)
		pass(2 * time.Second)
		impatient.ask("setup ok 60", ipp, granted)

		gone.ask("refresh ok 0", ipp, llq(opRefresh, gone.respond(ipp, 60).Id, 0))
		lucky.respond(ipp, 60)
		pass(time.Second)
		r.set(printer(0))
		lucky.expect("setup ok 59 +p0")
		patient.acknowledge(patient.expect("event ok 0 +p0"))
		impatient.acknowledge(impatient.expect("event ok 0 +p0"))
		pass(time.Hour)
		for _, c := range []*client{patient, impatient, lucky, gone} {
			c.expectNothing()
		}
	})
}

func TestLeaseIsRefreshedAndRunsOut(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r *rig) {
		r.set(printer(0))
		c := r.client(1)
		id := c.respond(ipp, 60).Id
		c.expect("setup ok 60 +p0")
		for _, step := range [][2]uint32{{1 << 31, 900}, {1, 10}, {100, 100}} {
			pass(9 * time.Second)
			c.ask(fmt.Sprint("refresh ok ", step[1]), ipp, llq(opRefresh, id, step[0]))
		}
		pass(100*time.Second - time.Millisecond)
		r.expectStats(Stats{Queries: 1})
		pass(time.Millisecond)
		r.expectStats(Stats{})
		r.set()
		if h := c.ask("refresh NO-SUCH-LLQ 0", ipp, llq(opRefresh, id, 60)); h.options[0].Id != id {
			t.Errorf("the ID is %x, want %x", h.options[0].Id, id)
		}
	})
}

func TestErrorsAreNoLongerThanTheRequest(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r *rig) {
		c, setup := r.client(1), llq(opSetup, 0, 60)
		raw := func(data ...byte) dns.EDNS0 { return &dns.EDNS0_LOCAL{Code: dns.EDNS0LLQ, Data: data} }
		inClass := func(class uint16) *dns.Msg {
			m := c.request(ipp, setup)
			m.Question[0].Qclass = class
			return m
		}
		update := c.request(ipp, setup)
		update.Opcode = dns.OpcodeUpdate
		for _, test := range []struct {
			request *dns.Msg
			want    string
			rcode   int
		}{
			{c.request("static.test.", setup), "setup STATIC 0", 0},
			{c.request("refused.test.", setup), "setup UNKNOWN-ERR 0", dns.RcodeRefused},
			{c.request(ipp, &dns.EDNS0_LLQ{Version: 2, Opcode: 1}), "setup BAD-VERS 0", 0},
			{c.request(ipp, raw(0, 2)), "setup BAD-VERS 0", 0},
			{c.request(ipp, raw()), "setup FORMAT-ERR 0", 0},
			{c.request(ipp, raw(append([]byte{0, 1, 0, 1}, make([]byte, 15)...)...)), "setup FORMAT-ERR 0", 0},
			{c.request(ipp, llq(opEvent, 0, 60)), "setup FORMAT-ERR 0", 0},
			{c.request(ipp, llq(9, 0, 60)), "setup FORMAT-ERR 0", 0},
			{c.request(ipp+" ANY", setup), "setup FORMAT-ERR 0", 0},
			{inClass(dns.ClassANY), "setup FORMAT-ERR 0", 0},
			{inClass(dns.ClassNONE), "setup FORMAT-ERR 0", 0},
			{inClass(0), "setup FORMAT-ERR 0", 0},
			{c.request("", setup), "setup FORMAT-ERR 0", 0},
			{c.request(ipp+" a.test.", setup), "setup FORMAT-ERR 0", 0},
			{c.request(ipp, setup, setup), "setup FORMAT-ERR 0 setup FORMAT-ERR 0", 0},
			{update, "setup FORMAT-ERR 0", dns.RcodeNotImplemented},
		} {
			c.send(test.request)
			if h := c.expect(test.want); h.Rcode != test.rcode || len(h.raw) > test.request.Len() || h.options[0].Id != 0 || h.Id != 7 {
				t.Errorf("%v\ngot %d bytes:\n%v", test.request, len(h.raw), h.Msg)
			}
		}
		c.send(c.request(".", raw()))
		c.expectNothing()
	})
}

func TestOtherMessagesAreLeftToTheOrdinaryServer(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r *rig) {
		c := r.client(1)
		plain, newer := c.request(ipp), c.request(ipp, llq(opSetup, 0, 60))
		plain.Extra = nil
		newer.IsEdns0().SetVersion(1)
		for _, m := range []*dns.Msg{plain, newer, c.request(ipp, new(dns.EDNS0_NSID)), c.request("off.test.", llq(opSetup, 0, 60))} {
			if c.send(m) {
				t.Errorf("it took %v", m)
			}
		}
		c.expectNothing()
	})
}

func TestOneMessageMayHoldSeveralQueries(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r *rig) {
		r.set(printer(0))
		c, setup := r.client(1), llq(opSetup, 0, 60)
		granted := c.ask("setup ok 60 setup STATIC 0 setup UNKNOWN-ERR 0 setup ok 60", "a.test. static.test. off.test. "+ipp, setup, setup, setup, setup).options
		if h := c.ask("setup ok 60 setup ok 60 +p0", "a.test. "+ipp, granted[0], granted[3]); len(h.Question) != 2 {
			t.Errorf("questions: %v", h.Question)
		}
		c.ask("refresh ok 0 refresh NO-SUCH-LLQ 0 refresh ok 90", "a.test. b.test. "+ipp,
			llq(opRefresh, granted[0].Id, 0), llq(opRefresh, 5, 90), llq(opRefresh, granted[3].Id, 90))
		r.expectStats(Stats{Queries: 1})
	})
}

func TestQueriesAreBounded(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r *rig) {
		const full = "setup SERV-FULL 60"
		late := r.client(100)
		late.respond("full.test.", 60)
		late.expect(full)
		granted := late.ask("setup ok 60", ipp, llq(opSetup, 0, 60)).options[0]
		for host := range byte(maxQueries / maxClientQueries) {
			for range maxClientQueries {
				r.client(host).respond(ipp, 30)
			}
			r.client(host).ask(full, ipp, llq(opSetup, 0, 60))
		}
		r.client(101).ask(full, ipp, llq(opSetup, 0, 60))
		late.ask(full, ipp, granted)
		r.expectStats(Stats{Queries: maxQueries, Refused: 3 + maxQueries/maxClientQueries})
		pass(30 * time.Second)
		r.set(printer(0))
		late.ask("setup ok 60 +p0", ipp, granted)
	})
}

func TestAnswersAreBounded(t *testing.T) {
	t.Parallel()
	withServer(t, func(t *testing.T, r *rig) {
		fitting := maxClientBytes / (printer(10000).Len() + recordOverhead)
		r.set(printers(fitting)...)
		accepted := func(host byte) bool {
			c := r.client(host)
			c.respond(ipp, 60)
			return errorCode(c.next().options[0].Error) != servFull
		}
		for host := range byte(maxBytes/maxClientBytes + 1) {
			if first, second := accepted(host), accepted(host); first != (host < maxBytes/maxClientBytes) || second {
				t.Errorf("host %d: %v, %v", host, first, second)
			}
		}

		pass(time.Minute)
		r.set(printer(0))
		accepted(1)
		r.set(printers(2 * fitting)...)
		if n := r.Stats().Queries; n != 0 {
			t.Errorf("%d queries are left", n)
		}
	})
}

func FuzzUnprovenClient(f *testing.F) {
	c := new(client)
	for _, m := range []*dns.Msg{c.request(ipp, llq(opSetup, 0, 60)), c.request(ipp+" A.test.", llq(opRefresh, 1, 60), llq(opSetup, 1, 0))} {
		packed, _ := m.Pack()
		f.Add(packed)
	}
	f.Fuzz(func(t *testing.T, msg []byte) {
		withServer(t, func(t *testing.T, r *rig) {
			r.set(printers(100)...)
			c := r.client(1)
			r.Receive(msg, r.zone, c)
			r.expectStats(Stats{})
			pass(time.Hour)
			got := 0
			for len(c.inbox) > 0 {
				got += len(<-c.inbox)
			}
			if got > len(msg) {
				t.Errorf("%d bytes for %d", got, len(msg))
			}
		})
	})
}
