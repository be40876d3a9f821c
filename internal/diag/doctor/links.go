package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"dotlocal/internal/api"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/host/portowner"
	"dotlocal/internal/state"
)

const (
	// maxProbedLinks keeps a host of many containers from opening hundreds of sockets.
	maxProbedLinks = 32
	maxNamedLinks  = 8
)

func (e *exam) checkLinks(ctx context.Context, f *findings) {
	if e.Status == nil && !e.configKnown() {
		return
	}
	links, unused, enabled := e.links()
	switch {
	case !enabled && slices.ContainsFunc(unused, func(l api.UnusedLink) bool { return l.Reason == state.SwitchedOff }):
		f.add(Warning, "mdns_off", "Multicast DNS was switched off at run time, so no .local name resolves.", "Run: sudo dotlocal mdns reset")
	case !enabled:
		f.add(Note, "mdns_off", "Multicast DNS is off, as configured, so no .local name resolves.")
	case len(links) == 0:
		e.reportNoLink(unused[:min(len(unused), maxNamedLinks)], f)
	}
	links = links[:min(len(links), maxProbedLinks)]
	results := make([]findings, len(links))
	var probing sync.WaitGroup
	for i, link := range links {
		probing.Go(func() {
			probes := probeLink(ctx, link, e.State.Config.MDNS, e.standalone())
			e.judgeLink(link, probes, &results[i])
			e.checkLinkLocal(ctx, link, probes, &results[i])
		})
	}
	probing.Wait()
	*f = append(*f, slices.Concat(results...)...)
	if e.Status != nil {
		e.checkDrops(f)
	}
}

// reportNoLink gives a remedy for each link that has one.
func (e *exam) reportNoLink(unused []api.UnusedLink, f *findings) {
	var reasons, fix []string
	for _, l := range unused {
		reasons = append(reasons, fmt.Sprintf("%s (%s)", l.Name, l.Reason))
		if remedy := e.enableLink(l); remedy != "" && len(fix) == 0 {
			fix = append(fix, capital(remedy))
		} else if remedy != "" {
			fix = append(fix, "Or "+remedy)
		}
	}
	summary := "There is no link to use for multicast DNS."
	if len(unused) > 0 {
		summary = fmt.Sprintf("No link is used for multicast DNS: %s.", list(reasons))
	}
	if len(fix) == 0 {
		fix = []string{"Connect this machine to a network."}
	}
	f.add(Problem, "no_link", summary, append(fix, "Or, to do without .local names, "+e.set("mdns.enabled", "false"))...)
}

// enableLink ends a sentence with the way to put a link to use, or returns "".
func (e *exam) enableLink(l api.UnusedLink) string {
	c := e.State.Config
	// A name that a shell would act on, or that only the daemon knows, goes into no command.
	at := slices.IndexFunc(e.State.Interfaces, func(i netlink.Interface) bool { return i.Name == l.Name })
	if at < 0 || !isPlainWord(l.Name) {
		return ""
	}
	switch link := e.State.Interfaces[at]; {
	case link.Port:
		return ""
	case !link.Up || len(link.Addrs) == 0:
		return fmt.Sprintf("connect %s, so that it is up and has an address.", l.Name)
	case l.Reason == state.SwitchedOff:
		return "undo the switch: sudo dotlocal mdns reset"
	case e.State.LinkDNS[link.Index].MDNS == linkdns.No:
		return "overrule that until the daemon restarts: sudo dotlocal mdns on " + l.Name
	case netlink.Filter{Include: []string{"*"}, Exclude: c.MDNS.ExcludeInterfaces}.Refusal(link) != "":
		return fmt.Sprintf("take %s out of exclude_interfaces in %s", l.Name, c.FileFor("mdns.exclude_interfaces")) + e.thenReload()
	case c.MDNS.Filter().Refusal(link) == "":
		return "" // the daemon has another configuration, which is a finding of its own
	case len(c.MDNS.Interfaces) > 0 || link.PointToPoint:
		return e.set("mdns.interfaces", with(c.MDNS.Interfaces, l.Name))
	}
	return fmt.Sprintf("turn multicast on: sudo ip link set %s multicast on", l.Name)
}

// isPlainWord reports whether a link's name can stand in a command.
func isPlainWord(name string) bool {
	return wire.Printable(name) == name && !strings.ContainsAny(name, "\"'`$&;|<>(){}[]*?!#~")
}

