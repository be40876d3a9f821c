package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"dotlocal/client"
)

// The daemon must be running. A name such as printer.local is looked up in the
// same way.
func Example() {
	ctx := context.Background()
	addrs, err := client.LookupHost(ctx, "localhost")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(addrs)

	_, err = client.LookupHost(ctx, "nothing.invalid")
	fmt.Println(errors.Is(err, client.ErrNotFound))
	// Output:
	// [127.0.0.1 ::1]
	// true
}

func ExampleBrowse() {
	printers, err := client.Browse(context.Background(), "_ipp._tcp", 2*time.Second)
	if err != nil {
		log.Print(err)
	}
	for _, p := range printers {
		fmt.Println(p.Instance, p.Addrs, p.Port)
	}
}

func ExampleWatch() {
	err := client.Watch(context.Background(), "_http._tcp", func(e client.Event) error {
		if e.Warning != nil {
			log.Print(e.Warning)
		} else {
			fmt.Println(e.Change, e.Service.Instance)
		}
		return nil
	})
	log.Print(err)
}
