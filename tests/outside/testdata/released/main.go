// Command released uses each public package as the first release let it. It must
// keep working unchanged. Its argument is an empty directory.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/netip"
	"os"
	"testing/fstest"

	"dotlocal/install"
	"dotlocal/nss"
	"dotlocal/policy"
	"dotlocal/resolvconf"
	"dotlocal/stub"
)

func main() {
	ctx, root := context.Background(), os.Args[1]
	name, err := policy.ParseName("git.vpn.example")
	if err != nil {
		log.Fatal(err)
	}
	config := policy.Config{Domains: []policy.Domain{{Name: name.Parent()}}, SingleLabel: policy.SingleLabelNone}
	decision := config.Decide(name, policy.Type(1))
	fmt.Println(decision.Route, decision.Domain.Name)

	err = os.CopyFS(root, fstest.MapFS{
		"etc/resolv.conf":   {Data: []byte("nameserver 192.0.2.1\nsearch example.com\n")},
		"etc/nsswitch.conf": {Data: []byte("hosts: files dns\n")},
	})
	if err != nil {
		log.Fatal(err)
	}
	snapshot := resolvconf.System{Root: root}.Load()
	fmt.Println(snapshot.Servers, snapshot.Search())

	server := stub.New(nil, stub.Options{Authoritative: true})
	if err := server.Configure(stub.Config{Allow: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}}); err != nil {
		log.Fatal(err)
	}
	fmt.Println(server.Allows(netip.MustParseAddr("192.0.2.9")), server.Allows(netip.IPv6Loopback()), server.Stats().MemoEntries)
	server.Shutdown(ctx)

	fmt.Println(nss.Answer(ctx, nil, nil), nss.NewServer(nil).Stats())
	fmt.Println(install.Install(ctx, install.Options{Root: root, DryRun: true, NSSOnly: true, Out: io.Discard}))
}
