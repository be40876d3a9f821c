package lookup

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strconv"
	"strings"

	"dotlocal/internal/dns/wire"
)

const (
	// usualPath is RFC 8484's example, which nearly every server follows.
	usualPath = "/dns-query"
	maxURL    = 2048
)

// parseURL reads the text of a server over HTTPS. rest is what follows the scheme.
func parseURL(text, rest string) (Server, error) {
	if len(text) > maxURL {
		return Server{}, fmt.Errorf("the URL is longer than %d bytes", maxURL)
	}
	rest, name, _ := strings.Cut(rest, "#")
	// Providers publish a template, whose variable is empty for POST (RFC 8484 section 4.1).
	rest = strings.TrimSuffix(strings.TrimSuffix(rest, "{?dns}"), "{&dns}")
	authority, path := rest, ""
	if at := strings.IndexAny(rest, "/?"); at >= 0 {
		authority, path = rest[:at], rest[at:]
	}
	if strings.Contains(authority, "@") {
		return Server{}, errors.New("the URL of a server cannot have a user name or password")
	}
	if !strings.HasPrefix(path, "/") {
		path = usualPath + path
	}
	s := Server{Protocol: HTTPS, Path: path}
	if _, err := url.ParseRequestURI(path); err != nil || strings.ContainsFunc(path, needsEscape) {
		return s, fmt.Errorf("%q: the path has a character that must be written as %%XX", text)
	}
	if err := s.setHost(authority, name); err != nil {
		return s, fmt.Errorf("%q: %w", text, err)
	}
	return s, checkServerAddr(text, s.Addr.Addr())
}

func needsEscape(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`"<>\^{|}`+"`", r) }

// setHost takes a URL's host and port, and the name after its "#".
func (s *Server) setHost(authority, name string) (err error) {
	// A zone may be written as in URLs (RFC 6874), or as everywhere else.
	addr, err := ParseAddrPort(strings.Replace(authority, "%25", "%", 1), httpsPort)
	if err == nil {
		s.Addr = addr
		if name != "" {
			s.TLSName, err = certificateName(name)
		}
		return err
	}
	if strings.HasPrefix(authority, "[") {
		return err
	}
	host, portText, _ := strings.Cut(authority, ":")
	port, err := strconv.ParseUint(cmp.Or(portText, "443"), 10, 16)
	if err != nil || port == 0 {
		return errors.New("the port must be from 1 to 65535")
	}
	s.Addr = netip.AddrPortFrom(netip.Addr{}, uint16(port))
	s.TLSName, err = hostName(host)
	if err == nil && name != "" && !strings.EqualFold(strings.TrimSuffix(name, "."), s.TLSName) {
		return errors.New("#name goes only with an address, as in https://192.0.2.1/dns-query#dns.example")
	}
	return err
}

func certificateName(text string) (string, error) {
	if addr, err := netip.ParseAddr(text); err == nil && addr.Zone() == "" {
		return addr.String(), nil
	}
	return hostName(text)
}

// hostName returns text in lower case and without a final dot.
func hostName(text string) (string, error) {
	isOdd := func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < '0' || r > '9') && !strings.ContainsRune("-_.", r)
	}
	host := strings.ToLower(strings.TrimSuffix(text, "."))
	// A last label of digits is a mistyped address.
	last := host[strings.LastIndexByte(host, '.')+1:]
	if _, err := wire.ParseName(host); err != nil || strings.ContainsFunc(host, isOdd) || strings.Trim(last, "0123456789") == "" {
		return "", fmt.Errorf("%q is neither an IP address nor a host name in ASCII", text)
	}
	return host, nil
}

// URL returns what a server over HTTPS is asked for. Its host is the name that the
// certificate must bear.
func (s Server) URL() *url.URL {
	u, err := url.ParseRequestURI(s.Path)
	if err != nil {
		u = &url.URL{Path: usualPath} // s is not from ParseServer
	}
	u.Scheme, u.Host = "https", s.authority(cmp.Or(s.TLSName, s.Addr.Addr().WithZone("").String()))
	return u
}

func (s Server) authority(host string) string {
	if strings.Contains(host, ":") {
		host = "[" + host + "]"
	}
	if s.Addr.Port() != httpsPort {
		host += ":" + strconv.Itoa(int(s.Addr.Port()))
	}
	return host
}

func (s Server) urlText() string {
	if s.ByName() {
		return "https://" + s.authority(s.TLSName) + s.Path
	}
	host := strings.Replace(s.Addr.Addr().String(), "%25", "%2525", 1)
	return strings.TrimSuffix("https://"+s.authority(host)+s.Path+"#"+s.TLSName, "#")
}

// Bootstrap says how a server that is given by name is found without asking any such.
type Bootstrap struct {
	// Addrs, if there are any, are this machine's own word on the name.
	Addrs []netip.Addr
	// Steps are taken in turn, until one finds an address.
	Steps []BootstrapStep
}

// BootstrapStep is a name, and the groups that are all asked for its addresses.
type BootstrapStep struct {
	Name   wire.Name
	Groups []BootstrapGroup
}

// BootstrapGroup is servers that have addresses. The fields are upstream.Upstreams's.
type BootstrapGroup struct {
	Servers, Behind    []Server
	Link               int
	Local              []netip.Addr
	TCP, Opportunistic bool
}
