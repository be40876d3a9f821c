// Command ownresolver takes dotlocal's place on the stub's address and the NSS
// socket, with a resolver that has no cache. It is for a host in the lab.
package main

import (
	"context"
	"fmt"
	"log"
	"net/netip"

	"dotlocal/nss"
	"dotlocal/stub"
)

var www, nas = stub.MustName("www.example"), nss.MustName("nas.local")

type resolver struct{}

func (resolver) Cached(stub.Request) (stub.Answer, bool) { return stub.Answer{}, false }

func (resolver) Resolve(_ context.Context, req stub.Request) (answer stub.Answer) {
	q := req.Question
	if !q.Name.Equal(www) {
		return stub.Failure(stub.Refused, stub.ErrorNotAuthoritative, "not ours")
	}
	for _, r := range []stub.Record{
		stub.NewAddress(www, 60, netip.MustParseAddr("192.0.2.80")),
		stub.NewSRV(www, 60, stub.SRV{Port: 80, Target: www}),
		stub.NewTXT(www, 60, "path=/"),
	} {
		if r.Type == q.Type {
			answer.Answers = append(answer.Answers, r)
		}
	}
	return answer
}

func (resolver) CachedHost(nss.HostRequest) (nss.Host, bool) { return nss.Host{}, false }

func (resolver) Host(_ context.Context, req nss.HostRequest) nss.Host {
	if !req.Name.Equal(nas) {
		return nss.Host{Status: nss.Declined}
	}
	return nss.Host{Status: nss.Found, Name: nas, Addrs: []nss.HostAddr{{Addr: netip.MustParseAddr("192.0.2.70")}}}
}

func (resolver) Address(context.Context, nss.AddressRequest) nss.Host {
	return nss.Host{Status: nss.Found, Name: nas}
}

func main() {
	err := stub.New(resolver{}, stub.Options{}).Configure(stub.Config{Listen: []netip.AddrPort{netip.MustParseAddrPort("127.0.0.53:53")}})
	if err != nil {
		log.Fatal(err)
	}
	ln, err := nss.Listen(nss.SocketPath)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("ready")
	log.Fatal(nss.NewServer(resolver{}).Serve(context.Background(), ln))
}
