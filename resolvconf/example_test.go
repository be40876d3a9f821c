package resolvconf_test

import (
	"fmt"
	"log"
	"os"
	"testing/fstest"

	"dotlocal/resolvconf"
)

// The servers and search list of a system image. The zero System is this machine.
func Example() {
	root, err := os.MkdirTemp("", "image")
	if err != nil {
		log.Panic(err)
	}
	defer os.RemoveAll(root)
	err = os.CopyFS(root, fstest.MapFS{"etc/resolv.conf": {Data: []byte("nameserver 192.0.2.1\nsearch example.com\n")}})
	if err != nil {
		log.Panic(err)
	}

	snapshot := resolvconf.System{Root: root}.Load()
	fmt.Println(snapshot.Servers, snapshot.Search())
	// Output: [192.0.2.1:53] [example.com]
}
