//go:build manpages

package main

import (
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

// The build tag keeps a Markdown renderer out of the daemon.
func init() { register(newManpages) }

func newManpages() *cobra.Command {
	return &cobra.Command{
		Use:    "manpages DIR",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			escapeHelp(cmd.Root())
			return doc.GenManTree(cmd.Root(), &doc.GenManHeader{Section: "8", Source: "dotlocal " + version, Manual: "dotlocal"}, args[0])
		},
	}
}

// escapeHelp keeps plain help text from being read as Markdown.
func escapeHelp(cmd *cobra.Command) {
	escape := strings.NewReplacer(`\`, `\\`, "*", `\*`, "_", `\_`, "<", `\<`, "~", `\~`)
	var long strings.Builder
	for line := range strings.Lines(cmd.Long) {
		if strings.HasPrefix(line, "  ") {
			long.WriteString("  " + line) // four spaces keep a table's layout
		} else {
			long.WriteString(escape.Replace(line))
		}
	}
	cmd.Long = long.String()
	for _, sub := range cmd.Commands() {
		escapeHelp(sub)
	}
}
