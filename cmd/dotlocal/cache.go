package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
)

func init() { register(newCache, newFlush, newReconfirm) }

// parseOptionalName gives the root, which stands for all names, for no argument.
func parseOptionalName(args []string) (api.NameArgs, error) {
	if len(args) == 0 {
		return api.NameArgs{}, nil
	}
	question, err := parseQuestion(args)
	if err == nil && question.Name.IsRoot() {
		err = exitError{exitUsage, errors.New("the name is empty; leave it out to mean all names")}
	}
	return api.NameArgs{Name: question.Name}, err
}

func newCache() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cache [DOMAIN]",
		Short: "List what is cached",
		Long: `List the records heard on the links and the answers from upstream, with the
seconds that each has left. Needs root.

With DOMAIN it lists only that name and those below it, and the exit status is 1
when there are none.`,
		Example: `  sudo dotlocal cache
  sudo dotlocal cache printer.local
  sudo dotlocal cache --json | jq -r '.link[].name'`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		domain, err := parseOptionalName(args)
		if err != nil {
			return err
		}
		all := api.CacheReply{Link: []api.Record{}, Upstream: []api.CachedAnswer{}}
		err = control.Cache.Stream(cmd.Context(), domain, func(batch api.CacheReply) error {
			all.Link, all.Upstream = append(all.Link, batch.Link...), append(all.Upstream, batch.Upstream...)
			return nil
		})
		if err != nil {
			return err
		}
		slices.SortFunc(all.Link, func(a, b api.Record) int {
			return cmp.Or(cmp.Compare(a.Name.Fold().Wire(), b.Name.Fold().Wire()), cmp.Compare(a.Type, b.Type), cmp.Compare(a.Data, b.Data))
		})
		return failIf(len(args) > 0 && len(all.Link)+len(all.Upstream) == 0, report(cmd, *asJSON, all, layOutCache))
	}
	return cmd
}

func layOutCache(p *page, cache api.CacheReply) {
	p.heading("From the links: %s", counted(len(cache.Link), "record"))
	for _, r := range cache.Link {
		p.row(plain, r.Link, r.Name.Short(), fmt.Sprintf("%ds", r.TTL), r.Type.String(), r.Data)
	}
	p.heading("From upstream: %s", counted(len(cache.Upstream), "answer"))
	for _, e := range cache.Upstream {
		look, ttl, data := plain, fmt.Sprintf("%ds", e.TTL), e.Rcode
		if e.Stale {
			look, ttl = dim, "stale"
		}
		if len(e.Answers) > 0 {
			data = joined(recordData(e.Answers))
		} else if e.Rcode == wire.NoError.String() {
			data = "NODATA"
		}
		p.row(look, e.Server.String(), e.Name.Short(), ttl, e.Type.String(), data)
	}
}

func recordData(records []api.Record) []string {
	data := make([]string, len(records))
	for i, r := range records {
		data[i] = r.Data
	}
	return data
}

func newFlush() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "flush [NAME]",
		Short: "Forget what is cached",
		Long: `Forget all cached records, answers and misses, or those of one name. Needs root.

Programs and nscd keep caches of their own, which this does not reach.`,
		Example: `  sudo dotlocal flush
  sudo dotlocal flush www.example.com`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		name, err := parseOptionalName(args)
		if err != nil {
			return err
		}
		reply, err := control.Flush.Call(cmd.Context(), name)
		if err != nil {
			return err
		}
		return report(cmd, *asJSON, reply, func(p *page, reply api.FlushReply) {
			p.line(plain, "forgot %s from the links and %s from upstream", counted(reply.LinkRecords, "record"), counted(reply.UpstreamAnswers, "answer"))
			if len(args) > 0 && reply == (api.FlushReply{}) {
				p.line(plain, "nothing is cached under exactly that name; without a name, all is forgotten")
			}
		})
	}
	return cmd
}

func newReconfirm() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reconfirm NAME [TYPE]",
		Short: "Ask the link whether cached records still hold",
		Long: `Ask the link again for the cached records of NAME, and drop those that nobody
confirms within ten seconds (RFC 6762 section 10.4). Needs root.

Use it when a device has gone or moved without saying goodbye. Unlike a flush, it
leaves the records in use meanwhile. The exit status is 1 when none is left.`,
		Example: `  sudo dotlocal reconfirm printer.local
  sudo dotlocal reconfirm _ipp._tcp.local PTR --no-wait`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	asJSON := jsonFlag(cmd)
	noWait := cmd.Flags().Bool("no-wait", false, "return at once, without the verdicts")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		question, err := parseQuestion(args)
		if err != nil {
			return err
		}
		reply, err := control.Reconfirm.Call(cmd.Context(), api.ReconfirmArgs{QueryArgs: question, Wait: !*noWait})
		if err != nil {
			return err
		}
		left := slices.ContainsFunc(reply.Records, func(r api.Reconfirmed) bool { return r.Verdict != api.Dropped })
		return failIf(!left, report(cmd, *asJSON, reply, layOutVerdicts))
	}
	return cmd
}

func layOutVerdicts(p *page, reply api.ReconfirmReply) {
	if len(reply.Records) == 0 {
		p.line(plain, "%s: nothing from the links is cached", reply.Name.Short())
		return
	}
	p.heading("%s", reply.Name.Short())
	looks := map[api.Verdict]style{api.Confirmed: green, api.Dropped: yellow}
	for _, r := range reply.Records {
		p.row(looks[r.Verdict], string(r.Verdict), r.Link, r.Type.String(), r.Data)
	}
}
