package nss

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// fake knows nas.local, which is cached, and a few names that are not.
type fake struct {
	// release, when closed, ends the lookups of slow.local.
	release chan struct{}
}

func hostAt(name string, addrs ...string) lookup.Host {
	host := lookup.Host{Status: lookup.Found, Name: wire.MustName(name), TTL: 120}
	for i, addr := range addrs {
		host.Addrs = append(host.Addrs, lookup.HostAddr{Addr: netip.MustParseAddr(addr), Link: 7 + i})
	}
	return host
}

func (fake) CachedHost(req lookup.HostRequest) (lookup.Host, bool) {
	if req.Name.First() == "panic" {
		panic("in the cache")
	}
	return hostAt("nas.local", "192.0.2.5", "fe80::5"), req.Name.First() == "nas"
}

func (f fake) Host(ctx context.Context, req lookup.HostRequest) lookup.Host {
	switch req.Name.First() {
	case "nas":
		return hostAt("nas.local", "192.0.2.5", "fe80::5")
	case "plug":
		return hostAt("plug.local", "192.0.2.8")
	case "a b":
		return hostAt("a b.local", "192.0.2.9")
	case "rules":
		return hostAt(fmt.Sprint("minimal-", req.Minimal), "192.0.2.1")
	case "corp":
		return lookup.Host{Status: lookup.Declined}
	case "busy":
		return lookup.Host{Status: lookup.TryAgain}
	case "late-panic":
		panic("on the link")
	case "slow":
		select {
		case <-f.release:
		case <-ctx.Done():
		}
	}
	return lookup.Host{Status: lookup.NotFound}
}

func (fake) Address(_ context.Context, req lookup.AddressRequest) lookup.Host {
	if req.Addr == netip.MustParseAddr("169.254.0.5") {
		return hostAt("nas.local")
	}
	return lookup.Host{Status: lookup.NotFound}
}

func hostRequest(name string) string {
	return string([]byte{1, 1, 1, 0, byte(len(name) >> 8), byte(len(name))}) + name
}

var zeros = strings.Repeat("\x00", 12)

var (
	nasReply = "\x01\x00\x00\x39\x00\x00\x00\x78\x09\x02nas.local" +
		"\x04\x00\x00\x00\x00\xc0\x00\x02\x05" + zeros +
		"\x06\x00\x00\x00\x08\xfe\x80" + zeros + "\x00\x05"
	missReply = "\x01\x01\x00\x00"
)

// Modules that speak these bytes stay loaded across upgrades: add rows, but
// never change one.
var version1Exchanges = []struct{ why, request, reply string }{
	{"host", "\x01\x01\x01\x00\x00\x09nas.local", nasReply},
	{"unknown flags", "\x01\x01\xf0\x00\x00\x09nas.local", nasReply},
	{"address", "\x01\x02\x00\x04\x00\x04\xa9\xfe\x00\x05", "\x01\x00\x00\x0f\x00\x00\x00\x78\x09\x00nas.local"},
	{"mapped address", "\x01\x02\x00\x06\x00\x10" + zeros[2:] + "\xff\xff\xa9\xfe\x00\x05", "\x01\x00\x00\x0f\x00\x00\x00\x78\x09\x00nas.local"},
	{"miss", hostRequest("absent.local"), missReply},
	{"missing family", "\x01\x01\x00\x06\x00\x0aplug.local", "\x01\x02\x00\x00"},
	{"declined", hostRequest("corp.local"), "\x01\x03\x00\x00"},
	{"not a name", hostRequest("a..local"), "\x01\x03\x00\x00"},
	{"try again", hostRequest("busy.local"), "\x01\x04\x00\x00"},
	{"later version", "\x02", "\x01\x06\x00\x00"},
	{"unknown operation", "\x01\x09\x00\x00\x00\x00", "\x01\x06\x00\x00"},
	{"unknown family", "\x01\x01\x00\x05\x00\x01a", "\x01\x06\x00\x00"},
	{"short address", "\x01\x02\x00\x06\x00\x04abcd", "\x01\x06\x00\x00"},
	{"overlong", "\x01\x01\x00\x00\xff\xff", "\x01\x06\x00\x00"},
}

func TestVersion1KeepsItsBytes(t *testing.T) {
	t.Parallel()
	s := start(t, (*Server).Serve)
	for _, test := range version1Exchanges {
		if got := strings.TrimPrefix(s.ask(test.request), waitFrame); got != test.reply {
			t.Errorf("%s: the server replied %q, want %q", test.why, got, test.reply)
		}
		if got := string(Answer(t.Context(), fake{}, []byte(test.request))); got != test.reply {
			t.Errorf("%s: Answer gave %q, want %q", test.why, got, test.reply)
		}
	}
}

