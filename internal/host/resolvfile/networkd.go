package resolvfile

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"dotlocal/internal/base/textfile"
)

// tlsPort is that of DNS over TLS (RFC 7858 section 3.1).
const tlsPort = 853

// A Link is what systemd-networkd or systemd-resolved has stored about one.
type Link struct {
	File
	// Private says that its servers are only for its own domains.
	Private bool
	// Down says that it has no carrier. Static servers stay listed meanwhile.
	Down bool
	// TLS parallels Servers if they are to be asked over TLS, and is else nil.
	TLS []TLSServer
	// DNSSEC is its own mode of validation as it is spelt there, or "".
	DNSSEC string
}

// A TLSServer is where a server takes DNS over TLS, and the name, if one is
// given, that its certificate must bear.
type TLSServer struct {
	Port uint16
	Name string
}

// ParseLink reads the KEY=value state file of a link, in systemd-networkd's
// spelling or systemd-resolved's.
func ParseLink(text string) *Link {
	l := &Link{}
	var secured []TLSServer
	number, defaultRoute, encrypted := 0, "", false
	for line := range strings.Lines(text) {
		number++
		line, lost := textfile.CutNUL(line)
		if lost && !strings.HasPrefix(line, "#") {
			l.report(number, textfile.ErrNUL)
		}
		key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		for word := range strings.FieldsSeq(strings.Trim(value, `"`)) {
			switch key {
			case "DNS", "SERVERS":
				server, tls, err := parseLinkServer(word)
				if err == nil {
					err = l.addServer(server)
				}
				if len(secured) < len(l.Servers) {
					secured = append(secured, tls)
				}
				l.report(number, err)
			case "DOMAINS":
				l.report(number, l.addDomain(word))
			case "ROUTE_DOMAINS":
				l.report(number, l.addDomain("~"+word))
			case "DNS_DEFAULT_ROUTE":
				defaultRoute = word
			case "DNS_OVER_TLS", "DNSOVERTLS":
				encrypted = word != "no" && word != "opportunistic"
				if word == "opportunistic" {
					l.report(number, errOpportunistic)
				}
			case "DNSSEC":
				l.DNSSEC = word
			case "OPER_STATE":
				l.Down = isDown(word)
			}
		}
	}
	if encrypted {
		l.TLS = secured
	}
	l.Private = defaultRoute == "no" || defaultRoute == "" && len(l.RouteOnly) > 0
	return l
}

func isDown(state string) bool { return state == "off" || state == "no-carrier" || state == "dormant" }

var errOpportunistic = errors.New("DNSOverTLS=opportunistic is supported only under bus.resolved, so this link's servers are asked in the clear; set it to yes to encrypt")

// parseLinkServer reads ADDRESS[:PORT][%LINK][#TLSNAME].
func parseLinkServer(word string) (netip.AddrPort, TLSServer, error) {
	rest, name, _ := strings.Cut(word, "#")
	rest, zone, _ := strings.Cut(rest, "%")
	server, err := netip.ParseAddrPort(rest)
	if err != nil {
		addr, err := netip.ParseAddr(rest)
		if err != nil {
			return server, TLSServer{}, fmt.Errorf("%.64q is not a server address", word)
		}
		server = netip.AddrPortFrom(addr, 0)
	}
	cleanName, ok := CleanDomain(name)
	if !ok && name != "" {
		return server, TLSServer{}, fmt.Errorf("%.64q is not a server name", name)
	}
	plain := netip.AddrPortFrom(withZone(server.Addr(), zone), cmp.Or(server.Port(), Port))
	return plain, TLSServer{cmp.Or(server.Port(), tlsPort), cleanName}, nil
}
