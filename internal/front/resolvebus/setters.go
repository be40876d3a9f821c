package resolvebus

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/godbus/dbus/v5"

	"dotlocal/internal/base/lists"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/bus"
)

// setter changes a setting of a link. It is a method of the link's object, and one
// of the manager that takes the link's index first.
type setter struct {
	onLink, onManager string
	in                bus.Args
	// action is polkit's.
	action string
	field  linkdns.Field
	// read takes the arguments by calling args once, as it would [bus.Call.Args].
	read func(args func(...any), to *linkdns.Settings) error
}

func setters() []setter {
	mode := func(of func(*linkdns.Settings) *linkdns.Mode) func(func(...any), *linkdns.Settings) error {
		return func(args func(...any), to *linkdns.Settings) error {
			var text string
			args(&text)
			*of(to) = linkdns.ParseMode(text)
			return nil
		}
	}
	return []setter{
		{"SetDNS", "SetLinkDNS", "a(iay) addresses", "set-dns-servers", linkdns.Servers, readServers},
		{"SetDNSEx", "SetLinkDNSEx", "a(iayqs) addresses", "set-dns-servers", linkdns.Servers, readServersEx},
		{"SetDomains", "SetLinkDomains", "a(sb) domains", "set-domains", linkdns.Domains, readDomains},
		{"SetDefaultRoute", "SetLinkDefaultRoute", "b enable", "set-default-route", linkdns.DefaultRoute, readDefaultRoute},
		{"SetLLMNR", "SetLinkLLMNR", "s mode", "set-llmnr", linkdns.LLMNR, mode(func(s *linkdns.Settings) *linkdns.Mode { return &s.LLMNR })},
		{"SetMulticastDNS", "SetLinkMulticastDNS", "s mode", "set-mdns", linkdns.MDNS, mode(func(s *linkdns.Settings) *linkdns.Mode { return &s.MDNS })},
		{"SetDNSOverTLS", "SetLinkDNSOverTLS", "s mode", "set-dns-over-tls", linkdns.TLS, mode(func(s *linkdns.Settings) *linkdns.Mode { return &s.TLS })},
		{"SetDNSSEC", "SetLinkDNSSEC", "s mode", "set-dnssec", linkdns.DNSSEC, mode(func(s *linkdns.Settings) *linkdns.Mode { return &s.DNSSEC })},
		{
			"SetDNSSECNegativeTrustAnchors", "SetLinkDNSSECNegativeTrustAnchors", "as names",
			"set-dnssec-negative-trust-anchors", linkdns.NegativeAnchors, readAnchors,
		},
		{"Revert", "RevertLink", "", "revert", linkdns.All, func(args func(...any), _ *linkdns.Settings) error {
			args()
			return nil
		}},
	}
}

func readServers(args func(...any), to *linkdns.Settings) error {
	var list []busServer
	args(&list)
	return addServers(to, lists.Map(list, func(s busServer) busServerEx { return busServerEx{Family: s.Family, Address: s.Address} }))
}

func readServersEx(args func(...any), to *linkdns.Settings) error {
	var list []busServerEx
	args(&list)
	return addServers(to, list)
}

func addServers(to *linkdns.Settings, list []busServerEx) error {
	for _, s := range list {
		addr, err := parseAddress(s.Family, s.Address)
		if err != nil {
			return err
		}
		to.Servers = append(to.Servers, linkdns.Server{Addr: addr, Port: s.Port, TLSName: s.Name})
	}
	return nil
}

func readDomains(args func(...any), to *linkdns.Settings) error {
	var list []busDomain
	args(&list)
	for _, d := range list {
		name, err := parseName("domains", d.Name)
		if err != nil {
			return err
		}
		to.Domains = append(to.Domains, linkdns.Domain{Name: name, RouteOnly: d.RouteOnly})
	}
	return nil
}

func readDefaultRoute(args func(...any), to *linkdns.Settings) error {
	var on bool
	args(&on)
	to.DefaultRoute = linkdns.Bool(on)
	return nil
}

func readAnchors(args func(...any), to *linkdns.Settings) error {
	var list []string
	args(&list)
	slices.Sort(list) // they are a set
	for _, text := range slices.Compact(list) {
		name, err := parseName("names", text)
		if err != nil {
			return err
		}
		to.NegativeAnchors = append(to.NegativeAnchors, name)
	}
	return nil
}

func (f *Front) managerMethod(s setter) bus.Method {
	return bus.Method{Name: s.onManager, In: "i ifindex, " + s.in, Handle: func(c *bus.Call) {
		var index int32
		change := linkdns.Change{Field: s.field}
		malformed := s.read(func(rest ...any) { c.Args(append([]any{&index}, rest...)...) }, &change.To)
		answer(c, f.set(c, index, s.action, change, malformed))
	}}
}

func (f *Front) linkInterface() *bus.Interface {
	return &bus.Interface{
		Name: BusName + ".Link", Properties: linkProperties, Values: f.linkValues,
		Methods: lists.Map(setters(), func(s setter) bus.Method {
			return bus.Method{Name: s.onLink, In: s.in, Handle: func(c *bus.Call) {
				change := linkdns.Change{Field: s.field}
				malformed := s.read(c.Args, &change.To)
				answer(c, f.set(c, linkIndex(c.Path), s.action, change, malformed))
			}}
		}),
	}
}

// set holds up the client's later calls, even while polkit is asked, and so keeps
// their order. As in resolved, a fault of the link comes before one of the arguments,
// and nobody is asked for a password in vain.
func (f *Front) set(c *bus.Call, index int32, action string, change linkdns.Change, malformed error) error {
	link, err := f.link(index)
	if err != nil {
		return err
	}
	if err := cmp.Or(f.service.CheckLink(link.Index, change), malformed); err != nil {
		return err
	}
	err = f.authorize(c.Context(), question{
		subject: busSubject(c.Client.Name), uid: c.Client.UID, action: action,
		details: map[string]string{"interface": bus.Text(link.Name)}, interactive: c.Interactive(),
	})
	if err != nil {
		return err
	}
	return f.service.SetLink(c.Context(), link.Index, change, programOf(c.Context(), c.Client))
}

// programOf describes a client for the status. The unit hides other users' processes,
// but the usual caller is known by its name on the bus.
func programOf(ctx context.Context, client *bus.Client) string {
	askBus := func(method, name string, result any) bool {
		const daemon = "org.freedesktop.DBus"
		body, err := client.Conn().Call(ctx, daemon, "/org/freedesktop/DBus", daemon+"."+method, name)
		return err == nil && dbus.Store(body, result) == nil
	}
	var pid uint32
	if !askBus("GetConnectionUnixProcessID", client.Name, &pid) {
		return ""
	}
	if command, err := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid)); err == nil {
		return fmt.Sprintf("%s (pid %d)", wire.Printable(strings.TrimSuffix(string(command), "\n")), pid)
	}
	var owner string
	if askBus("GetNameOwner", "org.freedesktop.NetworkManager", &owner) && owner == client.Name {
		return fmt.Sprintf("NetworkManager (pid %d)", pid)
	}
	return fmt.Sprintf("pid %d", pid)
}
