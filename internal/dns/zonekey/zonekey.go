// Package zonekey reads the private keys that sign a zone, and makes their DNSKEY,
// DS and RRSIG records (RFC 4034). The algorithm is ECDSA P-256 with SHA-256 (RFC 6605).
package zonekey

import (
	"crypto/ecdsa"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/wire"
)

const (
	// One key signs both the DNSKEY set and the rest (RFC 6781 section 3.1).
	keyFlags = dns.ZONE | dns.SEP
	protocol = 3 // RFC 4034 section 2.1.2

	// backdating and lifetime allow for validators whose clocks are wrong. The
	// lifetime is also how long a recorded answer can be replayed.
	backdating, lifetime = 3 * time.Hour, 24 * time.Hour
)

// Key is a private key. It may sign any number of zones.
type Key struct {
	private *ecdsa.PrivateKey
	public  []byte // as a DNSKEY record holds it
	tag     uint16
}

func newKey(private *ecdsa.PrivateKey) (*Key, error) {
	point, err := private.PublicKey.Bytes()
	if err != nil {
		return nil, err
	}
	k := &Key{private: private, public: point[1:]} // without the byte that says "uncompressed"
	k.tag = k.dnskey(wire.Name{}).KeyTag()
	if k.tag == 0 {
		return nil, errors.New("the key's tag is 0, which DNS software takes for none; make another key")
	}
	return k, nil
}

// Tag returns the number by which DS and RRSIG records name the key.
func (k *Key) Tag() uint16 { return k.tag }

func (k *Key) dnskey(apex wire.Name) *dns.DNSKEY {
	return &dns.DNSKEY{
		Hdr:   dns.RR_Header{Name: apex.ZoneFile(), Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET},
		Flags: keyFlags, Protocol: protocol, Algorithm: dns.ECDSAP256SHA256, PublicKey: base64.StdEncoding.EncodeToString(k.public),
	}
}

// DNSKEY returns the public key as the zone at apex publishes it.
func (k *Key) DNSKEY(apex wire.Name, ttl uint32) wire.Record {
	data := append(binary.BigEndian.AppendUint16(nil, keyFlags), protocol, dns.ECDSAP256SHA256)
	return wire.Record{Name: apex, Type: wire.TypeDNSKEY, Class: wire.ClassIN, TTL: ttl, Data: string(append(data, k.public...))}
}

// DS returns the record by which the parent of the zone at apex vouches for the key.
func (k *Key) DS(apex wire.Name) wire.Record {
	digest, _ := hex.DecodeString(k.dnskey(apex).ToDS(dns.SHA256).Digest)
	data := append(binary.BigEndian.AppendUint16(nil, k.tag), dns.ECDSAP256SHA256, dns.SHA256)
	return wire.Record{Name: apex, Type: wire.TypeDS, Class: wire.ClassIN, Data: string(append(data, digest...))}
}

// Sign returns the data of an RRSIG record for set, in the zone at apex. It is good
// for a day, and for any TTL up to ttl.
func (k *Key) Sign(apex wire.Name, set []wire.Record, ttl uint32, now time.Time) (string, error) {
	header := dns.RR_Header{Name: ownerText(set[0].Name), Rrtype: uint16(set[0].Type), Class: dns.ClassINET, Ttl: ttl}
	// As opaque data, each record is signed as it is sent, whether or not miekg/dns
	// could parse it and would spell it alike.
	opaque := make([]dns.RR, len(set))
	for i, r := range set {
		opaque[i] = &dns.RFC3597{Hdr: header, Rdata: hex.EncodeToString([]byte(wire.CanonicalData(r)))}
	}
	sig := &dns.RRSIG{
		Algorithm: dns.ECDSAP256SHA256, KeyTag: k.tag, SignerName: apex.Fold().ZoneFile(),
		Inception: uint32(now.Add(-backdating).Unix()), Expiration: uint32(now.Add(lifetime).Unix()),
	}
	if err := sig.Sign(k.private, opaque); err != nil {
		return "", fmt.Errorf("signing %s %s: %w", set[0].Name, set[0].Type, err)
	}
	packed := make([]byte, dns.Len(sig))
	end, err := dns.PackRR(sig, packed, 0, nil, false)
	if err != nil {
		return "", fmt.Errorf("packing the signature of %s %s: %w", set[0].Name, set[0].Type, err)
	}
	return string(packed[end-int(sig.Hdr.Rdlength) : end]), nil
}

// ownerText escapes the star of a label such as "*Printer", since miekg/dns takes
// every name that starts with one for a wildcard.
func ownerText(name wire.Name) string {
	text := name.ZoneFile()
	if text[0] == '*' && name.First() != "*" {
		return `\042` + text[1:]
	}
	return text
}
