package upstream

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/dns/anchors"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/upstream/dnssec"
)

// A proof about a private domain is renewed within these times.
const minProofLife, maxProofLife = 5 * time.Second, time.Hour

// localZones returns the zones that mean something else on each network, and so
// can have no chain from the root.
func localZones() []string {
	zones := []string{
		// RFC 6762 sections 3 and 4, and RFC 8375.
		"local", "254.169.in-addr.arpa", "8.e.f.ip6.arpa", "9.e.f.ip6.arpa", "a.e.f.ip6.arpa", "b.e.f.ip6.arpa", "home.arpa",
		// RFC 6303 section 4.
		"0.in-addr.arpa", "10.in-addr.arpa", "127.in-addr.arpa", "168.192.in-addr.arpa", "d.f.ip6.arpa",
	}
	for octet := 16; octet < 32; octet++ {
		zones = append(zones, fmt.Sprintf("%d.172.in-addr.arpa", octet))
	}
	for octet := 64; octet < 128; octet++ {
		zones = append(zones, fmt.Sprintf("%d.100.in-addr.arpa", octet)) // RFC 7793
	}
	return zones
}

// exemptions are the names that are not validated. The maps have folded names, and
// do not change.
type exemptions struct {
	anchors anchors.Set
	// insecure has the reason for each domain.
	insecure map[wire.Name]string
	private  map[wire.Name]*privateDomain
}

// privateDomain is what the public tree says of a routed domain.
type privateDomain struct {
	name wire.Name

	mu sync.Mutex
	// unsigned says that it is absent, or below the end of the chain of trust. That
	// stands until the opposite is proved, so the LAN works while the uplink is down.
	unsigned bool
	// provedUntil and triedAt are by the cache's clock.
	provedUntil, triedAt time.Time
}

func newExemptions(t *Trust, insecure []wire.Name) *exemptions {
	e := &exemptions{t.Anchors, map[wire.Name]string{}, map[wire.Name]*privateDomain{}}
	for _, text := range localZones() {
		zone := wire.MustName(text)
		if anchor, _ := t.Anchors.Closest(zone); anchor != zone { // else the admin has signed it
			e.insecure[zone] = "the zone is local to each network"
		}
	}
	for _, name := range slices.Concat(t.Insecure, insecure) {
		e.insecure[name.Fold()] = "the domain is listed as insecure"
	}
	for _, name := range t.Private {
		e.private[name.Fold()] = &privateDomain{name: name.Fold()}
	}
	return e
}

// find looks from name up to its trust anchor, which overrules what is above it
// (RFC 7646 section 2.1). It returns why name is always exempt, or else the private
// domains on the way, the highest first.
func (e *exemptions) find(name wire.Name) (why string, private []*privateDomain) {
	anchor, ok := e.anchors.Closest(name)
	if !ok {
		return "no trust anchor covers the name", nil
	}
	for name = name.Fold(); e.insecure[name] == ""; name = name.Parent() {
		if name == anchor {
			slices.Reverse(private)
			return "", private
		}
		if d := e.private[name]; d != nil {
			private = append(private, d)
		}
	}
	return e.insecure[name], nil
}

// why returns the reason for which name is known to be exempt, or "".
func (e *exemptions) why(name wire.Name) string {
	why, private := e.find(name)
	for _, d := range private {
		if unsigned, _ := d.state(); unsigned {
			return "the public tree proves its routed or search domain absent or unsigned"
		}
	}
	return why
}

func (d *privateDomain) state() (unsigned bool, provedUntil time.Time) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.unsigned, d.provedUntil
}

// claimRenewal reports whether the caller is to renew the proof.
func (d *privateDomain) claimRenewal(now time.Time) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if now.Before(d.provedUntil) || now.Before(d.triedAt.Add(minProofLife)) {
		return false
	}
	d.triedAt = now
	return true
}

// renewProofs looks into the private domains above the fetch's name, beside the
// question itself. Their servers may never reply to a query with DO.
func (fe *fetch) renewProofs() {
	g := fe.key.group
	_, private := g.trust.exemptions.find(fe.key.name)
	for _, d := range private {
		if d.claimRenewal(fe.f.cache.now()) {
			c := check{key: fe.key, trust: g.trust, source: keySource{group: g}}
			fe.f.env.Workers.Go(func() { guard.Run("validation", func() { c.prove(context.Background(), d) }) })
		}
	}
}

// isExempt waits for the proofs that are missing.
func (c *check) isExempt(ctx context.Context, name wire.Name) bool {
	why, private := c.trust.exemptions.find(name)
	return why != "" || c.aliased && name.Equal(c.key.name) || slices.ContainsFunc(private, func(d *privateDomain) bool {
		unsigned, until := d.state()
		if !unsigned && !c.key.group.f.cache.now().Before(until) {
			c.prove(ctx, d)
			unsigned, _ = d.state()
		}
		return unsigned
	})
}

// prove asks for DS records from the trust anchor down to d, and stops at the first
// name that settles the matter. So for corp.internal only "internal" is asked about.
func (c *check) prove(ctx context.Context, d *privateDomain) {
	anchor, _ := c.trust.Anchors.Closest(d.name)
	var path []wire.Name
	for name := d.name; name != anchor; name = name.Parent() {
		path = append(path, name)
	}
	life, unsigned := maxProofLife, false
	for _, name := range slices.Backward(path) {
		res, ok := c.delegationOf(ctx, name)
		if !ok {
			return
		}
		life = min(life, time.Duration(res.TTL)*time.Second)
		// The verdict on an alias is about its target.
		isAlias := res.Reply != nil && hasType(res.Reply.Answers, wire.TypeCNAME)
		unsigned = !isAlias && (res.Absent || res.UnsignedZone || res.Verdict == lookup.Insecure)
		if unsigned {
			break
		}
	}
	cache := &c.key.group.f.cache
	d.mu.Lock()
	appeared := d.unsigned && !unsigned
	d.unsigned, d.provedUntil = unsigned, cache.now().Add(max(life, minProofLife))
	d.mu.Unlock()
	if appeared {
		cache.removeIf(func(e *entry) bool { return e.key.purpose == validated && e.key.name.Under(d.name) })
	}
}

// delegationOf returns the verdict on name's DS records, if there is a sound one.
//
// A router that serves a domain, as dnsmasq does with local=/lan/, denies or drops
// that question itself. It does pass on one for the name next to it, and the NSEC
// record that denies that name speaks for both.
func (c *check) delegationOf(ctx context.Context, name wire.Name) (res dnssec.Result, ok bool) {
	try := func(wait context.Context, asked wire.Name) bool {
		reply, err := c.source.Fetch(wait, asked, wire.TypeDS)
		if err != nil {
			return false
		}
		reply.Questions[0].Name = name
		res, _ = c.validateInTime(ctx, reply, nil)
		return res.Cause == 0 && !res.AboveAnchor
	}
	briefly, cancel := context.WithTimeout(ctx, 2*ownServersFirst)
	defer cancel()
	if try(briefly, name) {
		return res, true
	}
	overdue := briefly.Err() != nil
	neighbour, err := name.Parent().Child(name.First() + "0")
	ok = err == nil && try(ctx, neighbour) || overdue && try(ctx, name)
	return res, ok
}
