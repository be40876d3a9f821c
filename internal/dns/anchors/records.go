package anchors

import (
	"encoding/base64"
	"encoding/hex"
	"strings"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/wire"
)

// DataHead is the size of the fields before a DNSKEY's key, and before a DS's
// digest (RFC 4034 sections 2.1 and 5.1). The functions here need that much data.
const DataHead = 4

// Supported reports whether signatures of an algorithm are validated: those that
// RFC 8624 section 3.1 requires or recommends.
func Supported(algorithm uint8) bool {
	switch algorithm {
	case dns.RSASHA1, dns.RSASHA1NSEC3SHA1, dns.RSASHA256, dns.RSASHA512,
		dns.ECDSAP256SHA256, dns.ECDSAP384SHA384, dns.ED25519, dns.ED448:
		return true
	}
	return false
}

// DigestSize is 0 for a type of digest that is not supported (RFC 8624 section 3.3).
func DigestSize(digestType uint8) int {
	switch digestType {
	case dns.SHA1:
		return 20
	case dns.SHA256:
		return 32
	case dns.SHA384:
		return 48
	}
	return 0
}

// Algorithm returns that of a DS or DNSKEY record.
func Algorithm(r *wire.Record) uint8 {
	if r.Type == wire.TypeDS {
		return r.Data[2]
	}
	return r.Data[3]
}

// ParseKey converts a DNSKEY record, folding its name.
func ParseKey(r *wire.Record) dns.DNSKEY {
	d := r.Data
	return dns.DNSKEY{
		Hdr:   dns.RR_Header{Name: r.Name.Fold().ZoneFile(), Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET},
		Flags: uint16(d[0])<<8 | uint16(d[1]), Protocol: d[2], Algorithm: d[3],
		PublicKey: base64.StdEncoding.EncodeToString([]byte(d[DataHead:])),
	}
}

// Names reports whether a DS record has the digest of key.
func Names(ds *wire.Record, key *dns.DNSKEY) bool {
	made := key.ToDS(ds.Data[3])
	return made != nil && strings.EqualFold(made.Digest, hex.EncodeToString([]byte(ds.Data[DataHead:])))
}
