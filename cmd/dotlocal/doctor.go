package main

import (
	"errors"
	"io/fs"

	"github.com/spf13/cobra"

	"dotlocal/internal/api"
	"dotlocal/internal/config"
	"dotlocal/internal/diag/doctor"
	"dotlocal/internal/dns/wire"
)

func init() { register(newDoctor, newCheckConfig) }

func newDoctor() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor [NAME.local]",
		Short: "Find what is broken, and say how to mend it",
		Long: `Check the configuration, the daemon, the NSS module, resolv.conf, the links, the
firewall, the upstream servers and the bus names, and say how to mend what is
broken.

It changes nothing and needs no daemon. It sends one query on each link, and a few
to the upstream servers. As root it can tell more about the firewall and about who
holds a port. Given a .local name, it also asks whether unicast DNS serves it.

The exit status is 1 when there is a problem; warnings and notes leave it 0.`,
		Example: `  sudo dotlocal doctor
  dotlocal doctor db.corp.local
  dotlocal doctor --json | jq '.findings[] | select(.level == "problem")'`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	asJSON := jsonFlag(cmd)
	opts := doctor.Options{Version: version}
	cmd.Flags().StringVar(&opts.ConfigPath, "config", "", "read `FILE` in place of the daemon's configuration")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		name, err := parseOptionalName(args)
		if err != nil {
			return err
		}
		opts.Name = name.Name
		if len(args) > 0 && !opts.Name.Below(wire.Local) {
			return exitError{exitUsage, errors.New(`the name must end in .local; "dotlocal explain" follows any name`)}
		}
		r := doctor.Examine(cmd.Context(), opts)
		if cmd.Context().Err() != nil {
			return errors.New("interrupted")
		}
		return failIf(r.Problems > 0, report(cmd, *asJSON, r, layOutFindings))
	}
	return cmd
}

func layOutFindings(p *page, r doctor.Report) {
	looks := map[doctor.Level]style{doctor.OK: green, doctor.Warning: yellow, doctor.Problem: red}
	// What needs doing comes last, where the eye is.
	for _, level := range []doctor.Level{doctor.OK, doctor.Note, doctor.Warning, doctor.Problem} {
		for _, f := range r.Findings {
			if f.Level != level {
				continue
			}
			if len(f.Fix) > 0 {
				p.gap()
			}
			p.line(looks[level], "%-8s %s", level, f.Summary)
			for _, line := range f.Fix {
				p.line(plain, "%-8s %s", "", line)
			}
		}
	}
	if r.Problems+r.Warnings == 0 {
		p.heading("No problems found.")
	} else {
		p.heading("%s, %s.", counted(r.Problems, "problem"), counted(r.Warnings, "warning"))
	}
}

// configReport is the output of "dotlocal check-config --json".
type configReport struct {
	Valid       bool             `json:"valid"`
	ConfigFiles []string         `json:"config_files"`
	Errors      []string         `json:"errors"`
	Warnings    []string         `json:"warnings"`
	Settings    []config.Setting `json:"settings"`
}

func newCheckConfig() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check-config [FILE]",
		Short: "Check the configuration without applying it",
		Long: `Check FILE (default ` + config.DefaultPath + `) and conf.d/*.toml beside it, as the
daemon would read them. It needs no daemon. The exit status is 1 when they are bad.

What would be skipped in /etc/hosts, /etc/mdns.allow, resolv.conf and the
responder's service files is listed as warnings.`,
		Example: `  dotlocal check-config
  dotlocal check-config ./new.toml --show`,
	}
	asJSON := jsonFlag(cmd)
	show := cmd.Flags().Bool("show", false, "list every setting, with the line that set it")
	path := cmd.Flags().String("config", "", "the same as the argument `FILE`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 && *path != "" {
			return exitError{exitUsage, errors.New("give FILE or --config, not both")}
		} else if len(args) > 0 {
			*path = args[0]
		}
		m := doctor.ReadFiles(*path)
		if errors.Is(m.ConfigErr, fs.ErrPermission) {
			return m.ConfigErr
		}
		r := configReport{
			Valid: m.ConfigErr == nil, ConfigFiles: api.List(m.State.Config.Files),
			Errors: doctor.Lines(m.ConfigErr), Warnings: m.Warnings, Settings: []config.Setting{},
		}
		if r.Valid {
			r.Settings = m.State.Config.Settings()
		}
		return failIf(!r.Valid, report(cmd, *asJSON, r, func(p *page, r configReport) { layOutConfig(p, r, *show) }))
	}
	return cmd
}

func layOutConfig(p *page, r configReport, show bool) {
	for _, w := range r.Warnings {
		p.line(yellow, "warning: %s", w)
	}
	for _, e := range r.Errors {
		p.line(red, "error: %s", e)
	}
	if !r.Valid {
		return
	}
	p.line(green, "valid: %s", describeFiles(r.ConfigFiles))
	for _, s := range r.Settings {
		if show && s.Origin == "" {
			p.row(dim, s.Key+" = "+s.Value)
		} else if show {
			p.row(plain, s.Key+" = "+s.Value, "# "+s.Origin)
		}
	}
}