// links goes by the daemon if there is one, since it knows the switches.
func (e *exam) links() (used []netlink.Interface, unused []api.UnusedLink, enabled bool) {
	reasons := map[string]string{}
	enabled = e.State.MulticastOn()
	if e.Status != nil {
		enabled = e.Status.MDNS.Enabled
		for _, l := range e.Status.MDNS.Unused {
			reasons[l.Name] = l.Reason
		}
	}
	for _, i := range e.State.Interfaces {
		name := wire.Printable(i.Name)
		if e.Status == nil {
			reasons[name] = e.State.Refusal(i)
		}
		switch {
		case i.Loopback:
		case reasons[name] == "":
			used = append(used, i)
		default:
			unused = append(unused, api.UnusedLink{Name: name, Reason: reasons[name]})
		}
	}
	return used, unused, enabled
}

func (e *exam) judgeLink(link netlink.Interface, probes []*probe, f *findings) {
	name := wire.Printable(link.Name)
	exclude := "Or, to leave the link out, " + e.set("mdns.exclude_interfaces", with(e.State.Config.MDNS.ExcludeInterfaces, name))
	families := func(match func(*probe) bool) (text string, level Level) {
		var names []string
		level = Warning // nearly every device speaks IPv4
		for _, p := range probes {
			if match(p) {
				names = append(names, p.familyName())
				if p.family == inet.IPv4 || len(probes) == 1 {
					level = Problem
				}
			}
		}
		return strings.Join(names, " and "), level
	}
	before := len(*f)
	if at := slices.IndexFunc(probes, func(p *probe) bool { return p.err != nil }); at >= 0 {
		text, level := families(func(p *probe) bool { return p.err != nil })
		f.add(level, "cannot_send", fmt.Sprintf("Queries cannot be sent on %s over %s: %v.", name, text, probes[at].err),
			"Let the firewall pass outgoing UDP to port 5353 of 224.0.0.251 and ff02::fb:", "  nftables:  udp dport 5353 accept", exclude)
	}
	if text, level := families(func(p *probe) bool { return p.blocked() && !p.oneShot }); text != "" {
		f.add(level, "firewall", fmt.Sprintf("A firewall drops multicast DNS on %s over %s: queries are sent, and nothing is received.", name, text),
			"Accept incoming UDP to port 5353 of 224.0.0.251 and ff02::fb:",
			"  firewalld: sudo firewall-cmd --permanent --add-service=mdns && sudo firewall-cmd --reload",
			"  ufw:       sudo ufw allow 5353/udp",
			"  nftables:  udp dport 5353 accept", exclude)
	}
	if text, level := families(func(p *probe) bool { return p.blocked() && p.oneShot }); text != "" {
		f.add(level, "firewall", fmt.Sprintf("A firewall drops the replies to one-shot queries on %s over %s.", name, text),
			"Accept incoming UDP from port 5353:", "  nftables:  udp sport 5353 accept")
	}
	if at := slices.IndexFunc(probes, func(p *probe) bool { return p.portHeld }); at >= 0 {
		holder := "another program holds it"
		if owner, ok := portowner.Find(portowner.UDP, netip.AddrPortFrom(mdns.Group(probes[at].family).Addr(), mdns.Port)); ok {
			holder = owner.String()
		}
		f.add(Warning, "port_5353_held", fmt.Sprintf("Port 5353 is not shared (%s), so %s gets one-shot queries and announcements go unheard.", holder, name),
			"Stop that program, or have it share the port (Avahi: disallow-other-stacks=no)"+e.thenReload())
	}
	devices := 0
	for _, p := range probes {
		devices = max(devices, len(p.heard))
	}
	switch {
	case len(*f) > before:
	case devices == 0:
		f.add(OK, "link", fmt.Sprintf("Multicast DNS is open on %s, but no device there offers a service.", name))
	case devices == 1:
		f.add(OK, "link", fmt.Sprintf("Multicast DNS works on %s: 1 device was heard.", name))
	default:
		f.add(OK, "link", fmt.Sprintf("Multicast DNS works on %s: %d devices were heard.", name, devices))
	}
}

// checkDrops explains the drops that can hide a real device.
func (e *exam) checkDrops(f *findings) {
	drops := e.Status.MDNS.Drops
	if n := drops[api.DropSourcePort]; n > 0 {
		f.add(Note, "wrong_source_port", fmt.Sprintf("Responses that did not come from port 5353 were dropped (%d so far), as RFC 6762 section 6 requires.", n),
			"If a device cannot be found, update its firmware, or look for NAT between it and this machine. To clear the count, "+restart())
	}
	if n := drops[api.DropHopLimit]; n > 0 && e.State.Config.MDNS.RequireTTL255 {
		f.add(Note, "wrong_ttl", fmt.Sprintf("Responses whose IP TTL was not 255 were dropped (%d so far).", n),
			"If a device cannot be found, "+e.set("mdns.require_ttl_255", "false"))
	}
}
