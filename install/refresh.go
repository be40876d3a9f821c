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
		if in.record.Version == 0 {
			return nil
		}
		in.refreshing = true
		if err := steps(ctx, in.allowOnBus, in.integrateBuses); err != nil || !in.record.has(componentStub) {
			return err
		}
		if in.resolvedInUse() {
			in.notef("%s", resolvedBeside)
		}
		if in.hasDirectLink() {
			if err := in.linkResolvConf(); err != nil {
				return err
			}
		}
		return in.addHooks(ctx)
	})
}

const resolvedBeside = `systemd-resolved has been enabled beside dotlocal, and only one can have 127.0.0.53; run "dotlocal install" to choose`

// Outdated says, in a sentence each, which of the running machine's links and
// files would fail a VPN or a client of the bus. Install mends them. Any user can
// call it.
func Outdated() []string {
	in := &installer{live: true}
	faults := in.busFaults()
	if !in.exists(resolvfile.Original) {
		return faults
	}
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
