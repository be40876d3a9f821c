package nss

import (
	"bytes"
	"fmt"
	"net/netip"
	"strings"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// Lines of Avahi's simple protocol. Clients go by the sign and the number.
const (
	avahiBadName    = "-3 Invalid host name\n"
	avahiBadAddress = "-14 Invalid address\n"
	avahiMiss       = "-15 Timeout reached\n"
	avahiBadCommand = "-21 Invalid command, try HELP\n"
	avahiHelp       = "+ dotlocal takes one of these on each connection:\n" +
		"+ RESOLVE-HOSTNAME NAME\n" +
		"+ RESOLVE-HOSTNAME-IPV4 NAME\n" +
		"+ RESOLVE-HOSTNAME-IPV6 NAME\n" +
		"+ RESOLVE-ADDRESS ADDRESS\n"
)

// Avahi ignores a third word. With these, our modules ask for a native reply.
const (
	wordNative        = "dotlocal-1"
	wordNativeMinimal = "dotlocal-1-minimal"
	// wordNoScope may follow either, for flagNoScope.
	wordNoScope = "no-scope"
)

// Stock nss-mdns reads any error line as a miss, and a closed connection as
// UNAVAIL, so there is no line for "busy", and none for "wait".
var avahiProtocol = protocol{parse: parseAvahi}

func parseAvahi(b []byte) (req request, complete bool) {
	line, _, complete := bytes.Cut(b, []byte("\n"))
	if !complete {
		return request{fixedReply: avahiBadCommand}, len(b) >= maxRequest
	}
	// Not strings.Fields: Unicode spaces belong to the name.
	words := strings.FieldsFunc(string(line), func(c rune) bool { return c == ' ' || c == '\t' || c == '\r' })
	if len(words) > 0 && words[0] == "HELP" {
		return request{fixedReply: avahiHelp}, true
	}
	if len(words) < 2 {
		return request{fixedReply: avahiBadCommand}, true
	}
	req.minimal = len(words) > 2 && words[2] == wordNativeMinimal
	req.avahi = !req.minimal && (len(words) == 2 || words[2] != wordNative)
	req.noScope = !req.avahi && len(words) > 3 && words[3] == wordNoScope

	switch words[0] {
	case "RESOLVE-ADDRESS":
		addr, err := netip.ParseAddr(words[1])
		if err != nil || addr.Zone() != "" {
			return request{fixedReply: avahiBadAddress}, true
		}
		req.addr = addr.Unmap()
		return req, true
	case "RESOLVE-HOSTNAME":
		req.family = lookup.AnyFamily
	case "RESOLVE-HOSTNAME-IPV4":
		req.family = lookup.IPv4
	case "RESOLVE-HOSTNAME-IPV6":
		req.family = lookup.IPv6
	default:
		return request{fixedReply: avahiBadCommand}, true
	}

	name, err := wire.ParseName(words[1])
	switch {
	case err != nil && !req.avahi:
		return request{fixedReply: declinedFrame}, true
	case err != nil, req.avahi && name.Depth() < 2:
		return request{fixedReply: avahiBadName}, true
	}
	req.name = name
	// A stock module does not say whether it is a minimal one, which our
	// /etc/mdns.allow must not hinder.
	if req.avahi && name.Parent().Equal(wire.Local) {
		req.minimal = true
	}
	return req, true
}

// appendAvahiReply gives the interface as 0 unless it is the address's scope,
// because nss-mdns 0.15 makes it the scope of every address.
func appendAvahiReply(b []byte, req request, host lookup.Host) []byte {
	switch host.Status {
	case lookup.Found:
	case lookup.NotFound, lookup.NoData:
		return append(b, avahiMiss...)
	default:
		return b // no line, so that the client goes on to DNS
	}

	name := appendHostName(nil, host.Name)
	if len(name) == 0 {
		name = []byte(strings.ReplaceAll(req.name.String(), " ", `\032`))
	}
	if req.reverse() {
		return fmt.Appendf(b, "+ 0 %d %s\n", avahiFamily(req.addr), name)
	}
	best := host.Addrs[0]
	// When any family will do, fe80:: is listed only if nothing else is on the link.
	if last := host.Addrs[len(host.Addrs)-1]; req.family == lookup.AnyFamily && last.Link != 0 && best.Link == 0 {
		best = last
	}
	return fmt.Appendf(b, "+ %d %d %s %s\n", best.Link, avahiFamily(best.Addr), name, best.Addr)
}

func avahiFamily(addr netip.Addr) int {
	if addr.Is4() {
		return 0
	}
	return 1
}
