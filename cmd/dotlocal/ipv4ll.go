package main

import (
	"context"

	"github.com/spf13/cobra"

	"dotlocal/internal/link/ipv4ll"
)

func init() { register(newIPv4LL) }

func newIPv4LL() *cobra.Command {
	var opts ipv4ll.Options
	cmd := &cobra.Command{
		Use:        "ipv4ll LINK",
		SuggestFor: []string{"autoipd", "autoip", "zeroconf", "link-local"},
		Short:      "Give a link a 169.254 address while it has no other",
		Long: `Claim and defend an IPv4 link-local address (RFC 3927) on a link, in the
foreground, so that machines on a bare cable reach each other. The daemon
publishes the address like any other.

The address is held while the link has no routable one, and after that until
its last connection has closed. With or without it, the neighbours' 169.254
addresses are routed to the link. SIGTERM removes the address and the routes.
The next start tries the same address, which ` + ipv4ll.StateDir + ` keeps.

If NetworkManager, systemd-networkd, dhcpcd or avahi-autoipd does this on the
link, the command says so and stands by.

It needs CAP_NET_RAW and CAP_NET_ADMIN. The unit dotlocal-ipv4ll@LINK.service
runs it with those alone.`,
		Example: `  sudo dotlocal ipv4ll eth0
  sudo systemctl enable --now dotlocal-ipv4ll@eth0`,
		RunE: func(cmd *cobra.Command, args []string) error {
			opts.Link = args[0]
			return runOnLink(cmd.Context(), func(ctx context.Context) error { return ipv4ll.Run(ctx, opts) })
		},
	}
	cmd.Flags().BoolVar(&opts.Always, "always", false, "keep the address beside a routable one")
	cmd.Flags().BoolVar(&opts.Wait, "wait", false, "wait for a link that does not exist yet")
	return cmd
}
