package main

import (
	"github.com/spf13/cobra"

	"dotlocal/internal/config"
	"dotlocal/internal/daemon"
)

func init() { register(newServe) }

func newServe() *cobra.Command {
	opts := daemon.Options{Version: version}
	cmd := &cobra.Command{
		Use:        "serve",
		SuggestFor: []string{"start", "run", "daemon"},
		Short:      "Run the daemon in the foreground",
		Long: `Run the daemon in the foreground, logging to standard error.

It needs no configuration file. SIGHUP reloads the configuration, and SIGTERM
stops it once the queries in flight are answered. Started as root, it becomes
the user dotlocal before it reads a packet.

If the configuration cannot be used, it starts from the last one that was good,
and says so in the log, "dotlocal status" and "dotlocal doctor".`,
		Example: `  sudo dotlocal serve
  sudo dotlocal serve --config ./test.toml`,
		RunE: func(cmd *cobra.Command, _ []string) error { return daemon.Run(cmd.Context(), opts) },
	}
	cmd.Flags().StringVar(&opts.ConfigPath, "config", "", "read `FILE` and conf.d/*.toml beside it (default "+config.DefaultPath+")")
	return cmd
}
