package main

import (
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

const (
	proxyDomain = "floor1.example.com."
	pushPort    = 853
	llmnrPort   = 5355
)

// startEverything starts the daemon with every listener that it has.
func (r *rig) startEverything() *rig {
	certificate := dnstest.NewCertificate("example.com")
	r.laptop.WriteFile("/etc/dotlocal/cert.pem", certificate.PEM)
	r.laptop.WriteFile("/etc/dotlocal/key.pem", certificate.KeyPEM)
	r.laptop.WriteFile("/etc/dotlocal/zone.key", dnstest.NewZoneKey())
	r.laptop.WriteFile("/etc/dotlocal/services/web.service", lab.Service{Instance: "Web", Type: "_http._tcp", Port: 80}.XML())
	r.start(fmt.Sprintf(`
[nss]
avahi_socket = true
[bus]
resolved = true
[metrics]
listen = "127.0.0.1:9153"
[responder]
enabled = true
llmnr = true
[[proxy]]
interface = "eth0"
listen = ["%s:53"]
domain = %q
reverse = ["192.0.2.0/24"]
nameserver = "example.com"
allow = ["192.0.2.0/24"]
tls_cert = "/etc/dotlocal/cert.pem"
tls_key = "/etc/dotlocal/key.pem"
signing_key = "/etc/dotlocal/zone.key"
push_port = %d
llq = true
`, r.laptop.V4(), proxyDomain, pushPort))
	r.awaitName("laptop.local.")
	return r
}

// A listener is one way into the daemon, with requests that it would accept.
type listener struct {
	name             string
	from             *lab.Host
	network, address string
	tls              bool
	seeds            [][]byte
}

func (r *rig) listeners() []listener {
	at := func(port uint16) string { return netip.AddrPortFrom(r.laptop.V4(), port).String() }
	ordinary := queries("victim.local.", "victim.example.com.", "_http._tcp.local.", "victim", "1.0.254.169.in-addr.arpa.", "localhost.")
	proxied := queries("victim."+proxyDomain, "_http._tcp."+proxyDomain, proxyDomain, "2.2.0.192.in-addr.arpa.")
	onLink := append(queries("laptop.local.", "_http._tcp.local.", "Web._http._tcp.local."), responses()...)
	pushed := framed(append([][]byte{dso(dsoKeepalive, make([]byte, 8)), subscription("_http._tcp." + proxyDomain), dso(dsoUnsubscribe, []byte{0, 1})}, proxied...))
	return []listener{
		{"stub, UDP", r.laptop, "udp", lab.StubAddress, false, ordinary},
		{"stub, TCP", r.laptop, "tcp", lab.StubAddress, false, framed(ordinary)},
		{"NSS socket", r.laptop, "unix", nssSocket, false, [][]byte{nssRequest("victim.local"), {1, 2, 0, 4, 0, 4, 169, 254, 0, 1}}},
		{"Avahi socket", r.laptop, "unix", "/run/avahi-daemon/socket", false, lines("RESOLVE-HOSTNAME-IPV4 victim.local", "RESOLVE-ADDRESS 169.254.0.1", "HELP")},
		{"control socket", r.laptop, "unix", "/run/dotlocal/control.sock", false, lines(
			`{"version":1,"command":"status","args":{}}`,
			`{"version":1,"command":"query","args":{"name":"victim.local","type":"TXT"}}`,
			`{"version":1,"command":"trace","args":{"name":"victim.local"}}`,
			`{"version":1,"command":"cache","args":{"name":"victim.local"}}`,
		)},
		{"varlink", r.laptop, "unix", "/run/systemd/resolve/io.systemd.Resolve", false, [][]byte{
			[]byte(`{"method":"io.systemd.Resolve.ResolveHostname","parameters":{"name":"victim.local","family":2,"flags":0}}` + "\x00"),
			[]byte(`{"method":"io.systemd.Resolve.ResolveAddress","parameters":{"family":2,"address":[169,254,0,1]}}` + "\x00"),
			[]byte(`{"method":"io.systemd.Resolve.DumpDNSConfiguration"}` + "\x00"),
		}},
		{"metrics", r.laptop, "tcp", "127.0.0.1:9153", false, lines("GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r")},
		{"proxy, UDP", r.server, "udp", at(53), false, append([][]byte{setupRequest("_http._tcp." + proxyDomain)}, proxied...)},
		{"proxy, TCP", r.server, "tcp", at(53), false, framed(proxied)},
		{"push, before TLS", r.server, "tcp", at(pushPort), false, pushed},
		{"push", r.server, "tcp", at(pushPort), true, pushed},
		{"mDNS, direct", r.server, "udp", at(lab.MDNSPort), false, onLink},
		{"LLMNR, TCP", r.server, "tcp", at(llmnrPort), false, framed(llmnrQueries())},
	}
}

func (l listener) dial() (net.Conn, error) {
	var conn net.Conn
	err := l.from.Do(func() (err error) {
		conn, err = net.DialTimeout(l.network, l.address, time.Second)
		return err
	})
	if err == nil && l.tls {
		conn = tls.Client(conn, &tls.Config{InsecureSkipVerify: true})
	}
	return conn, err
}

func queries(names ...string) [][]byte {
	var wires [][]byte
	for _, name := range names {
		for _, kind := range []uint16{dns.TypeA, dns.TypePTR, dns.TypeANY} {
			wires = append(wires, lab.Pack(lab.Question(name, kind)), lab.Pack(lab.Question(name, kind).SetEdns0(1232, true)))
		}
	}
	return wires
}

// llmnrQueries ask for the laptop. They lack RD, which is another bit in LLMNR.
func llmnrQueries() [][]byte {
	wires := queries("laptop.", "1.2.0.192.in-addr.arpa.")
	for _, wire := range wires {
		wire[2] = 0
	}
	return wires
}

// responses are what a device multicasts: an announcement, a goodbye and a probe.
func responses() [][]byte {
	announcement := lab.Response(
		"_http._tcp.local. PTR Victim._http._tcp.local.", "Victim._http._tcp.local. SRV 0 0 80 victim.local.",
		`Victim._http._tcp.local. TXT "path=/" "adminurl=http://victim.local/"`, "victim.local. A 192.0.2.205",
		"victim.local. AAAA fe80::205", "victim.local. NSEC victim.local. A AAAA", "alias.local. CNAME victim.local.",
	)
	probe := lab.Question("victim.local.", dns.TypeANY)
	probe.Ns, probe.Answer, probe.Truncated = announcement.Answer[3:5], announcement.Answer[:1], true
	return [][]byte{lab.Pack(announcement), lab.Pack(lab.Response("victim.local. 0 A 192.0.2.205")), lab.Pack(probe)}
}

// The types of DNS Stateful Operations (RFC 8490 section 10.3, RFC 8765 section 8).
const dsoKeepalive, dsoSubscribe, dsoUnsubscribe = 0x01, 0x40, 0x42

// dso returns a request with ID 1 and one TLV.
func dso(kind uint16, data []byte) []byte {
	const opcodeDSO = 6
	message := binary.BigEndian.AppendUint16([]byte{0, 1, opcodeDSO << 3, 0, 0, 0, 0, 0, 0, 0, 0, 0}, kind)
	return append(binary.BigEndian.AppendUint16(message, uint16(len(data))), data...)
}

func subscription(name string) []byte {
	const headerLen = 12
	return dso(dsoSubscribe, lab.Pack(lab.Question(name, dns.TypePTR))[headerLen:])
}

// framed puts each message's length before it, as on a stream.
func framed(messages [][]byte) (frames [][]byte) {
	for _, m := range messages {
		frames = append(frames, append(binary.BigEndian.AppendUint16(nil, uint16(len(m))), m...))
	}
	return frames
}

func lines(texts ...string) (requests [][]byte) {
	for _, text := range texts {
		requests = append(requests, []byte(text+"\n"))
	}
	return requests
}
