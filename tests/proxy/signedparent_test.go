package proxy_test

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/host/privilege"
	"dotlocal/tests/lab"
)

const (
	zoneKeyPath  = "/etc/dotlocal/zone.key"
	signedSample = sample + "signing_key = '" + zoneKeyPath + "'\n"
	// makeKey is the manual's command.
	makeKey = "openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256"

	parentTTL  = 2 * time.Second
	anchorPath = "/etc/root.ds"
)

// signedParent is a root zone that ldns signs and NSD serves.
type signedParent struct {
	*campus
	host *lab.Host
	nsd  *lab.Process
	// key names ldns's files.
	key string
}

// startSignedParent publishes what "dotlocal delegation" prints on each of proxies.
func (c *campus) startSignedParent(proxies ...*lab.Host) *signedParent {
	p := &signedParent{campus: c, host: lab.NewHost(c.t, "parent", c.office)}
	p.key = "/run/" + strings.TrimSpace(p.host.MustRun("sh", "-c", "cd /run && ldns-keygen -k -a ECDSAP256SHA256 ."))
	p.publish(proxies...)
	return p
}

func (p *signedParent) publish(proxies ...*lab.Host) {
	// The lab adds this SOA record again.
	text := fmt.Sprintf("$TTL 300\n. SOA ns.example. admin.example. 1 3600 600 86400 300\n. NS ns.example.\nns.example. A %s\n$TTL %.0f\n", p.host.V4(), parentTTL.Seconds())
	for _, h := range proxies {
		text += h.MustRun(lab.Binary(p.t), "delegation")
	}
	p.host.WriteFile("/run/root.zone", text)
	p.host.MustRun("ldns-signzone", "-o", ".", "/run/root.zone", p.key)
	signed := regexp.MustCompile("(?m)^.*\tIN\tSOA\t.*$").ReplaceAllString(p.host.ReadFile("/run/root.zone.signed"), "")
	if p.nsd != nil {
		p.nsd.Stop()
	}
	p.nsd = p.host.StartNSD(lab.Zones{".": signed})
}

// startResolver returns the address of a new Unbound that starts from the parent.
func (p *signedParent) startResolver(name, config string) string {
	h := lab.NewHost(p.t, name, p.office)
	h.UseGateway(p.router)
	h.WriteFile(anchorPath, p.host.ReadFile(p.key+".ds"))
	h.StartUnbound(unboundConfig(h, p.host, config))
	return h.V4().String()
}

func (p *signedParent) startValidator(config string) string {
	return p.startResolver("validator", `module-config: "validator iterator"
trust-anchor-file: `+anchorPath+`
trust-anchor-signaling: no
aggressive-nsec: yes
val-log-level: 2
`+config)
}

// delv returns what BIND's validator makes of a question, asking server.
func (p *signedParent) delv(server, name string, kind uint16) string {
	ds := strings.Fields(p.host.ReadFile(p.key + ".ds"))
	ds = ds[len(ds)-4:]
	p.client.WriteFile("/etc/delv.keys", fmt.Sprintf("trust-anchors { . static-ds %s %q; };\n", strings.Join(ds[:3], " "), ds[3]))
	r := p.client.Run("delv", "-a", "/etc/delv.keys", "+tcp", "@"+server, "-q", name, "-t", dns.Type(kind).String())
	return r.Stdout + r.Stderr
}

// askDO sets DO, and asks over TCP.
func askDO(from *lab.Host, server, name string, kind uint16) (*dns.Msg, error) {
	conn, err := from.Dial("tcp", server+":53")
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	client := dns.Client{Timeout: lab.Patience}
	reply, _, err := client.ExchangeWithConn(lab.Question(name, kind).SetEdns0(1232, true), &dns.Conn{Conn: conn})
	return reply, err
}

// expectSecure checks that server vouches for an answer; without data, for NODATA.
func (c *campus) expectSecure(server, name string, kind uint16, data ...string) {
	c.t.Helper()
	reply, err := askDO(c.client, server, name, kind)
	if errors.Is(err, io.EOF) { // Unbound drops a reply that took two seconds, but has cached it
		reply, err = askDO(c.client, server, name, kind)
	}
	if err != nil {
		c.t.Errorf("%s %s from %s: %v", name, dns.Type(kind), server, err)
		return
	}
	var got []dns.RR
	for _, rr := range reply.Answer {
		if rr.Header().Rrtype != dns.TypeRRSIG {
			got = append(got, rr)
		}
	}
	if !reply.AuthenticatedData || reply.Rcode != dns.RcodeSuccess || !strings.EqualFold(strings.Join(lab.Data(got), "\n"), strings.Join(data, "\n")) {
		c.t.Errorf("want AD and %q from %s, got\n%.2000s", data, server, reply)
	}
}

// writeKey runs a shell command whose output becomes the key file, for the daemon's user alone.
func writeKey(h *lab.Host, command string) {
	h.MustRun("sh", "-ec", fmt.Sprintf("mkdir -p /etc/dotlocal; umask 077; { %s; } >/run/key; mv /run/key %s", command, zoneKeyPath))
	if !lab.Rootless() {
		h.MustRun("chown", fmt.Sprint(privilege.DaemonUser().UID), zoneKeyPath)
	}
}
