package main

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"
	"golang.org/x/net/idna"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
)

func init() { register(newQuery) }

func newQuery() *cobra.Command {
	cmd := &cobra.Command{
		Use:        "query NAME [TYPE]",
		SuggestFor: []string{"resolve", "lookup", "dig"},
		Short:      "Look up a name, and say where the answer came from",
		Long: `Look up a name through the daemon, by the path that every program's lookups take.

Without TYPE it asks for the addresses of both families. An IP address in place
of NAME asks for its name. The exit status is 1 when there is no such record.`,
		Example: `  dotlocal query printer.local
  dotlocal query _ipp._tcp.local PTR
  dotlocal query 169.254.7.9 --json`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		question, err := parseQuestion(args)
		if err != nil {
			return err
		}
		reply, err := control.Query.Call(cmd.Context(), question)
		switch {
		case err != nil:
		case *asJSON:
			err = printJSON(cmd.OutOrStdout(), reply)
		default:
			err = printAnswer(cmd.OutOrStdout(), reply)
		}
		if err == nil && !reply.Found {
			return exitError{exitFailure, hintAtHost(args[0])}
		}
		return err
	}
	return cmd
}

// parseQuestion reads NAME [TYPE], where NAME may be an address.
func parseQuestion(args []string) (q api.QueryArgs, err error) {
	addr, addrErr := netip.ParseAddr(args[0])
	switch host, inURL := hostIn(args[0]); {
	case addrErr == nil:
		q = api.QueryArgs{Name: wire.ReverseName(addr.Unmap()), Type: wire.TypePTR}
	case strings.HasPrefix(args[0], "@") || len(args) > 1 && strings.HasPrefix(args[1], "@"):
		err = errors.New("dotlocal chooses the server itself; to ask a particular one, use dig")
	case inURL && strings.Contains(args[0], "://"):
		err = fmt.Errorf("%q is a URL; give only its host: %s", args[0], host)
	default:
		err = q.Name.UnmarshalText([]byte(args[0]))
	}
	if err == nil && len(args) > 1 {
		q.Type, err = wire.ParseType(args[1])
		if _, firstErr := wire.ParseType(args[0]); err != nil && firstErr == nil {
			err = fmt.Errorf("%w; the name comes first: %s %s", err, args[1], args[0])
		}
	}
	if err != nil {
		return q, exitError{exitUsage, err}
	}
	return q, nil
}

// hintAtHost returns nil unless a name that was not found is not what a program
// would have asked for.
func hintAtHost(name string) error {
	if _, err := netip.ParseAddr(name); err == nil {
		return nil
	}
	if host, ok := hostIn(name); ok {
		return fmt.Errorf("%q is more than a host's name; try %s", name, host)
	}
	// Only the link takes UTF-8 as it is (RFC 6762 section 16).
	plainName := strings.ToLower(strings.TrimSuffix(name, "."))
	if ascii, err := idna.Lookup.ToASCII(plainName); err == nil && ascii != plainName && !strings.HasSuffix(plainName, ".local") {
		return fmt.Errorf("programs mostly ask for this name in its ASCII form; try %s", ascii)
	}
	return nil
}

func printAnswer(w io.Writer, reply api.QueryReply) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, r := range reply.Answers {
		fmt.Fprintf(table, "%s\t%d\t%s\t%s\n", r.Name, r.TTL, r.Type, r.Data)
	}
	if !reply.Found {
		fmt.Fprintf(table, "%s: %s\n", reply.Name.Short(), describeFailure(reply))
	}
	if reply.DNSSEC != nil {
		fmt.Fprintln(table, describeVerdict(reply.DNSSEC, reply.Error != nil && reply.Error.Text == reply.DNSSEC.Reason))
	}
	fmt.Fprintf(table, "from %s in %.1f ms (rule %d: %s)\n", describeSource(reply), reply.Millis, reply.Rule, reply.Reason)
	return table.Flush()
}

// describeVerdict leaves out a reason that has been told as the failure's.
func describeVerdict(v *api.Validation, told bool) string {
	if v.Reason == "" || told {
		return "DNSSEC: " + string(v.Verdict)
	}
	return fmt.Sprintf("DNSSEC: %s (%s)", v.Verdict, v.Reason)
}

func describeFailure(reply api.QueryReply) string {
	switch {
	case reply.Rcode == wire.NXDomain.String():
		return "no such name (NXDOMAIN)"
	case reply.Rcode == wire.NoError.String():
		return "no record of that type (NODATA)"
	case reply.Error != nil && reply.Error.Text != "":
		return fmt.Sprintf("%s (%s)", wire.Printable(reply.Error.Text), reply.Rcode)
	}
	return "failed (" + reply.Rcode + ")"
}

func describeSource(reply api.QueryReply) string {
	var source string
	switch reply.Source {
	case lookup.FromLocal:
		return "this machine"
	case lookup.FromLink:
		source = "the link"
		if n := len(reply.Answers); n > 0 {
			source += " " + reply.Answers[n-1].Link
		}
	default:
		source = string(reply.Source) + " " + strings.TrimSuffix(reply.Server, ":53")
	}
	source = strings.TrimSpace(source)
	if reply.Cached {
		source += ", cached,"
	}
	return source
}
