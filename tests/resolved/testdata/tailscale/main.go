// Command tailscale configures DNS for an interface with tailscaled's own package. Each
// line of its input is an OSConfig in JSON. It prints the outcome of each.
package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"log"
	"os"

	"tailscale.com/health"
	"tailscale.com/net/dns"
	"tailscale.com/util/eventbus"
	"tailscale.com/util/syspolicy/policyclient"
)

func main() {
	events := eventbus.New()
	configurator, err := dns.NewOSConfigurator(log.Printf, health.NewTracker(events), events, policyclient.NoPolicyClient{}, nil, os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	for lines, n := bufio.NewScanner(os.Stdin), 1; lines.Scan(); n++ {
		var config dns.OSConfig
		if err := json.Unmarshal(lines.Bytes(), &config); err != nil {
			log.Fatal(err)
		}
		fmt.Printf("config %d: %v\n", n, configurator.SetDNS(config))
	}
	if err := configurator.Close(); err != nil {
		log.Fatal(err)
	}
}
