// Command golookup is lookup.c for Go's own resolver.
package main

import (
	"context"
	"encoding/json"
	"log"
	"net"
	"net/netip"
	"os"
	"strings"
	"time"
)

func main() {
	var result struct {
		Elapsed time.Duration
		Error   string
		Addrs   []netip.Addr
	}
	start := time.Now()
	addrs, err := net.DefaultResolver.LookupNetIP(context.Background(), "ip"+strings.Trim(os.Args[1], "0"), os.Args[2])
	result.Elapsed = time.Since(start)
	if err != nil {
		result.Error = err.Error()
	}
	for _, addr := range addrs {
		result.Addrs = append(result.Addrs, addr.Unmap())
	}
	if err := json.NewEncoder(os.Stdout).Encode(result); err != nil {
		log.Fatal(err)
	}
}