var avahiExchanges = map[string]string{
	"RESOLVE-HOSTNAME nas.local\n":                "+ 8 1 nas.local fe80::5\n",
	"  RESOLVE-HOSTNAME-IPV4\tnas.local.\r\nHELP": "+ 0 0 nas.local 192.0.2.5\n",
	"RESOLVE-HOSTNAME-IPV6 nas.local more\n":      "+ 8 1 nas.local fe80::5\n",
	"RESOLVE-HOSTNAME a\\032b.local\n":            "+ 0 0 a\\032b.local. 192.0.2.9\n",
	"RESOLVE-ADDRESS 169.254.0.5\n":               "+ 0 0 nas.local\n",
	"RESOLVE-ADDRESS fe80::9\n":                   "-15 Timeout reached\n",
	"RESOLVE-HOSTNAME absent.local\n":             "-15 Timeout reached\n",
	"RESOLVE-HOSTNAME-IPV6 plug.local\n":          "-15 Timeout reached\n",
	"RESOLVE-HOSTNAME corp.local\n":               "",
	"RESOLVE-HOSTNAME busy.local\n":               "",
	"RESOLVE-HOSTNAME nas\n":                      avahiBadName,
	"RESOLVE-HOSTNAME nas..local\n":               avahiBadName,
	"RESOLVE-ADDRESS nas.local\n":                 avahiBadAddress,
	"RESOLVE-HOSTNAME\n":                          avahiBadCommand,
	"resolve-hostname nas.local\n":                avahiBadCommand,
	"BROWSE-DNS-SERVERS\n":                        avahiBadCommand,
	"\n":                                          avahiBadCommand,
	strings.Repeat("x", maxRequest):               avahiBadCommand,
	"HELP\n":                                      avahiHelp,

	"RESOLVE-HOSTNAME rules.local\n":                  "+ 0 0 minimal-true 192.0.2.1\n",
	"RESOLVE-HOSTNAME rules.box.local\n":              "+ 0 0 minimal-false 192.0.2.1\n",
	"RESOLVE-HOSTNAME nas.local dotlocal-1\n":         nasReply,
	"RESOLVE-HOSTNAME nas.local dotlocal-1-minimal\n": nasReply,
	"RESOLVE-HOSTNAME nas..local dotlocal-1\n":        declinedFrame,
}

func TestAvahiCommandsGetAvahiReplies(t *testing.T) {
	t.Parallel()
	s := start(t, (*Server).ServeAvahi)
	for command, want := range avahiExchanges {
		if got := s.ask(command); got != want {
			t.Errorf("%.60q: got %q, want %q", command, got, want)
		}
	}
}

func TestOnlyHarmlessNamesAreHandedOn(t *testing.T) {
	t.Parallel()
	for name, want := range map[string]bool{
		"nas.local": true, "My_Plug-2.local": true, "café.local": true, "打印机.local": true,
		".": false, "-rf.local": false, "a b.local": false, `a\.b.local`: false, `a\000.local`: false,
		"a;b.local": false, "`a`.local": false, `\255.local`: false, "a\u202e.local": false,
		"a\u0085.local": false, "a\u00a0.local": false,
	} {
		if got := isHostName(wire.MustName(name)); got != want {
			t.Errorf("%q: got %t", name, got)
		}
	}
}

func TestOnlyACallerThatSaysSoIsTakenToLackAScope(t *testing.T) {
	t.Parallel()
	for message, want := range map[string]bool{
		"\x01\x01\x01\x06\x00\x01a":                                   false,
		"\x01\x01\x03\x06\x00\x01a":                                   true,
		"RESOLVE-HOSTNAME-IPV6 a.local\n":                             false,
		"RESOLVE-HOSTNAME-IPV6 a.local dotlocal-1\n":                  false,
		"RESOLVE-HOSTNAME-IPV6 a.local dotlocal-1-minimal no-scope\n": true,
	} {
		parse := parseAvahi
		if message[0] == version1 {
			parse = parseNative
		}
		if req, _ := parse([]byte(message)); req.fixedReply != "" || req.host().NoScope != want {
			t.Errorf("%q: %+v", message, req)
		}
	}
}

func TestAnAddressOnTwoLinksIsListedTwiceOnlyIfScoped(t *testing.T) {
	t.Parallel()
	got := request{}.sanitize(hostAt("nas.local", "192.0.2.5", "192.0.2.5", "fe80::5", "fe80::5", "fd00::5"))
	if got, want := fmt.Sprint(got.Addrs), "[{192.0.2.5 0} {fd00::5 0} {fe80::5 9} {fe80::5 10}]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestTheLargestReplyFitsAModulesBuffer(t *testing.T) {
	t.Parallel()
	var addrs []string
	for i := range 2 * maxAddresses {
		addrs = append(addrs, fmt.Sprintf("fd00::%x", i))
	}
	name := strings.Repeat(strings.Repeat("x", 63)+".", 3) + strings.Repeat("x", 61)
	reply := request{}.appendReply(nil, hostAt(name, addrs...))
	if len(reply) > 4096 || int(reply[8]) != len(name) || reply[9] != maxAddresses {
		t.Errorf("%d bytes, name of %d, %d addresses", len(reply), reply[8], reply[9])
	}
}

// checkParser holds a parser to what the server relies on, and returns the reply.
func checkParser(t *testing.T, proto protocol, in []byte) []byte {
	t.Helper()
	in = in[:min(len(in), maxRequest)]
	req, complete := proto.parse(in)
	if !complete && len(in) == maxRequest {
		t.Fatal("a full buffer is not a complete request")
	}
	if !complete || req.fixedReply != "" {
		return nil
	}
	return req.appendReply(nil, lookup.Host{Status: lookup.Found, Name: req.name, Addrs: hostAt("a", "192.0.2.5", "fe80::5").Addrs})
}

func FuzzNativeRequest(f *testing.F) {
	for _, test := range version1Exchanges {
		f.Add([]byte(test.request))
	}
	f.Fuzz(func(t *testing.T, in []byte) {
		reply := checkParser(t, nativeProtocol, in)
		if len(reply) > replyHeader && len(reply) != 10+int(reply[8])+21*int(reply[9]) {
			t.Errorf("the reply %q misstates its parts", reply)
		}
	})
}

func FuzzAvahiRequest(f *testing.F) {
	for command := range avahiExchanges {
		f.Add([]byte(command))
	}
	f.Fuzz(func(t *testing.T, in []byte) {
		line := string(checkParser(t, avahiProtocol, in))
		if strings.HasPrefix(line, "+") && (strings.Count(line, " ") != 4 || strings.Count(line, "\n") != 1) {
			t.Errorf("the reply %q is not one line of five words", line)
		}
	})
}
