package install

import (
	"context"
	"fmt"
	"path/filepath"

	"dotlocal/internal/host/resolvfile"
)

// Refresh renews the links and hooks that Install made, after an upgrade of
// dotlocal or of a package that shares them. It changes neither the mode nor a
// resolv.conf that someone has replaced, and starts nothing.
func Refresh(ctx context.Context, opts Options) error {
	return run(opts, func(in *installer) error {
		if !in.record.has(componentStub) {
			return nil
		}
		in.refreshing = true
		if in.hasDirectLink() {
			if err := in.linkResolvConf(); err != nil {
				return err
			}
		}
		return in.addHooks(ctx)
	})
}

// Outdated says, in a sentence each, which of the running machine's links would
// make a VPN lose its servers. Install mends them. Any user can call it.
func Outdated() []string {
	in := &installer{live: true}
	if !in.exists(resolvfile.Original) {
		return nil
	}
	var faults []string
	in.findFront()
	if in.hasDirectLink() {
		faults = append(faults, fmt.Sprintf("%s links straight to %s, so OpenVPN gives its servers to systemd-resolved.", in.place(resolvfile.System), resolvfile.StubFile))
	}
	for _, command := range in.resolvconfCommands() {
		if command.program == "resolvectl" && !in.isReadOnly(filepath.Dir(command.path)) {
			faults = append(faults, command.path+" is systemd-resolved's, so VPNs that call it lose their servers.")
		}
	}
	return faults
}

func (in *installer) hasDirectLink() bool {
	link, _ := in.get(resolvfile.System)
	return link.Target == directLink && !in.resolvedInUse()
}
