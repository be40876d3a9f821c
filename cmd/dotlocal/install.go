package main

import (
	"errors"
	"io/fs"

	"github.com/spf13/cobra"

	"dotlocal/install"
)

func init() { register(newInstall, newUninstall) }

func newInstall() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "install",
		Short: "Make this machine resolve names through dotlocal",
		Long: `Adds dotlocal's module to the hosts line of nsswitch.conf, starts the daemon under
systemd, points resolv.conf at its stub, and has DHCP clients and VPNs hand their
servers to it. Without systemd, start "dotlocal serve" first.

resolv.conf is switched only once the stub answers, and everything is put back
if names then fail to resolve. Running it again is safe; "dotlocal uninstall"
undoes it.

Where there is a system bus, it also serves systemd-resolved's interface there.
The two --replace flags carry the other daemon's settings over, and name those
that they cannot before anything is changed.`,
		Example: `  sudo dotlocal install --dry-run
  sudo dotlocal install
  sudo dotlocal install --nss-only
  sudo dotlocal install --replace-avahi --replace-resolved
  sudo dotlocal install --root /mnt/image`,
		Args: cobra.NoArgs,
	}
	opts := installFlags(cmd)
	cmd.Flags().BoolVar(&opts.NSSOnly, "nss-only", false, "serve glibc programs through NSS, and leave resolv.conf alone")
	cmd.Flags().BoolVar(&opts.ReplaceResolved, "replace-resolved", false, "take the place of systemd-resolved, which is stopped and masked until uninstall")
	cmd.Flags().BoolVar(&opts.ReplaceAvahi, "replace-avahi", false, "take the place of avahi-daemon, which is stopped and masked until uninstall")
	// Only the dpkg hook passes this.
	rehook := cmd.Flags().Bool("rehook", false, "restore the hosts entry after a purge of libnss-mdns")
	cmd.Flags().Lookup("rehook").Hidden = true
	// And only package scripts pass this.
	refresh := cmd.Flags().Bool("refresh", false, "renew the links and hooks after an upgrade")
	cmd.Flags().Lookup("refresh").Hidden = true
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		opts.Out = cmd.OutOrStdout()
		switch {
		case opts.NSSOnly && opts.ReplaceResolved:
			return exitError{exitUsage, errors.New("--nss-only and --replace-resolved exclude each other")}
		case *rehook:
			return deniedStatus(install.Rehook(cmd.Context(), *opts))
		case *refresh:
			return deniedStatus(install.Refresh(cmd.Context(), *opts))
		}
		return deniedStatus(install.Install(cmd.Context(), *opts))
	}
	return cmd
}

func newUninstall() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "uninstall",
		Short: `Undo "dotlocal install"`,
		Long: `Restores the bytes, modes and symlinks that "dotlocal install" changed, and stops
the daemon under systemd. Edits made since are kept.`,
		Example: `  sudo dotlocal uninstall --dry-run
  sudo dotlocal uninstall`,
		Args: cobra.NoArgs,
	}
	opts := installFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		opts.Out = cmd.OutOrStdout()
		return deniedStatus(install.Uninstall(cmd.Context(), *opts))
	}
	return cmd
}

func installFlags(cmd *cobra.Command) *install.Options {
	var opts install.Options
	cmd.Flags().StringVar(&opts.Root, "root", "", "edit the system image in `DIR`, and start or stop nothing")
	cmd.Flags().BoolVar(&opts.DryRun, "dry-run", false, "print the changes as a diff, and make none")
	return &opts
}

// deniedStatus gives a lack of permission its own exit status.
func deniedStatus(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return exitError{exitDenied, err}
	}
	return err
}
