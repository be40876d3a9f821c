package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
)

// browseTimeout covers the second query, at one second, and its answers.
const browseTimeout = 2 * time.Second

func init() { register(newBrowse) }

func newBrowse() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "browse [TYPE]",
		Short: "List the services on the link or in a domain",
		Long: `List DNS-SD services with their host, addresses, port and TXT strings.

TYPE is a service type such as _ipp._tcp, or a subtype such as
_color._sub._ipp._tcp, and may end in a domain. Without it all types are listed.
Details that have not come in time are shown as "-". The exit status is 1 when
nothing is found.

With --watch a line is printed whenever a service comes (+), changes (~) or goes
(-), until an interrupt or --timeout; with --json, one object a line.`,
		Example: `  dotlocal browse
  dotlocal browse _ipp._tcp --watch
  dotlocal browse _http._tcp.example.com --json`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	domain := cmd.Flags().String("domain", "", "the `domain` to browse (default local)")
	timeout := cmd.Flags().Duration("timeout", browseTimeout, "how long to listen")
	watch := cmd.Flags().Bool("watch", false, "keep going, and print each change")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		selector, err := parseSelector(args, *domain)
		if err == nil && *timeout <= 0 {
			err = errors.New("--timeout must be more than 0")
		}
		if err != nil {
			return exitError{exitUsage, err}
		}
		ctx := cmd.Context()
		if !*watch || cmd.Flags().Changed("timeout") {
			var cancel func()
			ctx, cancel = context.WithTimeout(ctx, *timeout)
			defer cancel()
		}
		if *watch {
			return followServices(ctx, cmd, api.BrowseArgs{Selector: selector, Watch: true}, func(events []api.BrowseEvent) error {
				return printEvents(cmd, *asJSON, events)
			})
		}
		return listServices(ctx, cmd, *asJSON, selector)
	}
	return cmd
}

func parseSelector(args []string, domain string) (s dnssd.Selector, err error) {
	if len(args) > 0 {
		s, err = dnssd.ParseSelector(args[0])
		if err != nil {
			return s, fmt.Errorf("%w; for all types in a domain, use --domain", err)
		}
	}
	if domain != "" {
		if !s.Domain.IsRoot() {
			return s, errors.New("give the domain in TYPE or in --domain, not in both")
		}
		err = s.Domain.UnmarshalText([]byte(domain))
	}
	return s, err
}

// followServices passes on events until ctx ends, which is no error. Then come
// the instances whose details are still awaited, as far as they are known.
func followServices(ctx context.Context, cmd *cobra.Command, args api.BrowseArgs, each func([]api.BrowseEvent) error) error {
	var held []api.Instance
	err := control.Browse.Stream(ctx, args, func(u api.BrowseUpdate) error {
		if u.Warning != "" {
			fmt.Fprintln(cmd.ErrOrStderr(), "dotlocal:", harmless(u.Warning))
		}
		held = api.ApplyEvents(held, u.Held)
		return each(u.Events)
	})
	if ctx.Err() == nil {
		return err
	}
	return each(api.AsAdded(held))
}

func listServices(ctx context.Context, cmd *cobra.Command, asJSON bool, selector dnssd.Selector) error {
	found := []api.Instance{}
	err := followServices(ctx, cmd, api.BrowseArgs{Selector: selector}, func(events []api.BrowseEvent) error {
		found = api.ApplyEvents(found, events)
		return nil
	})
	if err == nil {
		err = report(cmd, asJSON, found, layOutServices)
	}
	if err == nil && len(found) == 0 {
		err = exitError{exitFailure, fmt.Errorf("no services found in %s", cmp.Or(selector.Domain, wire.Local).Short())}
	}
	return err
}

// layOutServices gives each type a table.
func layOutServices(p *page, found []api.Instance) {
	for n, i := range found {
		if n == 0 || !i.Name.Parent().Equal(found[n-1].Name.Parent()) {
			p.heading("%s", i.Name.Parent().Short())
			p.row(dim, "INSTANCE", "HOST", "PORT", "LINK", "ADDRESSES", "TXT")
		}
		p.row(plain, append([]string{i.Instance}, serviceCells(i)...)...)
	}
}

func serviceCells(i api.Instance) []string {
	var addrs, texts []string
	for _, addr := range i.Addresses {
		addrs = append(addrs, addr.String())
	}
	for _, text := range i.TXT {
		if strings.ContainsAny(text, ` "`) {
			text = `"` + strings.ReplaceAll(text, `"`, `\"`) + `"`
		}
		texts = append(texts, text)
	}
	port := "-"
	if i.Host != "" {
		port = strconv.Itoa(int(i.Port))
	}
	return []string{cmp.Or(i.Host, "-"), port, cmp.Or(i.Link, "-"), cmp.Or(strings.Join(addrs, ","), "-"), strings.Join(texts, " ")}
}

func printEvents(cmd *cobra.Command, asJSON bool, events []api.BrowseEvent) error {
	p := newPage(cmd.OutOrStdout())
	for _, e := range events {
		if asJSON {
			if err := json.NewEncoder(cmd.OutOrStdout()).Encode(e); err != nil {
				return err
			}
			continue
		}
		look, mark := green, "+"
		switch e.Change {
		case api.Changed:
			look, mark = yellow, "~"
		case api.Removed:
			look, mark = red, "-"
		}
		p.row(look, append([]string{mark, e.Type, e.Instance.Instance}, serviceCells(e.Instance)...)...)
	}
	return p.writeTo(cmd.OutOrStdout())
}
