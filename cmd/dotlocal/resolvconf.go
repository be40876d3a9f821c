package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"dotlocal/internal/base/textfile"
	"dotlocal/internal/host/resolvfile"
	"dotlocal/internal/host/resolvfile/fragments"
)

func init() { register(newResolvconf) }

// resolvconfCall is one use of resolvconf(8)'s command line.
type resolvconfCall struct {
	add, remove, list, names, deprecate, restore, update, force bool

	flags resolvfile.Flags
	store fragments.Store
}

func newResolvconf() *cobra.Command {
	var call resolvconfCall
	cmd := &cobra.Command{
		Use:   "resolvconf -a|-d|-l|-i|-C|-c|-u [INTERFACE[.PROTOCOL]]",
		Short: "Take name servers from a VPN or DHCP client",
		Long: `Takes name servers and domains from a VPN or DHCP client, as resolvconf(8) does.
dotlocal behaves so whenever it is run under the name resolvconf.

Names under a domain on the "search" line go to that interface's servers and to
no others. A domain written "~corp.example" is routed so, but not searched.
IF_METRIC, IF_EXCLUSIVE and IF_PRIVATE in the environment stand for -m, -x and -p.`,
		Example: `  printf 'nameserver 192.0.2.53\nsearch corp.example\n' | dotlocal resolvconf -a wg0 -p
  dotlocal resolvconf -l
  dotlocal resolvconf -d wg0`,
		Args: call.checkArgs,
		RunE: func(cmd *cobra.Command, args []string) error { return deniedStatus(call.run(cmd, args)) },
	}
	metric, _ := strconv.Atoi(os.Getenv("IF_METRIC"))
	f := cmd.Flags()
	f.BoolVarP(&call.add, "add", "a", false, "set the interface's servers and domains from standard input")
	f.BoolVarP(&call.remove, "delete", "d", false, "forget the interfaces that match")
	f.BoolVarP(&call.list, "list", "l", false, "print what the interfaces that match were given")
	f.BoolVarP(&call.names, "interfaces", "i", false, "print the names of the interfaces that match")
	f.BoolVarP(&call.deprecate, "deprecate", "C", false, "ask the interfaces that match last")
	f.BoolVarP(&call.restore, "restore", "c", false, "undo -C")
	f.BoolVarP(&call.update, "update", "u", false, "do nothing: changes apply by themselves")
	f.BoolVarP(&call.force, "force", "f", false, "succeed if no interface matches")
	f.IntVarP(&call.flags.Metric, "metric", "m", metric, "with -a: ask lower metrics first")
	f.BoolVarP(&call.flags.Exclusive, "exclusive", "x", envIsYes("IF_EXCLUSIVE"), "with -a: send all other names to these servers too")
	f.BoolVarP(&call.flags.Private, "private", "p", envIsYes("IF_PRIVATE"), "with -a: send only the interface's own domains to these servers")
	return cmd
}

func envIsYes(name string) bool {
	return slices.Contains([]string{"1", "yes", "true", "on"}, strings.ToLower(os.Getenv(name)))
}

func (c *resolvconfCall) checkArgs(_ *cobra.Command, args []string) error {
	verbs := []bool{c.add, c.remove, c.list, c.names, c.deprecate, c.restore, c.update}
	switch chosen := len(slices.DeleteFunc(verbs, func(set bool) bool { return !set })); {
	case chosen != 1:
		return errors.New("give one of -a, -d, -l, -i, -C, -c and -u")
	case len(args) > 1 && c.add, len(args) == 0 && (c.add || c.remove || c.deprecate || c.restore):
		return errors.New("name one interface")
	}
	return nil
}

func (c *resolvconfCall) run(cmd *cobra.Command, patterns []string) error {
	if c.add {
		return c.put(cmd, patterns[0])
	}
	if len(patterns) == 0 {
		patterns, c.force = []string{"*"}, true
	}
	for _, pattern := range patterns {
		var err error
		switch {
		case c.remove:
			err = c.store.Delete(pattern)
		case c.deprecate, c.restore:
			err, c.force = c.store.Deprecate(pattern, c.deprecate), true
		case c.list, c.names:
			err = c.print(cmd.OutOrStdout(), pattern)
		}
		if err != nil && (!c.force || !errors.Is(err, fragments.ErrNotFound)) {
			return err
		}
	}
	return nil
}

func (c *resolvconfCall) put(cmd *cobra.Command, name string) error {
	data, err := io.ReadAll(io.LimitReader(cmd.InOrStdin(), resolvfile.MaxSize+1))
	if err != nil {
		return err
	}
	if len(data) > resolvfile.MaxSize {
		return fmt.Errorf("standard input is larger than the limit of %d bytes", resolvfile.MaxSize)
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return fmt.Errorf("standard input: %w", err)
	}
	file := resolvfile.ParseFragment(text)
	for _, problem := range file.Problems {
		cmd.PrintErrf("dotlocal: standard input, line %d: %s\n", problem.Line, problem.Text)
	}
	if len(file.Servers) == 0 && (len(file.Problems) > 0 || c.flags.Exclusive || c.flags.Private) {
		// Success would let a VPN believe that its names are kept from others.
		return errors.New("standard input has no usable nameserver line")
	}
	return c.store.Put(fragments.Fragment{Name: name, Text: file.FragmentText(), Flags: c.flags})
}

func (c *resolvconfCall) print(w io.Writer, pattern string) error {
	list, err := c.store.List(pattern)
	for _, f := range list {
		if c.names {
			fmt.Fprintln(w, f.Name)
		} else {
			fmt.Fprintf(w, "# resolv.conf from %s\n%s\n", f.Name, f.Text)
		}
	}
	return err
}
