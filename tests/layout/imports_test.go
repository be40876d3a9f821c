package layout

import (
	"slices"
	"strconv"
	"strings"
	"testing"
)

// A layer is some directories, with those below them, and what they may import
// besides each other. Where two layers name a package, the longer path decides.
type layer struct {
	dirs, imports []string
}

var (
	leaves = []string{"internal/base", "internal/dns", "internal/host", "policy"}
	// settings are what a part is told.
	settings = []string{"internal/config", "internal/state"}
	parts    = []string{"internal/resolve", "internal/upstream", "internal/link", "internal/proxy"}
	// api leaves out internal/api/service, which is a layer of its own.
	api    = []string{"internal/api"}
	fronts = []string{"internal/front", "stub", "nss"}
)

func list(dirs ...string) []string { return dirs }

var layers = []layer{
	{list("internal/base"), nil},
	{list("internal/dns"), list("internal/base")},
	{list("internal/host"), list("internal/base", "internal/dns")},
	{list("policy"), list("internal/base", "internal/dns")},
	{list("resolvconf"), leaves},
	{list("internal/config"), leaves},
	{list("internal/state"), slices.Concat(leaves, list("internal/config", "resolvconf"))},
	{list("install"), slices.Concat(leaves, list("internal/config", "resolvconf"))},

	{list("internal/resolve"), leaves},
	{list("internal/upstream"), leaves},
	{list("internal/link"), slices.Concat(leaves, settings, list("internal/api/quota"))},
	{list("internal/proxy"), slices.Concat(leaves, settings)},

	{api, list("internal/base", "internal/dns", "policy")},
	{list("internal/api/service"), slices.Concat(leaves, settings, parts, api, list("stub", "nss"))},
	{fronts, slices.Concat(leaves, api)},
	{list("client"), slices.Concat(leaves, api, list("internal/front/control"))},
	{list("internal/diag"), slices.Concat(leaves, settings, api, fronts, list("install", "resolvconf"))},
	{list("internal/daemon"), slices.Concat(leaves, settings, parts, api, fronts, list("internal/api/service"))},
	{list("cgo"), slices.Concat(leaves, list("nss", "internal/resolve/standalone"))},
}

// calls are the imports across layers, each for something that is run there. A
// type that two parts need belongs in internal/dns or internal/base.
var calls = map[[2]string]string{
	{"internal/resolve/standalone", "internal/config"}:       "reads it, as the daemon would",
	{"internal/resolve/standalone", "internal/state"}:        "reads the machine",
	{"internal/resolve/standalone", "internal/link/querier"}: "sends one-shot queries",
	{"internal/link/browse", "internal/proxy/push"}:          "subscribes to a remote domain",
	{"internal/proxy", "stub"}:                               "runs its listeners",
	{"internal/diag/doctor", "internal/upstream"}:            "probes the servers",
	{"internal/diag/doctor", "internal/link/socket"}:         "tries port 5353",
}

func within(pkg, dir string) bool { return pkg == dir || strings.HasPrefix(pkg, dir+"/") }

// layerOf returns pkg's layer and the directory by which it is there.
func layerOf(pkg string) (found layer, by string) {
	for _, l := range layers {
		for _, dir := range l.dirs {
			if within(pkg, dir) && len(dir) > len(by) {
				found, by = l, dir
			}
		}
	}
	return found, by
}

func mayImport(from, to string) bool {
	switch {
	case isForTests(from):
		return true
	case isForTests(to):
		return false
	case within(from, "cmd"):
		return true
	}
	l, _ := layerOf(from)
	_, target := layerOf(to)
	allowed := slices.Concat(l.dirs, l.imports)
	return slices.Contains(allowed, target) || slices.Contains(allowed, to)
}

func TestImportsFollowTheLayers(t *testing.T) {
	used := map[[2]string]bool{}
	for _, f := range sources(t) {
		if f.isTest() {
			continue
		}
		if _, by := layerOf(f.dir); by == "" && !isForTests(f.dir) && !within(f.dir, "cmd") {
			t.Errorf("%s is in no layer: see docs/architecture.md", f.dir)
		}
		for _, spec := range f.Imports {
			path, _ := strconv.Unquote(spec.Path.Value)
			to, ours := strings.CutPrefix(path, "dotlocal/")
			edge := [2]string{f.dir, to}
			used[edge] = true
			if ours && !mayImport(f.dir, to) && calls[edge] == "" {
				t.Errorf("%s may not import %s", f.path, to)
			}
		}
	}
	for edge := range calls {
		if !used[edge] {
			t.Errorf("%s no longer imports %s: drop the exception", edge[0], edge[1])
		}
	}
}

func TestTheLayersForbidWhatTheyAreFor(t *testing.T) {
	for _, edge := range [][2]string{
		{"internal/front/control", "internal/daemon"},
		{"internal/front/control", "internal/upstream"},
		{"internal/front/control", "internal/api/service"},
		{"stub", "internal/config"},
		{"internal/api", "internal/link/querier"},
		{"internal/api", "internal/api/service"},
		{"internal/resolve", "internal/upstream"},
		{"internal/link/responder", "internal/proxy"},
		{"internal/state", "internal/link"},
		{"internal/dns/wire", "internal/host/netlink"},
		{"internal/diag/doctor", "internal/daemon"},
		{"internal/daemon", "internal/dnstest"},
	} {
		if mayImport(edge[0], edge[1]) {
			t.Errorf("%s may import %s", edge[0], edge[1])
		}
	}
}
