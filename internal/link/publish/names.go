package publish

import (
	"fmt"
	"net"
	"net/netip"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link/responder"
	"dotlocal/internal/state"
)

// namesToPublish returns what the configuration gives a host of that label.
func namesToPublish(machine *state.Machine, label string) responder.Config {
	names := responder.Config{Shared: map[string][]wire.Record{}}
	for _, proxy := range machine.Config.Proxies {
		if records := proxy.MulticastRecords(); len(records) > 0 {
			names.Shared[proxy.Interface] = append(names.Shared[proxy.Interface], records...)
		}
	}
	if !machine.ResponderOn() {
		return names
	}
	c, bus := machine.Config.Responder, machine.Config.Bus
	names.Host, names.NoGroups, names.Hidden = label, !bus.AvahiPublish, machine.Config.MDNS.Options().Off
	if !c.Addresses {
		names.Hidden = inet.IPv4 | inet.IPv6
	}
	for _, i := range machine.Interfaces {
		if i.Loopback && bus.Avahi {
			names.Loopback = i.Index
		}
	}
	names.LocalAddrs = localAddrs(machine)
	for _, i := range machine.Links() {
		if !machine.Responds(i) {
			names.Silent = append(names.Silent, i.Index)
		} else if c.Workstation {
			names.Services = append(names.Services, workstation(i))
		}
	}
	for _, alias := range c.Aliases {
		names.Aliases = append(names.Aliases, alias.Name)
	}
	for _, h := range c.Hosts {
		host := responder.Host{Name: h.Name.Name}
		for _, a := range h.Addresses {
			host.Addrs = append(host.Addrs, a.Addr)
		}
		names.Hosts = append(names.Hosts, host)
	}
	return names
}

func localAddrs(machine *state.Machine) (addrs []netip.Addr) {
	for _, i := range machine.Interfaces {
		for _, p := range i.Addrs {
			if !p.Addr().IsLoopback() {
				addrs = append(addrs, p.Addr())
			}
		}
	}
	return addrs
}

// workstation is the service by which tools list the machines on a link, and learn
// how to wake them. Its port is that of discard.
func workstation(i netlink.Interface) dnssd.Service {
	s := dnssd.Service{
		Instance: "%h", Wildcards: true, Type: wire.MustName("_workstation._tcp"), Port: 9,
		Link: i.Index, Origin: "responder.workstation on " + i.Name,
	}
	if found, err := net.InterfaceByIndex(i.Index); err == nil && len(found.HardwareAddr) > 0 {
		s.Instance += fmt.Sprintf(" [%s]", found.HardwareAddr)
	}
	return s
}
