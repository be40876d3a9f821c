package install_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"testing/fstest"

	"dotlocal/install"
)

// Hooking the NSS module into a system image, and taking it out again. Without a
// Root, it is the running machine that is changed.
func Example() {
	root, err := os.MkdirTemp("", "image")
	if err != nil {
		log.Panic(err)
	}
	defer os.RemoveAll(root)
	err = os.CopyFS(root, fstest.MapFS{"etc/nsswitch.conf": {Data: []byte("hosts: files dns\n")}})
	if err != nil {
		log.Panic(err)
	}

	for _, step := range []func(context.Context, install.Options) error{install.Install, install.Uninstall} {
		if err := step(context.Background(), install.Options{Root: root, NSSOnly: true}); err != nil {
			log.Panic(err)
		}
		text, err := os.ReadFile(filepath.Join(root, "etc/nsswitch.conf"))
		if err != nil {
			log.Panic(err)
		}
		fmt.Print(string(text))
	}
	// Output:
	// hosts: files mdns_minimal [NOTFOUND=return] dns
	// hosts: files dns
}
