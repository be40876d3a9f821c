package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
)

// stalledLag is a little under the time after which the daemon hangs up on a
// client that does not read.
const stalledLag = 4 * time.Second

var errEnough = errors.New("enough lookups")

func init() { register(newMonitor) }

func newMonitor() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "monitor [DOMAIN]",
		Short: "Show lookups as they happen",
		Long: `Print a line for each lookup, or for each under DOMAIN, until interrupted. Needs root.

A line has the time, the frontend (dns, nss, resolved or command), the question,
who answered, how long it took, and the answer. With --json each is a JSON object.

The stub's fast path is off meanwhile. A monitor that falls behind loses lines
and says so; it never holds up a lookup.`,
		Example: `  sudo dotlocal monitor
  sudo dotlocal monitor local --count 10
  sudo dotlocal monitor --json | jq 'select(.duration_ms > 100)'`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	asJSON := jsonFlag(cmd)
	count := cmd.Flags().UintP("count", "c", 0, "stop after `N` lookups")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		domain, err := parseOptionalName(args)
		if err != nil {
			return err
		}
		m := monitor{out: cmd.OutOrStdout(), notices: cmd.ErrOrStderr(), asJSON: *asJSON, limit: *count}
		for {
			m.lag = 0
			switch err := control.Monitor.Stream(cmd.Context(), domain, m.print); {
			case errors.Is(err, errEnough), errors.Is(err, context.Cause(cmd.Context())):
				return nil
			case m.lag < stalledLag:
				return err
			}
			// We were stopped, or held up by a pager, and the daemon gave up on us.
			if err := m.printGap(0); err != nil {
				return err
			}
		}
	}
	return cmd
}

type monitor struct {
	out, notices io.Writer
	asJSON       bool
	begun        bool
	seen, limit  uint
	// lag is the age of the last lookup when it had been printed.
	lag time.Duration
}

func (m *monitor) print(reply api.MonitorReply) error {
	if !m.begun {
		m.begun = true
		fmt.Fprintln(m.notices, "Watching lookups; press Ctrl-C to stop.")
	}
	if reply.Dropped > 0 {
		if err := m.printGap(reply.Dropped); err != nil {
			return err
		}
	}
	for _, l := range reply.Lookups {
		if err := m.printLookup(l); err != nil {
			return err
		}
		m.lag = time.Since(l.Time)
		m.seen++
		if m.seen == m.limit {
			return errEnough
		}
	}
	return nil
}

// printGap takes 0 for an unknown number.
func (m *monitor) printGap(dropped uint64) error {
	if m.asJSON {
		return json.NewEncoder(m.out).Encode(struct {
			Event   string `json:"event"`
			Dropped uint64 `json:"dropped,omitempty"`
		}{"gap", dropped})
	}
	p, what := newPage(m.out), "lookups"
	if dropped > 0 {
		what = counted(dropped, "lookup")
	}
	p.line(yellow, "... %s not shown: the monitor fell behind", what)
	return p.writeTo(m.out)
}

func (m *monitor) printLookup(l api.Lookup) error {
	if m.asJSON {
		return json.NewEncoder(m.out).Encode(struct {
			Event string `json:"event"`
			api.Lookup
		}{"lookup", l})
	}
	source := string(l.Source)
	switch {
	case l.Source == lookup.FromLocal:
		source = "here"
	case l.Cached:
		source += " cache"
	case l.Server != "":
		source = strings.TrimSuffix(l.Server, ":53")
	}
	look, answer := describeLookup(l)
	if l.Client != "" && !strings.HasPrefix(l.Client, "127.") && l.Client != "::1" {
		answer += "  (asked by " + l.Client + ")"
	}
	p := newPage(m.out)
	p.line(look, "%s %-7s %-5s %-30s %-14s %6.1f ms  %s", l.Time.Local().Format("15:04:05.000"), l.Frontend, l.Type, l.Name.Short(), source, l.Millis, answer)
	return p.writeTo(m.out)
}

func describeLookup(l api.Lookup) (style, string) {
	const shown = 4
	data := recordData(l.Answers[:min(len(l.Answers), shown)])
	if more := l.AnswerCount - len(data); more > 0 {
		data = append(data, fmt.Sprintf("%d more", more))
	}
	switch {
	case l.Rcode == wire.NoError.String() && len(data) > 0:
		return plain, joined(data)
	case l.Rcode == wire.NoError.String():
		return dim, "NODATA"
	case l.Rcode == wire.NXDomain.String():
		return yellow, l.Rcode
	case l.Error != nil && l.Error.Text != "":
		return red, l.Rcode + ": " + l.Error.Text
	}
	return red, l.Rcode
}
