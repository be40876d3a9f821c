package doctor

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"dotlocal/internal/api"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
	"dotlocal/internal/host/netlink"
)

const (
	maxNamedDevices = 8
	// namingWait is for the lookups that tell more about a device.
	namingWait = 1500 * time.Millisecond
)

// isUnrouted reports whether addr is in 169.254/16, and no route leads to it on link.
func isUnrouted(link netlink.Interface, addr netip.Addr) bool {
	l := inet.Link{Index: link.Index, Addrs: link.Addrs, Routes: new(netlink.Routes)}
	return inet.IsLinkLocal4(addr) && !l.InSubnet(addr) && !l.Routed(addr)
}

// checkLinkLocal finds the devices whose names resolve, but only to an address that
// cannot be reached (RFC 3927 section 2.6.2).
func (e *exam) checkLinkLocal(ctx context.Context, link netlink.Interface, probes []*probe, f *findings) {
	if !isUnrouted(link, netip.AddrFrom4([4]byte{169, 254, 1, 0})) {
		return
	}
	var devices []string
	for name, addrs := range e.devicesOn(ctx, link, probes) {
		if !slices.ContainsFunc(addrs, func(a netip.Addr) bool { return !isUnrouted(link, a) }) {
			devices = append(devices, strings.TrimSpace(strings.TrimSuffix(name, ".")+" "+list(addrs)))
		}
	}
	if len(devices) == 0 {
		return
	}
	slices.Sort(devices)
	name, argument := wire.Printable(link.Name), link.Name
	if !isPlainWord(argument) {
		argument = "LINK"
	}
	fix := []string{"Run, and leave running: sudo dotlocal ipv4ll " + argument}
	if hasUnit() {
		fix = []string{"Run: sudo systemctl enable --now dotlocal-ipv4ll@" + argument}
	}
	if slices.ContainsFunc(link.Addrs, func(p netip.Prefix) bool { return p.Addr().Is4() }) {
		fix = append(fix, "Or, until the link goes down: sudo ip route add 169.254.0.0/16 dev "+argument)
	}
	f.add(Warning, "link_local_no_route", fmt.Sprintf("No route leads to 169.254.0.0/16 on %s, where some devices have no other IPv4 address: %s.",
		name, list(devices[:min(len(devices), maxNamedDevices)])), fix...)
}

// devicesOn returns IPv4 addresses by name: of those who replied to a probe from
// 169.254/16, of the name that the user gave, and for root of all in the cache. A
// device that tells no name is listed under "".
func (e *exam) devicesOn(ctx context.Context, link netlink.Interface, probes []*probe) map[string][]netip.Addr {
	ctx, cancel := context.WithTimeout(ctx, namingWait)
	defer cancel()
	var mu sync.Mutex
	devices := map[string][]netip.Addr{}
	note := func(records []api.Record) {
		mu.Lock()
		defer mu.Unlock()
		for _, r := range records {
			addr, _ := netip.ParseAddr(r.Data)
			if name := r.Name.Fold().String(); r.Type == wire.TypeA && r.Link == wire.Printable(link.Name) && !slices.Contains(devices[name], addr) {
				devices[name] = append(devices[name], addr)
			}
		}
	}
	// Without a daemon these find nothing, which leaves the bare addresses.
	ask := func(name wire.Name, t wire.Type) []api.Record {
		reply, _ := control.Query.Call(ctx, api.QueryArgs{Name: name, Type: t})
		return reply.Answers
	}
	var sources []netip.Addr
	for _, p := range probes {
		sources = append(append(sources, p.unrouted), slices.Collect(maps.Keys(p.heard))...)
	}
	sources = slices.DeleteFunc(sources, func(a netip.Addr) bool { return !inet.IsLinkLocal4(a) })
	slices.SortFunc(sources, netip.Addr.Compare)
	sources = slices.Compact(sources)
	sources = sources[:min(len(sources), maxNamedDevices)]
	var asking sync.WaitGroup
	for _, source := range sources {
		asking.Go(func() {
			for _, r := range ask(wire.ReverseName(source), wire.TypePTR) {
				if name, err := wire.ParseName(r.Data); err == nil && name.Below(wire.Local) {
					note(ask(name, wire.TypeA))
				}
			}
		})
	}
	if e.Name.Below(wire.Local) {
		asking.Go(func() { note(ask(e.Name, wire.TypeA)) })
	}
	_ = control.Cache.Stream(ctx, api.NameArgs{Name: wire.Local}, func(batch api.CacheReply) error {
		note(batch.Link)
		return nil
	})
	asking.Wait()
	named := slices.Concat(slices.Collect(maps.Values(devices))...)
	for _, source := range sources {
		if !slices.Contains(named, source) {
			devices[""] = append(devices[""], source)
		}
	}
	return devices
}

// noteUnrouted takes the start of a packet that the tap saw. It reports whether the
// want of a route, and no firewall, may have kept that from the probe (rp_filter).
func (p *probe) noteUnrouted(header [tapSize]byte) bool {
	const sourceAt = 12
	source := netip.AddrFrom4([4]byte(header[sourceAt:]))
	if p.family != inet.IPv4 || !isUnrouted(p.link, source) {
		return false
	}
	p.unrouted = source
	return true
}
