package lookup

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
)

const (
	dnsPort   = 53
	tlsPort   = 853 // RFC 7858 section 3.1
	httpsPort = 443
)

// Protocol is the way in which a server is asked.
type Protocol uint8

// The protocols.
const (
	// Plain is UDP, and TCP for what does not fit.
	Plain Protocol = iota
	TCP
	TLS
	HTTPS
)

// Port returns the protocol's usual port.
func (p Protocol) Port() uint16 {
	switch p {
	case TLS:
		return tlsPort
	case HTTPS:
		return httpsPort
	}
	return dnsPort
}

// Server is an upstream DNS server.
type Server struct {
	// Addr has a zone when it is link-local. It has only a port if the server
	// is given by name.
	Addr     netip.AddrPort
	Protocol Protocol
	// TLSName is the name that the certificate must bear; without one it must
	// bear the address.
	TLSName string
	// Path is that of the URL of a server over HTTPS, with its query if it has one.
	Path string
}

// ByName reports whether the server's address must be looked up, as that of TLSName.
func (s Server) ByName() bool { return s.Protocol == HTTPS && !s.Addr.Addr().IsValid() }

// Encrypted reports whether the server must never be asked in the clear.
func (s Server) Encrypted() bool { return s.Protocol == TLS || s.Protocol == HTTPS }

// ParseServer reads "192.0.2.1", "[fe80::1%eth0]:53", "tcp://192.0.2.1",
// "tls://192.0.2.1#dns.example", "https://192.0.2.1/dns-query#dns.example" or
// "https://dns.example/dns-query".
func ParseServer(text string) (Server, error) {
	var s Server
	rest, port := text, uint16(dnsPort)
	if scheme, after, ok := strings.Cut(text, "://"); ok {
		switch strings.ToLower(scheme) {
		case "tcp":
			s.Protocol, rest = TCP, after
		case "tls":
			s.Protocol, port = TLS, tlsPort
			rest, s.TLSName, _ = strings.Cut(after, "#")
		case "https":
			return parseURL(text, after)
		default:
			return s, fmt.Errorf("%q: the schemes are tcp://, tls:// and https://", text)
		}
	}
	var err error
	s.Addr, err = ParseAddrPort(rest, port)
	if err != nil {
		return s, err
	}
	return s, checkServerAddr(text, s.Addr.Addr())
}

func checkServerAddr(text string, addr netip.Addr) error {
	switch {
	case addr.IsUnspecified() || addr.IsMulticast():
		return fmt.Errorf("%q is not the address of one server", text)
	case NeedsScope(addr) && addr.Zone() == "":
		return fmt.Errorf("%q is link-local and needs its interface, as in fe80::1%%eth0", text)
	}
	return nil
}

// ParseAddrPort reads an address with an optional port.
func ParseAddrPort(text string, defaultPort uint16) (netip.AddrPort, error) {
	ap, err := netip.ParseAddrPort(text)
	if err != nil {
		addr, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(text, "["), "]"))
		if err != nil || strings.ContainsAny(addr.Zone(), "]#") {
			return ap, fmt.Errorf("%q is not an IP address with an optional port, such as 192.0.2.1 or [2001:db8::1]:%d", text, defaultPort)
		}
		ap = netip.AddrPortFrom(addr, defaultPort)
	}
	if ap.Port() == 0 {
		return ap, errors.New("port 0 cannot be used")
	}
	return netip.AddrPortFrom(ap.Addr().Unmap(), ap.Port()), nil
}

func (s Server) String() string {
	if s.Protocol == HTTPS {
		return s.urlText()
	}
	text := s.Addr.String()
	if s.Addr.Port() == s.Protocol.Port() {
		text = s.Addr.Addr().String()
	}
	switch s.Protocol {
	case TLS:
		text = strings.TrimSuffix("tls://"+text+"#"+s.TLSName, "#")
	case TCP:
		text = "tcp://" + text
	}
	return text
}

// MarshalText implements encoding.TextMarshaler.
func (s Server) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Server) UnmarshalText(text []byte) (err error) {
	*s, err = ParseServer(string(text))
	return err
}
