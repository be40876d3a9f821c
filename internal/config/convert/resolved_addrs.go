package convert

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"dotlocal/internal/config"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

const dnsPort, tlsPort = 53, 853

// endpoint is systemd's ADDRESS:PORT%INTERFACE#NAME, of which only the address must be there.
type endpoint struct {
	addr       netip.Addr
	port       uint16
	link, name string
}

func parseEndpoint(text string) (e endpoint, ok bool) {
	text, name, hasName := strings.Cut(text, "#")
	text, link, hasLink := strings.Cut(text, "%")
	addr, err := netip.ParseAddr(text)
	e = endpoint{addr: addr, link: link, name: name}
	if err != nil {
		both, err := netip.ParseAddrPort(text)
		if err != nil || both.Port() == 0 {
			return e, false
		}
		e.addr, e.port = both.Addr(), both.Port()
	}
	e.addr = e.addr.Unmap()
	return e, hasName == (name != "") && hasLink == (link != "") && wire.Printable(link+name) == link+name
}

func (e endpoint) isStub() bool {
	return e.addr == netip.AddrFrom4([4]byte{127, 0, 0, 53}) || e.addr == netip.AddrFrom4([4]byte{127, 0, 0, 54})
}

func (e endpoint) server(protocol lookup.Protocol) lookup.Server {
	s, port := lookup.Server{Protocol: protocol}, uint16(dnsPort)
	if protocol == lookup.TLS {
		s.TLSName, port = e.name, tlsPort
	}
	if lookup.NeedsScope(e.addr) {
		e.addr = e.addr.WithZone(e.link)
	}
	s.Addr = netip.AddrPortFrom(e.addr, cmp.Or(e.port, port))
	return s
}

func (r resolved) servers() {
	tls := r.modes["DNSOverTLS"]
	protocols := []lookup.Protocol{lookup.Plain}
	switch tls.is {
	case "yes":
		protocols, r.result.TLS = []lookup.Protocol{lookup.TLS}, true
		r.require("upstream.require_tls", tls.Setting)
		own := r.admin.Upstream.Servers
		if i := slices.IndexFunc(own, func(s lookup.Server) bool { return !s.Encrypted() && !s.Addr.Addr().IsLoopback() }); i >= 0 {
			r.refuse(tls.Setting, "dotlocal would ask %s in the clear, as upstream.servers at %s says. Write it as tls://, or remove that line", own[i], r.admin.Origin("upstream.servers"))
		}
	case "opportunistic":
		protocols = []lookup.Protocol{lookup.TLS, lookup.Plain}
		r.drop(tls.Setting, "the links' servers are asked in the clear, and so are those of DNS= when TLS fails or their certificate is not valid; DNSOverTLS=yes is carried over in full")
	}
	endpoints, from := r.endpoints(config.MaxServers / len(protocols))
	var servers []lookup.Server
	for _, protocol := range protocols {
		for _, e := range endpoints {
			if s := e.server(protocol); !slices.Contains(servers, s) {
				servers = append(servers, s)
			}
		}
	}
	if len(servers) > 0 {
		r.set("upstream.servers", texts(servers), from)
	}
	if m := r.modes["CacheFromLocalhost"]; m.is == "no" && slices.ContainsFunc(endpoints, func(e endpoint) bool { return e.addr.IsLoopback() }) {
		r.drop(m.Setting, "every server's answers are cached; upstream.cache_mb = 0 caches none")
	}
}

// endpoints returns the usable items of DNS=, and the line of the last.
func (r resolved) endpoints(limit int) (list []endpoint, from Setting) {
	for _, s := range r.lists["DNS"] {
		e, ok := parseEndpoint(s.Value)
		// systemd-resolved takes either for "the protocol's own".
		if e.port == dnsPort || e.port == tlsPort {
			e.port = 0
		}
		_, unusable := lookup.ParseServer(e.server(lookup.TLS).String())
		switch {
		case !ok:
			r.drop(s, "it is not ADDRESS[:PORT][%%INTERFACE][#NAME]"+ignoredToo)
		case e.isStub() || e.addr.IsUnspecified() || slices.Contains(list, e):
		case unusable != nil:
			r.drop(s, "dotlocal cannot use it: %v", unusable)
		case len(list) == limit:
			r.drop(s, "only the first %d servers are used", limit)
		default:
			list, from = append(list, e), s
			r.checkLink(s, e)
		}
	}
	return list, from
}

func (r resolved) checkLink(s Setting, e endpoint) {
	_, notNumber := strconv.Atoi(e.link)
	switch {
	case e.link != "" && !lookup.NeedsScope(e.addr):
		r.drop(s, "the server is kept, but asked through whichever interface the routing table gives")
	case notNumber == nil:
		r.drop(s, "the server is kept, but an interface's number may change; write its name in upstream.servers")
	}
}

func (r resolved) listeners() {
	switch m := r.modes["DNSStubListener"]; m.is {
	case "no":
		r.drop(m.Setting, `resolv.conf is to name the stub on 127.0.0.53; to leave port 53 to another program, use "dotlocal install --nss-only" instead`)
	case "udp", "tcp":
		r.drop(m.Setting, "the stub serves both UDP and TCP")
	}
	listen := config.AddrPorts(config.Default().Stub.Listen)
	var from Setting
	for _, s := range r.lists["DNSStubListenerExtra"] {
		text, transport := s.Value, ""
		if strings.HasPrefix(text, "udp:") || strings.HasPrefix(text, "tcp:") {
			transport, text = text[:3], text[4:]
		}
		e, ok := parseEndpoint(text)
		addr := netip.AddrPortFrom(e.addr, cmp.Or(e.port, dnsPort))
		switch {
		case !ok || e.link != "" || e.name != "":
			r.drop(s, "it is not one [udp:|tcp:]ADDRESS[:PORT]"+ignoredToo)
		case slices.Contains(listen, addr) || e.isStub() && addr.Port() == dnsPort:
		case addr == netip.AddrPortFrom(netip.IPv4Unspecified(), dnsPort):
			r.drop(s, "it cannot be bound beside 127.0.0.53; list the machine's addresses in stub.listen")
		case len(listen) == config.MaxListeners:
			r.drop(s, "the stub has at most %d addresses", config.MaxListeners)
		default:
			listen, from = append(listen, addr), s
			r.checkListener(s, e.addr, transport)
		}
	}
	if from.File != "" {
		r.set("stub.listen", texts(listen), from)
	}
}

func (r resolved) checkListener(s Setting, addr netip.Addr, transport string) {
	other := map[string]string{"udp": "tcp", "tcp": "udp"}[transport] + s.Value[len(transport):]
	if transport != "" && !slices.ContainsFunc(r.lists[s.Key], func(o Setting) bool { return o.Value == other }) {
		r.drop(s, "the address is kept, but serves both UDP and TCP")
	}
	if !addr.IsLoopback() && !addr.IsPrivate() && !addr.IsLinkLocalUnicast() && len(r.admin.Stub.Allow) == 0 {
		r.drop(s, "the address is kept, but serves only clients in the private ranges until stub.allow names others")
	}
}
