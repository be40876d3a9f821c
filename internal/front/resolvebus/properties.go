package resolvebus

import (
	"reflect"
	"slices"

	"github.com/godbus/dbus/v5"

	"dotlocal/internal/api"
	"dotlocal/internal/base/lists"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/front/bus"
)

const (
	modeProperties = "s LLMNR, s MulticastDNS, s DNSOverTLS, s DNSSEC, b DNSSECSupported, as DNSSECNegativeTrustAnchors"

	managerProperties = modeProperties + `, a(iiay) DNS, a(iiayqs) DNSEx, a(iiay) FallbackDNS, a(iiayqs) FallbackDNSEx,
		(iiay) CurrentDNSServer, (iiayqs) CurrentDNSServerEx, a(isb) Domains, s LLMNRHostname, s DNSStubListener, s ResolvConfMode,
		(tt) TransactionStatistics, (ttt) CacheStatistics, (tttt) DNSSECStatistics`

	linkProperties = modeProperties + `, a(iay) DNS, a(iayqs) DNSEx, (iay) CurrentDNSServer, (iayqs) CurrentDNSServerEx,
		a(sb) Domains, b DefaultRoute, t ScopesMask`
)

// A link's servers and domains. The manager's have the link's index in front.
type (
	busServer struct {
		Family  int32
		Address []byte
	}
	busServerEx struct {
		Family  int32
		Address []byte
		Port    uint16
		Name    string
	}
	busDomain struct {
		Name      string
		RouteOnly bool
	}
	busLinkServerEx struct {
		Link, Family int32
		Address      []byte
		Port         uint16
		Name         string
	}
	busLinkDomain struct {
		Link      int32
		Name      string
		RouteOnly bool
	}
)

func newBusServer(s linkdns.Server) busServer { return busServer{familyOf(s.Addr), s.Addr.AsSlice()} }

func newBusServerEx(s linkdns.Server) busServerEx {
	return busServerEx{familyOf(s.Addr), s.Addr.AsSlice(), s.Port, bus.Text(s.TLSName)}
}

func newBusLinkServerEx(link int, s linkdns.Server) busLinkServerEx {
	return busLinkServerEx{int32(link), familyOf(s.Addr), s.Addr.AsSlice(), s.Port, bus.Text(s.TLSName)}
}

func (s busLinkServerEx) plain() busAddress { return busAddress{s.Link, s.Family, s.Address} }

// values are properties by name.
type values map[string]any

func (v values) variants(more ...values) map[string]dbus.Variant {
	variants := map[string]dbus.Variant{}
	for _, part := range append(more, v) {
		for name, value := range part {
			variants[name] = dbus.MakeVariant(value)
		}
	}
	return variants
}

// allValidated is the manager's DNSSECSupported, which speaks for every link too.
func allValidated(config *api.DNSConfig) bool {
	return !slices.ContainsFunc(everyLink(config), func(l api.LinkDNS) bool { return !l.Validated })
}

func modeValues(l *api.LinkDNS) values {
	return values{
		"LLMNR": string(l.LLMNR), "MulticastDNS": string(l.MDNS), "DNSOverTLS": string(l.TLS), "DNSSEC": string(l.DNSSEC),
		"DNSSECSupported": l.Validated, "DNSSECNegativeTrustAnchors": lists.Map(l.NegativeAnchors, nameText),
	}
}

func (f *Front) linkValues(c *bus.Call) (map[string]dbus.Variant, error) {
	l, err := f.link(linkIndex(c.Path))
	if err != nil {
		return nil, bus.Errorf(bus.UnknownObject, "%v", err)
	}
	return values{
		"DNS": lists.Map(l.Servers, newBusServer), "DNSEx": lists.Map(l.Servers, newBusServerEx),
		"CurrentDNSServer": newBusServer(l.Current), "CurrentDNSServerEx": newBusServerEx(l.Current),
		"Domains":      lists.Map(l.Domains, func(d linkdns.Domain) busDomain { return busDomain{nameText(d.Name), d.RouteOnly} }),
		"DefaultRoute": l.DefaultRoute == linkdns.Yes, "ScopesMask": uint64(scopeFlags(l.Scopes)),
	}.variants(modeValues(&l)), nil
}

// everyLink returns the global settings, and then each link's.
func everyLink(config *api.DNSConfig) []api.LinkDNS {
	return append([]api.LinkDNS{config.Global}, config.Links...)
}

// signalledValues are those of the manager for which PropertiesChanged is sent.
func signalledValues(config *api.DNSConfig) values {
	var servers []busLinkServerEx
	for _, l := range everyLink(config) {
		for _, s := range l.Servers {
			servers = append(servers, newBusLinkServerEx(l.Index, s))
		}
	}
	current := newBusLinkServerEx(0, config.Global.Current)
	return values{
		"DNS": lists.Map(servers, busLinkServerEx.plain), "DNSEx": servers,
		"CurrentDNSServer": current.plain(), "CurrentDNSServerEx": current, "LLMNRHostname": bus.Text(config.LLMNRHostname),
	}
}

func (f *Front) managerValues(*bus.Call) (map[string]dbus.Variant, error) {
	config, stats := f.service.DNSConfig(), f.service.Statistics()
	var domains []busLinkDomain
	for _, l := range everyLink(&config) {
		for _, d := range l.Domains {
			domains = append(domains, busLinkDomain{int32(l.Index), nameText(d.Name), d.RouteOnly})
		}
	}
	return values{
		"Domains": domains, "FallbackDNS": []busAddress{}, "FallbackDNSEx": []busLinkServerEx{},
		"DNSStubListener": string(linkdns.Bool(config.StubListener)), "ResolvConfMode": string(config.ResolvConfMode),
		"TransactionStatistics": struct{ Current, Total uint64 }{stats.Pending, stats.Hits + stats.Misses},
		"CacheStatistics":       struct{ Size, Hits, Misses uint64 }{stats.Cached, stats.Hits, stats.Misses},
		"DNSSECStatistics":      stats.Verdicts,
		"DNSSECSupported":       allValidated(&config),
	}.variants(signalledValues(&config), modeValues(&config.Global)), nil
}

// signalChanges sends PropertiesChanged for as long as conn lasts. Changes that come
// close together may share a signal.
func (f *Front) signalChanges(conn *bus.Conn) {
	config, changedC := f.config()
	last := signalledValues(&config)
	conn.Go(func() {
		for {
			select {
			case <-conn.Context().Done():
				return
			case <-changedC:
			}
			config, changedC = f.config()
			changed := values{}
			for name, value := range signalledValues(&config) {
				if !reflect.DeepEqual(value, last[name]) {
					changed[name], last[name] = value, value
				}
			}
			if len(changed) > 0 {
				// It fails only when the connection has.
				_ = conn.Broadcast(managerPath, bus.PropertiesChanged, managerInterface, changed.variants(), []string{})
			}
		}
	})
}
