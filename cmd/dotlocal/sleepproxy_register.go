package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/host/wakeonlan"
)

func newSleepProxyRegister() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "register",
		Short: "Hand this machine's records to a sleep proxy, just before a sleep",
		Long: `Hand all that the responder publishes to the best sleep proxy on each link, or to
the next if that one refuses or is silent. It needs root, and the responder.

It takes under two seconds where there is no proxy, which is no failure, and ten
at most. The exit status is 1 if a link has proxies and none took the records.
It warns of an interface that a magic packet would not wake.

The registration ends when the machine wakes, or is still awake after a minute.
The unit dotlocal-sleep.service runs this before each sleep, and "resume" after.`,
		Example: `  sudo systemctl enable dotlocal-sleep.service
  sudo dotlocal sleep-proxy register && sudo systemctl suspend`,
		Args: checkCount(nil),
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		args, warnings, err := readWakeOnLAN()
		if err != nil {
			return err
		}
		reply, err := control.SleepRegister.Call(cmd.Context(), args)
		if err != nil {
			return err
		}
		for _, l := range reply.Links {
			if warning := warnings[l.Link]; warning != "" {
				fmt.Fprintln(cmd.ErrOrStderr(), "warning:", harmless(warning))
			}
		}
		if err := report(cmd, *asJSON, reply, showRegistrations); err != nil {
			return err
		}
		if slices.ContainsFunc(reply.Links, func(l api.SleepRegistration) bool { return !l.Registered && len(l.Failures) > 0 }) {
			return exitError{status: exitFailure}
		}
		return nil
	}
	return cmd
}

// readWakeOnLAN returns the interfaces' passwords, and by name why some would not wake.
func readWakeOnLAN() (args api.SleepRegisterArgs, warnings map[string]string, err error) {
	interfaces, err := netlink.List()
	args.Passwords, warnings = map[string][]byte{}, map[string]string{}
	for _, i := range interfaces {
		if !i.Up || len(i.Addrs) == 0 {
			continue
		}
		switch s, err := wakeonlan.Read(i.Name); {
		case err != nil:
			warnings[i.Name] = fmt.Sprintf("cannot tell whether Wake-on-LAN is on for %s: %v", i.Name, err)
		case !s.Supported:
			warnings[i.Name] = fmt.Sprintf("Wake-on-LAN is off on %s, whose driver has none; a proxy can wake this machine only if a device beneath it has", i.Name)
		case !s.Enabled:
			warnings[i.Name] = fmt.Sprintf("Wake-on-LAN is off on %s, so no proxy can wake this machine; run: sudo ethtool -s %[1]s wol g", i.Name)
		case s.Password != nil:
			args.Passwords[i.Name] = s.Password
		}
	}
	return args, warnings, err
}

func showRegistrations(p *page, reply api.SleepRegisterReply) {
	if len(reply.Links) == 0 {
		p.line(plain, "no sleep proxy: the responder has no Ethernet or Wi-Fi link that is up")
	}
	for _, l := range reply.Links {
		for _, failure := range l.Failures {
			p.line(yellow, "%s: not registered: %s", l.Link, failure)
		}
		if l.Registered {
			p.line(plain, `%s: registered %d records with "%s" at %s, for %s`,
				l.Link, l.Records, wire.Printable(l.Proxy.First()), l.Address, time.Duration(l.LeaseSeconds)*time.Second)
		} else if len(l.Failures) == 0 {
			p.line(plain, "%s: no sleep proxy found", l.Link)
		}
	}
}

func newSleepProxyResume() *cobra.Command {
	return &cobra.Command{
		Use:   "resume",
		Short: "Tell the sleep proxies that this machine is awake",
		Long: `End the registrations of "register", after a sleep or a failed attempt at one.
It needs root. The responder probes and announces with the owner option, at
which the proxies let go. With no registration it does nothing.

The daemon also notices by itself that the machine has woken; this is sooner.`,
		Example: "  sudo dotlocal sleep-proxy resume",
		Args:    checkCount(nil),
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := control.SleepResume.Call(cmd.Context(), control.None{})
			return err
		},
	}
}
