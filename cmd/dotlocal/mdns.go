package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"dotlocal/internal/api"
	"dotlocal/internal/front/control"
	"dotlocal/internal/host/netlink"
)

func init() { register(newMDNS) }

func newMDNS() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mdns on|off|reset [LINK]",
		Short: "Turn multicast DNS on or off until the daemon restarts",
		Long: `Turn multicast DNS on or off, on every link or on one. Needs root.

Nothing is sent on a link that is off, and what was heard there is forgotten. A
switch overrides the configuration, and outlasts a reload but not a restart;
"reset" lets the configuration decide again. A link's own switch overrides the one
for all links, and setting that one clears the others.`,
		Example: `  sudo dotlocal mdns off wlan0
  sudo dotlocal mdns on tun0
  sudo dotlocal mdns reset`,
		ValidArgsFunction: completeSwitch,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		change := api.SwitchArgs{On: args[0] == "on", Reset: args[0] == "reset"}
		if !change.On && !change.Reset && args[0] != "off" {
			return exitError{exitUsage, fmt.Errorf(`%q is not on, off or reset, which come first; "dotlocal status" shows the links`, args[0])}
		}
		if len(args) > 1 {
			change.Link = args[1]
			if change.Link == "" {
				return exitError{exitUsage, errors.New("the link's name is empty; leave it out to mean all links")}
			}
		}
		reply, err := control.Switch.Call(cmd.Context(), change)
		if err != nil {
			return err
		}
		return report(cmd, *asJSON, reply, func(p *page, reply api.SwitchReply) {
			p.heading("Multicast DNS")
			p.field("in use", "%s", joined(reply.Links))
			layOutUnused(p, reply.Unused)
		})
	}
	return cmd
}

func completeSwitch(_ *cobra.Command, args []string, _ string) (words []string, _ cobra.ShellCompDirective) {
	switch len(args) {
	case 0:
		words = []string{"on", "off", "reset"}
	case 1:
		interfaces, _ := netlink.List()
		for _, i := range interfaces {
			if !i.Loopback {
				words = append(words, i.Name)
			}
		}
	}
	return words, cobra.ShellCompDirectiveNoFileComp
}
