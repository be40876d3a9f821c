package nss_test

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"net"
	"net/netip"
	"os"
	"path/filepath"

	"dotlocal/nss"
)

// oneHost is a resolver that knows a single machine.
type oneHost struct {
	name nss.Name
	addr netip.Addr
}

func (h oneHost) CachedHost(req nss.HostRequest) (nss.Host, bool) {
	if !req.Name.Equal(h.name) {
		return nss.Host{Status: nss.Declined}, true
	}
	return nss.Host{Status: nss.Found, Name: h.name, Addrs: []nss.HostAddr{{Addr: h.addr}}, TTL: 60}, true
}

// Host is where a resolver may wait. This one never needs to.
func (h oneHost) Host(_ context.Context, req nss.HostRequest) nss.Host {
	host, _ := h.CachedHost(req)
	return host
}

func (h oneHost) Address(_ context.Context, req nss.AddressRequest) nss.Host {
	if req.Addr != h.addr {
		return nss.Host{Status: nss.Declined}
	}
	return nss.Host{Status: nss.Found, Name: h.name, TTL: 60}
}

var nas = oneHost{nss.MustName("nas.local"), netip.MustParseAddr("192.0.2.7")}

// A resolver of one's own behind a socket that speaks Avahi's simple protocol. For
// dotlocal's modules, listen on SocketPath and call Serve.
func Example() {
	dir, err := os.MkdirTemp("", "nss")
	if err != nil {
		log.Panic(err)
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "socket")
	ln, err := nss.Listen(path)
	if err != nil {
		log.Panic(err)
	}
	ctx, stop := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- nss.NewServer(nas).ServeAvahi(ctx, ln) }()

	conn, err := net.Dial("unix", path)
	if err != nil {
		log.Panic(err)
	}
	defer conn.Close()
	fmt.Fprintln(conn, "RESOLVE-HOSTNAME-IPV4 nas.local")
	reply, err := bufio.NewReader(conn).ReadString('\n')
	if err != nil {
		log.Panic(err)
	}
	fmt.Print(reply)

	stop()
	if err := <-done; err != nil {
		log.Panic(err)
	}
	// Output: + 0 0 nas.local 192.0.2.7
}

// One request of the modules' own protocol, answered without a socket.
func ExampleAnswer() {
	const version, opHost, flags, family, name = 1, 1, 0, 4, "nas.local"
	request := append([]byte{version, opHost, flags, family, 0, byte(len(name))}, name...)
	reply := nss.Answer(context.Background(), nas, request)
	fmt.Println("status:", reply[1])
	fmt.Println("address:", net.IP(reply[len(reply)-16:][:4]))
	// Output:
	// status: 0
	// address: 192.0.2.7
}
