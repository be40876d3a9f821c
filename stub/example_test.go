package stub_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"os"
	"os/signal"
	"time"

	"github.com/miekg/dns"

	"dotlocal/stub"
)

// table is a resolver for a fixed set of hosts. Its keys are folded.
type table map[stub.Name]netip.Addr

func (t table) Cached(req stub.Request) (stub.Answer, bool) {
	addr, ok := t[req.Question.Name.Fold()]
	if !ok {
		return stub.Answer{Rcode: stub.NXDomain}, true
	}
	answer := stub.Answer{Lease: stub.Lease{Until: stub.Now().Add(time.Minute)}}
	if record := stub.NewAddress(req.Question.Name, 60, addr); record.Type == req.Question.Type {
		answer.Answers = []stub.Record{record}
	}
	return answer, true
}

// Resolve is where a resolver may wait. This one never needs to.
func (t table) Resolve(_ context.Context, req stub.Request) stub.Answer {
	answer, _ := t.Cached(req)
	return answer
}

var hosts = table{stub.MustName("nas.example"): netip.MustParseAddr("192.0.2.7")}

// A resolver of one's own behind the server, asked without a socket.
func Example() {
	ctx := context.Background()
	server := stub.New(hosts, stub.Options{})
	defer server.Shutdown(ctx)

	for _, name := range []string{"NAS.example.", "other.example."} {
		query, err := new(dns.Msg).SetQuestion(name, dns.TypeA).Pack()
		if err != nil {
			log.Panic(err)
		}
		var reply dns.Msg
		if err := reply.Unpack(server.Reply(ctx, netip.IPv6Loopback(), query)); err != nil {
			log.Panic(err)
		}
		fmt.Println(dns.RcodeToString[reply.Rcode], reply.Answer)
	}
	// Output:
	// NOERROR [NAS.example.	60	IN	A	192.0.2.7]
	// NXDOMAIN []
}

// Serving UDP and TCP until interrupted. Try "dig -p 5300 @127.0.0.1 nas.example".
func ExampleServer_Configure() {
	server := stub.New(hosts, stub.Options{})
	if err := server.Configure(stub.Config{Listen: []netip.AddrPort{netip.MustParseAddrPort("127.0.0.1:5300")}}); err != nil {
		log.Panic(err)
	}
	interrupted, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	<-interrupted.Done()

	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	server.Shutdown(ctx)
}
