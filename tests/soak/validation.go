package main

import (
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"dotlocal/tests/dnssec/zones"
	"dotlocal/tests/lab"
)

// costlyDomain has a hash to be made for each of its labels.
var costlyDomain = strings.Repeat("x.", 100) + "costly.com."

// validateUpstream signs the upstream's zones, for a daemon that is yet to start.
func (r *rig) validateUpstream() {
	const anchor = "/etc/dotlocal/root.key"
	r.nsd.Stop()
	tree := zones.Sign(r.t, r.server,
		zones.Zone{Name: "com.", NSEC3: true},
		zones.Zone{Name: "example.com.", Records: "* 3600 A " + upstreamAddr},
		zones.Zone{Name: "calm.com.", Records: "* 3600 A " + upstreamAddr},
		zones.Zone{Name: "empty.com.", NSEC3: true},
		zones.Zone{Name: "bogus.com.", Records: "* A " + forgedAddr, Damage: zones.Spoil("", dns.TypeA)},
		zones.Zone{Name: "costly.com.", Algorithm: "ECDSAP384SHA384", NSEC3: true, Iterations: 150, Salt: strings.Repeat("ab", 32)})
	tree.Serve(r.server)
	r.laptop.WriteFile(anchor, tree.Anchor)
	r.laptop.WriteFile("/etc/dotlocal/conf.d/dnssec.toml", fmt.Sprintf("[dnssec]\nvalidate = true\ntrust_anchors = [%q]\n", anchor))
}

// validation floods a validating daemon with new names. The probes' names are signed too.
func validation(t lab.T) {
	const seconds = 5
	r := newRig(t)
	r.validateUpstream()
	r.start("")
	r.endure(r.allProbes(), func() {
		for _, flood := range []struct {
			name, domain, want string
			perSecond          int
		}{
			{"signed names", "example.com.", upstreamAddr, 2000},
			{"signed denials", "empty.com.", "NXDOMAIN", 2000},
			{"bogus names", "bogus.com.", "SERVFAIL", 2000},
			{"a costly zone", costlyDomain, "NXDOMAIN", 500},
		} {
			l := r.newLoad()
			paced(flood.perSecond*seconds, flood.perSecond, func(int) { l.ask(r.fresh(flood.domain)) })
			got := l.finish()
			figure(flood.name, "%v", got)
			if got.outcomes[forgedAddr] > 0 || got.outcomes[flood.want] == 0 {
				t.Errorf("BREACH: want %s, and no bogus address", flood.want)
			}
		}
	})
}
