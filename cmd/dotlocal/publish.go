package main

import (
	"encoding/json"
	"fmt"

	"github.com/spf13/cobra"

	"dotlocal/internal/api"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/front/control"
)

func init() { register(newPublish) }

func newPublish() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "publish NAME TYPE PORT [KEY=VALUE...]",
		Short: "Offer a service on the link for as long as this runs",
		Long: `Offer a DNS-SD service on the link until interrupted. It takes root, and
enabled = true under [responder] in ` + config.DefaultPath + `.

A line is printed whenever the service's state or name changes. If the name is
taken, the service becomes "NAME #2". For a service that should always be
offered, put a file in /etc/dotlocal/services instead.`,
		Example: `  sudo dotlocal publish "Team wiki" _http._tcp 8080 path=/wiki
  sudo dotlocal publish Laser _ipp._tcp 631 --host laser.local --subtype _universal`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	host := cmd.Flags().String("host", "", "the `name` of the host that has the service, if not this machine")
	subtypes := cmd.Flags().StringArray("subtype", nil, "a `subtype` such as _printer; may be repeated")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		service, err := parseService(args, *host, *subtypes)
		if err != nil {
			return exitError{exitUsage, err}
		}
		err = control.Publish.Stream(cmd.Context(), service, func(n api.PublishedName) error {
			if *asJSON {
				return json.NewEncoder(cmd.OutOrStdout()).Encode(n)
			}
			_, err := fmt.Fprintln(cmd.OutOrStdout(), n.Name.Short()+":", describeName(n))
			return err
		})
		if cmd.Context().Err() != nil {
			err = nil // an interrupt is how it ends
		}
		return err
	}
	return cmd
}

func parseService(args []string, host string, subtypes []string) (p api.PublishArgs, err error) {
	p.Instance = args[0]
	p.Type, err = dnssd.ParseLocalType(args[1])
	if err != nil {
		return p, err
	}
	p.Port, err = dnssd.ParsePort(args[2])
	if err != nil {
		return p, err
	}
	if host != "" {
		p.Host, err = dnssd.ParseHost(host)
		if err != nil {
			return p, err
		}
	}
	for _, text := range subtypes {
		subtype, err := dnssd.ParseSubtype(text, p.Type)
		if err != nil {
			return p, err
		}
		p.Subtypes = append(p.Subtypes, subtype)
	}
	for _, text := range args[3:] {
		p.TXT = append(p.TXT, []byte(text))
	}
	service := p.Service()
	return p, service.Check()
}
