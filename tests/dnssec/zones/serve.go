package zones

import (
	"fmt"
	"strings"

	"dotlocal/tests/lab"
)

// NSDPort is where, on its host's IPv4 addresses, the authoritative server listens.
const NSDPort = 5300

// unblocked turns off Unbound's own answers for the names that tests use.
const unblocked = `
  local-zone: "test." nodefault
  local-zone: "home.arpa." nodefault
  local-zone: "2.0.192.in-addr.arpa." nodefault
  local-zone: "8.b.d.0.1.0.0.2.ip6.arpa." nodefault
  do-not-query-localhost: no
  qname-minimisation: no
`

// StartNSD serves the tree with authority, on [NSDPort].
func (tree *Tree) StartNSD(h *lab.Host) *lab.Process {
	var config strings.Builder
	fmt.Fprintf(&config, `server:
  ip-address: 0.0.0.0@%d
  username: ""
  database: ""
  zonesdir: /run/zones
  pidfile: ""
  zonelistfile: zone.list
  xfrdfile: ""
  xfrdir: /run/zones
  rrl-ratelimit: 0
remote-control:
  control-enable: no
`, NSDPort)
	for name, text := range tree.files {
		fmt.Fprintf(&config, "zone:\n  name: %q\n  zonefile: %q\n", name, "db."+name)
		h.WriteFile("/run/zones/db."+name, text)
	}
	h.WriteFile("/run/zones/nsd.conf", config.String())
	p := h.Start("nsd", "-d", "-c", "/run/zones/nsd.conf")
	p.WaitFor("nsd started")
	return p
}

// Serve starts NSD, and before it an Unbound that does not validate, on port 53 of
// h.Addr(). It returns Unbound.
func (tree *Tree) Serve(h *lab.Host) *lab.Process {
	tree.StartNSD(h)
	return h.StartUnbound(fmt.Sprintf("  interface: %v%sforward-zone:\n  name: .\n  forward-addr: 127.0.0.1@%d", h.Addr(), unblocked, NSDPort))
}

// StartValidator starts an Unbound on h.Addr() that trusts the tree's root and
// forwards to upstream. config is further lines of its "server:" section.
func (tree *Tree) StartValidator(h, upstream *lab.Host, config string) *lab.Process {
	h.WriteFile("/run/unbound/root.key", tree.Anchor)
	return h.StartUnbound(fmt.Sprintf(`  interface: %v
  module-config: "validator iterator"
  trust-anchor-file: /run/unbound/root.key
  trust-anchor-signaling: no
  ede: yes%s%s
forward-zone:
  name: .
  forward-addr: %v`, h.Addr(), unblocked, config, upstream.Addr()))
}
