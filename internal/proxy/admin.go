package proxy

import (
	"slices"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/wire"
	"dotlocal/internal/proxy/llq"
	"dotlocal/internal/proxy/push"
)

// maxTTL caps every TTL outside DNS Push and LLQ (RFC 8766 section 5.5.1).
const maxTTL = 10

// adminServices describe the zone and not the link (RFC 8766 section 6.4).
var adminServices = []wire.Name{
	push.Service,
	llq.Service, wire.MustName("_dns-llq._tcp"), wire.MustName("_dns-llq-tls._tcp"),
	wire.MustName("_dns-update._udp"), wire.MustName("_dns-update._tcp"), wire.MustName("_dns-update-tls._tcp"),
}

var (
	dnsSD = wire.MustName("_dns-sd._udp")
	// enumerationLabels are those of RFC 6763 section 11.
	enumerationLabels = []string{"b", "db", "lb", "r", "dr"}
)

// soa follows RFC 8766 section 6.1.
func (z *zone) soa() wire.Record {
	mailbox := z.Mailbox.Name
	if mailbox.IsRoot() {
		mailbox, _ = z.Nameserver.Parent().Child("hostmaster")
	}
	return wire.NewSOA(z.apex, maxTTL, wire.SOA{Server: z.Nameserver, Mailbox: mailbox, Refresh: 7200, Retry: 3600, Expire: 86400, Minimum: maxTTL})
}

// own returns the records that the proxy itself holds at name, and whether they
// are all that the name can have.
func (z *zone) own(name wire.Name) (records []wire.Record, only bool) {
	head, _ := name.Fold().Trim(z.apex)
	_, isAddress := name.ReverseAddr()
	switch {
	case head.IsRoot():
		records = append(records, z.soa())
		for _, server := range z.Nameservers() {
			records = append(records, wire.NewPointer(name, wire.TypeNS, maxTTL, server))
		}
		for _, key := range z.keys() {
			records = append(records, key.DNSKEY(name, maxTTL))
		}
		return records, !isAddress // a subnet below /24 is delegated address by address
	case head == push.Service && z.TLSCert != "":
		return []wire.Record{wire.NewSRV(name, maxTTL, wire.SRV{Port: z.PushListen()[0].Port(), Target: z.Nameserver})}, true
	case head == llq.Service && z.LLQ:
		return []wire.Record{wire.NewSRV(name, maxTTL, wire.SRV{Port: z.Listen[0].Port(), Target: z.Nameserver})}, true
	case isEnumeration(head, z.kind): // section 6.5
		records = z.Enumeration(name.Parent().Parent().Parent(), maxTTL)
		return slices.DeleteFunc(records, func(r wire.Record) bool { return !r.Name.Equal(name) }), true
	case z.kind == reverse:
		return nil, !isAddress
	}
	// These labels only lead to other names. A resolver that minimises its
	// questions (RFC 9156) asks for each, and would give up before six seconds.
	return nil, slices.Contains(adminServices, head) || slices.Contains([]string{"_tcp", "_udp", "_sub", "_"}, head.First())
}

// isEnumeration takes the folded part of a name in front of the apex. In a
// reverse zone, clients ask under the address of their subnet.
func isEnumeration(head wire.Name, kind zoneKind) bool {
	rest := head.Parent()
	if !slices.Contains(enumerationLabels, head.First()) || rest.First() != "_dns-sd" || rest.Parent().First() != "_udp" {
		return false
	}
	return kind == reverse || rest == dnsSD
}

// isProxied reports whether records of a type pass from the link into a zone. The
// link has no delegations (RFC 8766 section 6.3), its NSEC records mean something
// else (section 5.5.3), and it has no say about the zone's keys or its parent.
func isProxied(t wire.Type) bool {
	switch uint16(t) {
	case dns.TypeSOA, dns.TypeNS, dns.TypeDS, dns.TypeDNAME, dns.TypeNSEC, dns.TypeNSEC3, dns.TypeNSEC3PARAM, dns.TypeRRSIG, dns.TypeDNSKEY,
		dns.TypeCDS, dns.TypeCDNSKEY, dns.TypeCSYNC:
		return false
	}
	const firstMetaType = 128 // RFC 6895 section 3.1
	return t != 0 && t != wire.TypeOPT && (t < firstMetaType || t > wire.TypeANY)
}

// immediate returns the answer to a question that is not for the link.
func (z *zone) immediate(name wire.Name, t wire.Type) (records []wire.Record, ok bool) {
	records, only := z.own(name)
	if t == wire.TypeANY {
		return records, only || len(records) > 0
	}
	records = slices.DeleteFunc(records, func(r wire.Record) bool { return r.Type != t })
	// Minimising resolvers ask for addresses on their way to a service or a reverse name.
	noHost := z.kind == reverse || name.IsService()
	return records, only || !isProxied(t) || t.IsAddress() && noHost
}
