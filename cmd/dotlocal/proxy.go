package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"

	"github.com/spf13/cobra"

	"dotlocal/internal/api"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/proxy"
)

func init() {
	register(newDelegation)
	registerSection(api.ProxySection, layOutProxy)
}

func newDelegation() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "delegation",
		Short: "Print the records that delegate the Discovery Proxy's zones",
		Long: `Print, in zone file form, the records that the site's DNS servers need for each
[[proxy]] entry: NS records, DS records if it has a signing_key, the proxy's
addresses, and the pointers by which clients find the browsing domain. It reads
the configuration and the keys, and needs no daemon.`,
		Example: `  dotlocal delegation
  dotlocal delegation --config ./test.toml --json`,
	}
	path := cmd.Flags().String("config", "", "read `FILE` and conf.d/*.toml beside it (default "+config.DefaultPath+")")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		c, err := config.Load(*path)
		if err != nil {
			return err
		}
		if len(c.Proxies) == 0 {
			return errors.New("the configuration has no [[proxy]] entry")
		}
		warnOfPorts(cmd.ErrOrStderr(), c.Proxies)
		entries, err := proxy.Delegation(c)
		if errors.Is(err, fs.ErrPermission) {
			return fmt.Errorf("%w; the DS records are made from the key, so run this as root", err)
		} else if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), entries)
		}
		return printDelegation(cmd.OutOrStdout(), entries)
	}
	return cmd
}

func warnOfPorts(w io.Writer, proxies []config.Proxy) {
	const dnsPort = 53
	for _, p := range proxies {
		for _, l := range p.Listen {
			if l.Port() != dnsPort {
				fmt.Fprintf(w, "dotlocal: a delegation cannot name a port, so resolvers will not find %s by it\n", l)
			}
		}
	}
}

var delegationHeadings = map[proxy.Purpose]string{
	proxy.Delegate:  "each record goes into the zone above its name",
	proxy.Secure:    "these go beside the NS records, once the proxy and its fellows all sign",
	proxy.Locate:    "the proxy's addresses, unless its name has them already",
	proxy.Recommend: "optional, so that clients of the parent domain browse the link unasked",
}

func printDelegation(w io.Writer, entries []proxy.Entry) error {
	var text strings.Builder
	var last proxy.Entry
	for _, e := range entries {
		if e.Interface != last.Interface || e.Purpose != last.Purpose {
			fmt.Fprintf(&text, "\n; %s: %s\n", e.Interface, delegationHeadings[e.Purpose])
		}
		fmt.Fprintln(&text, e)
		last = e
	}
	_, err := io.WriteString(w, strings.TrimPrefix(text.String(), "\n"))
	return err
}

func layOutProxy(p *page, s api.ProxyStatus) {
	p.heading("Discovery Proxy")
	offersPush, offersLLQ, signs := false, false, false
	for _, l := range s.Links {
		var first wire.Name
		if len(l.Zones) > 0 {
			first = l.Zones[0]
		}
		text := fmt.Sprintf("%s (%s) on %s", first.Short(), counted(len(l.Zones), "zone"), joined(l.Listen))
		if len(l.PushListen) > 0 {
			text, offersPush = text+"; DNS Push on "+joined(l.PushListen), true
		}
		if l.LLQ {
			text, offersLLQ = text+"; LLQ", true
		}
		if len(l.KeyTags) > 0 {
			text, signs = text+"; signed with key "+strings.Trim(fmt.Sprint(l.KeyTags), "[]"), true
		}
		if l.Up {
			p.row(plain, l.Interface, text)
		} else {
			p.row(yellow, l.Interface, "link is not up; "+text)
		}
	}
	p.field("queries", "%d: %d refused, %d failed, %d waiting", s.Queries, s.Replies[wire.Refused.String()], s.Replies[wire.ServFail.String()], s.Waiting)
	if signs {
		p.field("signatures", "%d made, %d reused, %d refused", s.Signing.Made, s.Signing.Reused, s.Signing.Refused)
	}
	if offersPush {
		p.field("push", "%s, %s; %d refused, %d dropped",
			counted(s.Push.Sessions, "session"), counted(s.Push.Subscriptions, "subscription"), s.Push.Refused, s.Push.Dropped)
	}
	if offersLLQ {
		p.field("llq", "%d established, %d events; %d refused, %d dropped", s.LLQ.Queries, s.LLQ.Events, s.LLQ.Refused, s.LLQ.Dropped)
	}
}
