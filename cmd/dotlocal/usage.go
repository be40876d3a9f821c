package main

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// This file words mistakes on the command line, in place of the libraries.

// checkCount holds the arguments to the command's usage line, in which [WORD] is
// optional and WORD... repeats, before the command's own check.
func checkCount(own cobra.PositionalArgs) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		_, usage, _ := strings.Cut(cmd.Use, " ")
		words := strings.Fields(usage)
		switch {
		case strings.HasPrefix(usage, "-"):
			// Its flags decide what it takes.
		case len(args) < len(words) && !strings.HasPrefix(words[len(args)], "["):
			return fmt.Errorf("%s is missing\nUsage: %s %s", words[len(args)], cmd.CommandPath(), usage)
		case len(args) > 0 && len(words) == 0:
			return fmt.Errorf("%s takes no argument, but was given %q", cmd.Name(), args[0])
		case len(args) > len(words) && !strings.Contains(usage, "..."):
			return fmt.Errorf("%q is an argument too many\nUsage: %s %s", args[len(words)], cmd.CommandPath(), usage)
		}
		if own == nil {
			return nil
		}
		return own(cmd, args)
	}
}

// checkCommand refuses what stands in the place of a command.
func checkCommand(root *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	err := fmt.Errorf("there is no command %q", args[0])
	if strings.ContainsAny(args[0], ".:") {
		return fmt.Errorf("%w; to look it up: dotlocal query %s", err, args[0])
	}
	if like := root.SuggestionsFor(args[0]); len(like) > 0 {
		return fmt.Errorf("%w; did you mean %s?", err, strings.Join(like, " or "))
	}
	return err
}

func checkTopic(help *cobra.Command, args []string) error {
	if cmd, _, _ := help.Root().Find(args); cmd.HasParent() {
		return nil
	}
	return checkCommand(help.Root(), args)
}

func checkShell(_ *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	return fmt.Errorf("%q is not bash, zsh, fish or powershell", args[0])
}

// valueForms describes the values of flags, by pflag's names of their types.
var valueForms = map[string]string{
	"duration": "a time with its unit, such as 3s or 500ms",
	"uint":     "a whole number from 0 up",
	"int":      "a whole number",
	"bool":     "true or false",
}

func explainFlagError(cmd *cobra.Command, err error) error {
	if e, ok := errors.AsType[*pflag.InvalidValueError](err); ok && valueForms[e.GetFlag().Value.Type()] != "" {
		return fmt.Errorf("--%s takes %s, not %q", e.GetFlag().Name, valueForms[e.GetFlag().Value.Type()], e.GetValue())
	}
	if e, ok := errors.AsType[*pflag.ValueRequiredError](err); ok {
		return fmt.Errorf("--%s needs a value", e.GetFlag().Name)
	}
	if e, ok := errors.AsType[*pflag.NotExistError](err); ok {
		name, dashes := e.GetSpecifiedName(), "--"
		if letters := e.GetSpecifiedShortnames(); letters != "" {
			name, dashes = letters, "-"
		}
		if !cmd.HasParent() {
			return fmt.Errorf("there is no option %s%s here; a command's options go after its name", dashes, name)
		}
		return fmt.Errorf("%s has no option %s%s%s", cmd.Name(), dashes, name, suggestFlag(cmd, name))
	}
	if e, ok := errors.AsType[*pflag.InvalidSyntaxError](err); ok {
		return fmt.Errorf("%q is not an option", e.GetSpecifiedFlag())
	}
	return err
}

func suggestFlag(cmd *cobra.Command, name string) (hint string) {
	const longestFlag = 32
	least := 1 + min(2, len(name)/3)
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if f.Hidden || len(name) > longestFlag {
			return
		}
		distance := levenshtein.ComputeDistance(strings.ToLower(name), f.Name)
		if len(name) > 2 && strings.HasPrefix(f.Name, name) {
			distance = 0
		}
		if distance < least {
			hint, least = "; did you mean --"+f.Name+"?", distance
		}
	})
	return hint
}

// hostIn returns the host of a URL, of HOST:PORT or of USER@HOST, if text looks
// like one of those or has blanks around it.
func hostIn(text string) (host string, ok bool) {
	if trimmed := strings.TrimSpace(text); trimmed != text {
		return trimmed, trimmed != ""
	}
	// The instance in a service's name may hold anything.
	if !strings.ContainsAny(text, ":/@") || strings.Contains(text, "._") || strings.HasSuffix(strings.TrimSuffix(text, "."), ".arpa") {
		return "", false
	}
	if !strings.Contains(text, "://") {
		text = "//" + text
	}
	u, err := url.Parse(text)
	if err != nil {
		host, _, err = net.SplitHostPort(strings.TrimPrefix(text, "//"))
		return host, err == nil && host != ""
	}
	return u.Hostname(), u.Hostname() != ""
}
