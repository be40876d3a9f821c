// Command dotlocal is the resolver daemon and the tool that operates it.
package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"dotlocal/internal/front/control"
)

// Exit statuses, the same for every command.
const (
	exitFailure  = 1 // the command ran and failed, or found nothing
	exitUsage    = 2
	exitNoDaemon = 3
	exitDenied   = 4
)

// exitError gives an error its exit status. With a nil err nothing is printed,
// for commands whose output has said it all.
type exitError struct {
	status int
	err    error
}

func (e exitError) Error() string {
	if e.err == nil {
		return fmt.Sprintf("exit status %d", e.status)
	}
	return e.err.Error()
}

func (e exitError) Unwrap() error { return e.err }

// commands lists the constructors of the subcommands. Each file registers its
// own, so that a build tag can add one.
var commands []func() *cobra.Command

func register(constructors ...func() *cobra.Command) { commands = append(commands, constructors...) }

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "dotlocal",
		Short: "Resolve .local names on the link and all others upstream",
		Long: `dotlocal is a stub resolver with its own multicast DNS querier.

Exit status: 0 success, 1 failure or nothing found, 2 wrong usage,
3 the daemon is not running, 4 permission denied.`,
		Example: `  dotlocal query printer.local
  dotlocal status`,
		Args:                       checkCommand,
		RunE:                       func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
		SilenceErrors:              true,
		SilenceUsage:               true,
		DisableAutoGenTag:          true,
		SuggestionsMinimumDistance: 2,
	}
	addVersionFlag(root)
	root.SetFlagErrorFunc(explainFlagError)
	for _, newCommand := range commands {
		root.AddCommand(newCommand())
	}
	addChecks(root)
	return root
}

// addChecks has the commands below parent check their arguments. One that only
// groups others behaves as parent does.
func addChecks(parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		if cmd.Runnable() {
			cmd.Args = checkCount(cmd.Args)
		} else {
			cmd.Args, cmd.RunE, cmd.SuggestionsMinimumDistance = parent.Args, parent.RunE, parent.SuggestionsMinimumDistance
		}
		addChecks(cmd)
	}
}

func main() {
	args := os.Args[1:]
	if filepath.Base(os.Args[0]) == "resolvconf" {
		args = append([]string{"resolvconf"}, args...)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(run(ctx, args))
}

func run(ctx context.Context, args []string) int {
	root := newRoot()
	root.SetArgs(args)
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "help":
			cmd.Args = checkTopic
		case "completion":
			cmd.Args, cmd.RunE = checkShell, root.RunE
			for _, shell := range cmd.Commands() {
				shell.Args = checkCount(nil)
			}
		}
	}
	// Whatever fails before a command starts is a mistake in its arguments.
	started := false
	root.PersistentPreRun = func(*cobra.Command, []string) { started = true }
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	exit := exitError{exitFailure, err}
	switch {
	case !started:
		exit.status = exitUsage
	case errors.Is(err, control.ErrNoDaemon):
		exit.status = exitNoDaemon
	case errors.Is(err, control.ErrDenied), errors.Is(err, fs.ErrPermission):
		exit.status = exitDenied
	}
	errors.As(err, &exit)
	if exit.err != nil {
		// The text may be the daemon's.
		for line := range strings.SplitSeq("dotlocal: "+strings.TrimSpace(err.Error()), "\n") {
			fmt.Fprintln(os.Stderr, harmless(line))
		}
	}
	switch {
	case exit.status == exitUsage:
		fmt.Fprintf(os.Stderr, "Try '%s --help'.\n", cmd.CommandPath())
	case exit.status == exitNoDaemon:
		fmt.Fprintln(os.Stderr, "'dotlocal doctor' says how to start it.")
	case exit.status == exitDenied && os.Geteuid() != 0:
		fmt.Fprintln(os.Stderr, "Try it with sudo.")
	}
	return exit.status
}
