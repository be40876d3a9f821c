package resolvebus

import (
	"slices"

	"golang.org/x/sys/unix"

	"dotlocal/internal/api"
	"dotlocal/internal/base/lists"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/front/bus"
	"dotlocal/internal/front/varlink"
)

// configuration returns the settings as varlink gives them.
func configuration(config *api.DNSConfig) varlink.Object {
	entries := lists.Map(everyLink(config), func(l api.LinkDNS) varlink.Object { return linkObject(&l) })
	entries[0]["resolvConfMode"] = config.ResolvConfMode
	return varlink.Object{"configuration": entries}
}

func linkObject(l *api.LinkDNS) varlink.Object {
	o := ofLink(l, varlink.Object{"llmnr": l.LLMNR, "mDNS": l.MDNS, "dnsOverTLS": l.TLS, "dnssec": l.DNSSEC, "dnssecSupported": l.Validated})
	if l.Index != 0 {
		o["defaultRoute"] = l.DefaultRoute == linkdns.Yes
	}
	if l.Current.Addr.IsValid() {
		o["currentServer"] = serverObject(l, l.Current)
	}
	setList(o, "servers", lists.Map(l.Servers, func(s linkdns.Server) varlink.Object { return serverObject(l, s) }))
	setList(o, "searchDomains", lists.Map(l.Domains, func(d linkdns.Domain) varlink.Object {
		return onLink(l.Index, varlink.Object{"name": nameText(d.Name), "routeOnly": d.RouteOnly})
	}))
	setList(o, "negativeTrustAnchors", lists.Map(l.NegativeAnchors, nameText))
	setList(o, "scopes", scopeObjects(l))
	return o
}

// setList leaves an empty list out.
func setList[T any](o varlink.Object, key string, list []T) {
	if len(list) > 0 {
		o[key] = list
	}
}

// ofLink adds a link's index and name to o, unless it is the global entry.
func ofLink(l *api.LinkDNS, o varlink.Object) varlink.Object {
	if l.Index != 0 {
		o["ifname"] = bus.Text(l.Name)
	}
	return onLink(l.Index, o)
}

func serverObject(l *api.LinkDNS, s linkdns.Server) varlink.Object {
	protocol := lookup.Plain
	if l.TLS == linkdns.Yes || l.TLS == linkdns.Opportunistic {
		protocol = lookup.TLS
	}
	o, at := addressObject(l.Index, s.Addr), slices.Index(l.Servers, s)
	o["addressString"], o["port"] = s.Addr.String(), s.Over(protocol, "").Addr.Port()
	o["accessible"] = at >= 0 && at < len(l.Accessible) && l.Accessible[at]
	if s.TLSName != "" {
		o["name"] = s.TLSName
	}
	return o
}

func scopeObjects(l *api.LinkDNS) (scopes []varlink.Object) {
	add := func(on bool, o varlink.Object) {
		if on {
			scopes = append(scopes, ofLink(l, o))
		}
	}
	add(l.Scopes.DNS, varlink.Object{"protocol": "dns", "dnssec": l.DNSSEC, "dnsOverTLS": l.TLS})
	add(l.Scopes.LLMNR4, varlink.Object{"protocol": "llmnr", "family": unix.AF_INET})
	add(l.Scopes.LLMNR6, varlink.Object{"protocol": "llmnr", "family": unix.AF_INET6})
	add(l.Scopes.MDNS4, varlink.Object{"protocol": "mdns", "family": unix.AF_INET})
	add(l.Scopes.MDNS6, varlink.Object{"protocol": "mdns", "family": unix.AF_INET6})
	return scopes
}
