// Command drop gives up privilege as the daemon does, and says what is left.
package main

import (
	"fmt"
	"log"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"syscall"

	"dotlocal/internal/host/privilege"
)

func main() {
	// Threads that exist already must lose their privilege too.
	for range 4 {
		started := make(chan struct{})
		go func() {
			runtime.LockOSThread()
			close(started)
			select {}
		}()
		<-started
	}
	fmt.Println("alone:", privilege.RootIsAlone())
	drop := privilege.Confine
	if os.Args[1] == "become" {
		drop = privilege.DaemonUser().Become
	}
	if err := drop(); err != nil {
		log.Fatal(err)
	}
	_, err := net.ListenPacket("udp4", "127.0.0.53:53")
	fmt.Println("bind:", err)
	fmt.Println("setuid:", syscall.Setuid(1))
	fmt.Println("back to root:", syscall.Setuid(0))
	threads, _ := filepath.Glob("/proc/self/task/*/status")
	for _, path := range threads {
		status, err := os.ReadFile(path)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("== thread\n%s", status)
	}
}
