package main

import (
	"fmt"
	"runtime"

	"github.com/spf13/cobra"
)

// version is set by the linker.
var version = "devel"

func init() { register(newVersion) }

func versionLine() string { return fmt.Sprintf("dotlocal %s (%s)\n", version, runtime.Version()) }

// addVersionFlag does without cobra's templates. Their use of reflection keeps the
// linker from dropping unused methods, which adds a fifth to the binary.
func addVersionFlag(root *cobra.Command) {
	wanted, help := root.Flags().BoolP("version", "v", false, "print the version"), root.RunE
	root.RunE = func(cmd *cobra.Command, args []string) error {
		if !*wanted {
			return help(cmd, args)
		}
		_, err := fmt.Fprint(cmd.OutOrStdout(), versionLine())
		return err
	}
}

func newVersion() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Example: "  dotlocal version --json",
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), struct {
				Version string `json:"version"`
				Go      string `json:"go"`
			}{version, runtime.Version()})
		}
		_, err := fmt.Fprint(cmd.OutOrStdout(), versionLine())
		return err
	}
	return cmd
}
