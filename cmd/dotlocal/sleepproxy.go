package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/spf13/cobra"

	"dotlocal/internal/api"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
	"dotlocal/internal/link/sleepproxy"
)

const (
	sleepProxyStateDir = "/var/lib/dotlocal-sleep-proxy"
	// defaultMetrics say that it is incidental software, on a machine of which nothing is known.
	defaultMetrics = "80-70-70-70"
)

func init() { register(newSleepProxy) }

func newSleepProxy() *cobra.Command {
	cmd := &cobra.Command{
		Use:        "sleep-proxy",
		SuggestFor: []string{"sleep", "sleepproxy", "wake"},
		Short:      "Keep sleeping machines visible, and wake them when they are wanted",
		Long: `A machine that goes to sleep hands its multicast DNS records to a sleep proxy on
its link. The proxy answers for it, and wakes it when one of its services is
wanted. The protocol is that of Apple's Bonjour Sleep Proxy.`,
		Example: `  sudo dotlocal sleep-proxy serve eth0
  sudo dotlocal sleep-proxy register`,
	}
	cmd.AddCommand(newSleepProxyServe(), newSleepProxyRegister(), newSleepProxyResume())
	return cmd
}

func newSleepProxyServe() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve LINK",
		Short: "Stand in for the sleeping machines of a link",
		Long: `Be a sleep proxy on a link, in the foreground. The daemon publishes the offer and
the sleepers' records, and "dotlocal status" lists the sleepers.

Once a registered machine has left three probes unanswered, the proxy answers
multicast DNS, ARP and neighbour discovery for it. A TCP connection or a UDP
datagram to one of its services brings it a Wake-on-LAN packet; a lookup, a ping
or another port does not. The proxy lets go when the machine returns or its
lease ends, after a day at most.

Only neighbours may register, for addresses of the link that nobody answers for,
and never for this machine's or a router's. Registrations are kept in
` + sleepProxyStateDir + `, and survive a restart of this command or of
the daemon, for which it waits.

It needs CAP_NET_RAW and CAP_NET_ADMIN, and root or the group dotlocal. The unit
dotlocal-sleep-proxy@LINK.service runs it with no more than that.`,
		Example: `  sudo dotlocal sleep-proxy serve eth0
  sudo dotlocal sleep-proxy serve br0 --port 5354 --metrics 20-40-10-50
  sudo systemctl enable --now dotlocal-sleep-proxy@eth0`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	port := cmd.Flags().Uint16("port", 0, "take registrations on this UDP `port`, as for a firewall (default: any, kept over restarts)")
	rank := cmd.Flags().String("metrics", defaultMetrics, "intent, portability, marginal and total power, as `AA-BB-CC-DD` from 10 to 99; sleepers pick the lowest")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		metrics, ok := sleep.ParseInstance(*rank)
		if !ok || len(*rank) != len(defaultMetrics) || min(metrics.Intent, metrics.Portability, metrics.MarginalPower, metrics.TotalPower) < 10 {
			return exitError{exitUsage, fmt.Errorf("--metrics %q: want four numbers from 10 to 99, such as %s", *rank, defaultMetrics)}
		}
		opts := sleepproxy.Options{
			Link: args[0], Port: *port, StateDir: cmp.Or(os.Getenv("STATE_DIRECTORY"), sleepProxyStateDir),
			Responder: daemonResponder{link: args[0], instance: metrics.Instance("%h")},
		}
		return runOnLink(cmd.Context(), func(ctx context.Context) error { return sleepproxy.Serve(ctx, opts) })
	}
	return cmd
}

// daemonResponder is the daemon's responder on one link, over the control socket.
type daemonResponder struct{ link, instance string }

func (d daemonResponder) Offer(ctx context.Context, port uint16, listener sleepproxy.Listener) error {
	err := control.SleepOffer.Stream(ctx, api.SleepOfferArgs{Link: d.link, Instance: d.instance, Port: port}, func(e api.SleepEvent) error {
		switch e.Kind {
		case api.OfferAccepted:
			listener.Accepted()
		case api.OwnerHeard:
			listener.OwnerHeard(e.MAC, e.Seq)
		case api.OwnerReturned:
			listener.Returned(e.MAC)
		case api.NameLost:
			listener.NameLost(e.MAC)
		}
		return nil
	})
	if errors.Is(err, control.ErrDenied) {
		return fmt.Errorf("the daemon takes a sleep proxy only from root or the group dotlocal: %w", fs.ErrPermission)
	}
	return err
}

func (d daemonResponder) Hold(ctx context.Context, s sleepproxy.Sleeper) ([]wire.Name, error) {
	row := api.Sleeper{
		MAC: s.MAC, Name: s.Name, State: api.SleeperState(s.Phase), Addresses: api.List(s.Addresses), Ports: []string{},
		Records: s.Registered, Expires: time.Now().Add(s.Lease).Round(time.Second), Wakeups: s.Wakeups,
	}
	for _, port := range s.Ports {
		row.Ports = append(row.Ports, port.String())
	}
	reply, err := control.SleepHold.Call(ctx, api.SleepHoldArgs{Link: d.link, Sleeper: row, Seq: s.Seq, Records: api.RawRecords(s.Answers)})
	return reply.Refused, err
}

func (d daemonResponder) Release(ctx context.Context, mac inet.MAC, goodbye bool) error {
	_, err := control.SleepRelease.Call(ctx, api.SleepReleaseArgs{Link: d.link, MAC: mac, Goodbye: goodbye})
	return err
}
