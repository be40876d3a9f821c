package main

import (
	"github.com/spf13/cobra"

	"dotlocal/internal/api"
	"dotlocal/internal/front/control"
)

func init() { register(newReload) }

func newReload() *cobra.Command {
	cmd := &cobra.Command{
		Use:        "reload",
		SuggestFor: []string{"restart"},
		Short:      "Make the daemon read its configuration again",
		Long: `Make the daemon read its configuration and the machine's files again. Needs root.

It returns once the new configuration is in force. If that is bad, or cannot be
applied, the old one stays in force and the exit status is 1.`,
		Example: "  dotlocal check-config && sudo dotlocal reload",
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		reply, err := control.Reload.Call(cmd.Context(), control.None{})
		if err != nil {
			return err
		}
		return report(cmd, *asJSON, reply, func(p *page, reply api.ReloadReply) {
			for _, w := range reply.Warnings {
				p.line(yellow, "warning: %s", w)
			}
			p.line(plain, "reloaded: %s", describeFiles(reply.ConfigFiles))
		})
	}
	return cmd
}
