// Command gohost resolves a name through glibc from a Go program, then checks
// that its own runtime still works: preemption and faults both rest on signal
// handlers that a second runtime could take over.
package main

import (
	"fmt"
	"log"
	"net"
	"os"
	"runtime"
)

func main() {
	addrs, err := net.LookupHost(os.Args[1])
	if err != nil {
		log.Fatal(err)
	}

	spinning := make(chan struct{})
	go func() {
		close(spinning)
		for { // only a signal can stop this for the collector
		}
	}()
	<-spinning
	runtime.GC()

	defer func() { fmt.Println(addrs, "recovered:", recover() != nil) }()
	var nowhere *int
	*nowhere = 1
}
