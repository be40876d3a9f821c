package install

import (
	"bytes"
	"path/filepath"
	"slices"

	"dotlocal/internal/host/nsswitch"
	"dotlocal/internal/host/resolvfile"
)

// estimateRecord stands in for the record in an ordinary user's dry run. The
// record has copies of files that may be private, so only root can read it; this
// looks for what Install leaves.
func (in *installer) estimateRecord() {
	in.notef("only root can read %s, so what was there before dotlocal is inferred from the files", recordPath)
	in.record = record{Version: recordVersion}
	found := func(path string, which component, e edit, before func(node) node) {
		if current, err := in.get(path); err == nil && current.Kind != absent && !before(current).sameContent(current) {
			in.record.Changes = append(in.record.Changes, change{Path: path, Component: which, Edit: e, Before: before(current), After: current})
		}
	}
	nothing := func(node) node { return node{} }
	hosts, _, _ := in.target(nsswitch.Path)
	found(hosts, componentCommon, editHostsLine, func(n node) node { return n.withText(string(nsswitch.Remove(n.Data))) })
	found(serviceLink, componentCommon, editWhole, nothing)
	found(stubOffPath, componentNSSOnly, editWhole, nothing)
	found(purgeGuardPath, componentPurge, editWhole, nothing)
	masks := func(which component, units []string) {
		for _, unit := range units {
			if in.isMasked(unit) {
				found(maskPath(unit), which, editWhole, nothing)
			}
		}
	}
	for _, path := range []string{avahiDropIn, avahiUnitPath, avahiGuardPath} {
		found(path, componentAvahi, editWhole, nothing)
	}
	if in.record.has(componentAvahi) {
		masks(componentAvahi, avahiUnits)
	}
	for _, path := range []string{avahiName.activation(), resolvedName.activation(), resolvedGuardPath} {
		found(path, componentBus, editWhole, nothing)
	}
	for _, path := range []string{packagedActions, localActions} {
		found(path, componentBus, editOwner, func(n node) node {
			if n.sameContent(busFile(path)) || path == localActions && bytes.Contains(n.Data, []byte(polkitOwner)) {
				return node{}
			}
			return n.withText(withoutOwner(string(n.Data)))
		})
	}
	found(localBusPolicy, componentBusPolicy, editWhole, nothing)
	original, err := in.get(resolvfile.Original)
	if err != nil || original.Kind == absent {
		return
	}
	for _, path := range slices.Concat(pppHooks, []string{
		resolvfile.Original, stubUnitPath, stubHop, resolvconfGuardPath, dhclientHook, dispatcherScript, networkManagerConf, resolvedDropIn,
	}) {
		found(path, componentStub, editWhole, nothing)
	}
	masks(componentStub, resolvedUnits)
	for _, command := range in.resolvconfCommands() {
		if command.program == filepath.Base(in.program()) {
			found(command.path, componentStub, editWhole, nothing)
		}
	}
	for _, path := range []string{openresolvConf, dhcpcdHook, dhclientHooks, oldDhclientHooks} {
		found(path, componentStub, editBlock, func(n node) node {
			n.Data = []byte(withoutBlock(string(n.Data)))
			if len(bytes.TrimSpace(n.Data)) == 0 {
				return node{}
			}
			return n
		})
	}
	if in.namesStub() {
		found(resolvfile.System, componentStub, editResolvConf, func(node) node { return original })
	}
}
