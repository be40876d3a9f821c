package dnssec

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"math/big"

	"github.com/cloudflare/circl/sign/ed448"
	"github.com/miekg/dns"

	"dotlocal/internal/dns/anchors"
	"dotlocal/internal/dns/wire"
)

// signedSet is a signature, and what it claims to sign in canonical form.
type signedSet struct {
	*signature
	name wire.Name
	data []string
}

// appendTo appends the bytes that are signed (RFC 4034 section 3.1.8.1).
func (s *signedSet) appendTo(b []byte) []byte {
	be := binary.BigEndian
	b = s.signer.Append(append(b, s.record.Data[:signatureHead]...))
	for _, d := range s.data {
		b = be.AppendUint16(be.AppendUint16(s.name.Append(b), uint16(s.covered)), uint16(wire.ClassIN))
		b = append(be.AppendUint16(be.AppendUint32(b, s.originalTTL), uint16(len(d))), d...)
	}
	return b
}

// verifier does the cryptography of one algorithm.
type verifier func(k *key, s *signedSet) bool

// verifierOf returns nil for an algorithm that is not supported.
func verifierOf(algorithm uint8) verifier {
	if !anchors.Supported(algorithm) {
		return nil
	}
	switch algorithm {
	case dns.RSASHA1, dns.RSASHA1NSEC3SHA1, dns.RSASHA256, dns.RSASHA512:
		return verifyRSA
	case dns.ED448:
		return verifyEd448
	}
	return verifyCurve
}

// isRootWildcard is the one owner that miekg/dns cannot check: it spells it "*..".
func (s *signedSet) isRootWildcard() bool { return s.labels == 0 && !s.name.IsRoot() }

// verifyCurve is for Ed25519 (RFC 8080) and ECDSA (RFC 6605 section 4).
func verifyCurve(k *key, s *signedSet) bool {
	if !s.isRootWildcard() {
		return verifyCommon(k, s)
	}
	public, value := k.data[anchors.DataHead:], []byte(s.value)
	curve := elliptic.P256()
	switch k.Algorithm {
	case dns.ED25519:
		return len(public) == ed25519.PublicKeySize && ed25519.Verify([]byte(public), s.appendTo(nil), value)
	case dns.ECDSAP384SHA384:
		curve = elliptic.P384()
	}
	point, err := ecdsa.ParseUncompressedPublicKey(curve, []byte("\x04"+public))
	if err != nil || len(value) != len(public) {
		return false
	}
	h, half := dns.AlgorithmToHash[k.Algorithm].New(), len(value)/2
	h.Write(s.appendTo(nil))
	return ecdsa.Verify(point, h.Sum(nil), new(big.Int).SetBytes(value[:half]), new(big.Int).SetBytes(value[half:]))
}

// verifyCommon gives miekg/dns the data as opaque bytes, so that it checks what
// clients will get and not its own encoding of it.
func verifyCommon(k *key, s *signedSet) bool {
	h := dns.RR_Header{Name: s.name.ZoneFile(), Rrtype: uint16(s.covered), Class: dns.ClassINET}
	opaque := make([]dns.RFC3597, len(s.data))
	records := make([]dns.RR, len(s.data))
	for i, d := range s.data {
		opaque[i] = dns.RFC3597{Hdr: h, Rdata: hex.EncodeToString([]byte(d))}
		records[i] = &opaque[i]
	}
	sig := dns.RRSIG{
		Hdr: h, TypeCovered: h.Rrtype, Algorithm: s.algorithm, Labels: s.labels, OrigTtl: s.originalTTL,
		Expiration: s.expiration, Inception: s.inception, KeyTag: s.tag, SignerName: k.Hdr.Name,
		Signature: base64.StdEncoding.EncodeToString([]byte(s.value)),
	}
	return sig.Verify(&k.DNSKEY, records) == nil
}

// verifyEd448 is for the one algorithm that miekg/dns lacks (RFC 8080).
func verifyEd448(k *key, s *signedSet) bool {
	return ed448.Verify([]byte(k.data[anchors.DataHead:]), s.appendTo(nil), []byte(s.value), "")
}

// Sizes of RSA keys, in bits.
const (
	minModulus, maxModulus = 512, 4096 // RFC 3110 section 3, RFC 5702 section 2
	maxExponent            = 64        // more would only be slow
	// Package rsa refuses keys beyond these.
	minCommonModulus, maxCommonExponent = 1024, 31
)

// verifyRSA also takes the short keys and long exponents that zones may use and Go
// refuses. GODEBUG=rsa1024min=0 would admit short keys to TLS as well.
func verifyRSA(k *key, s *signedSet) bool {
	public := k.data[anchors.DataHead:] // RFC 3110 section 2
	size, start := int(public[0]), 1
	if size == 0 && len(public) > 2 {
		size, start = int(uint16At(public, 1)), 3
	}
	if start+size >= len(public) {
		return false
	}
	e := new(big.Int).SetBytes([]byte(public[start : start+size]))
	n := new(big.Int).SetBytes([]byte(public[start+size:]))
	switch {
	case n.BitLen() < minModulus || n.BitLen() > maxModulus || e.BitLen() < 2 || e.BitLen() > maxExponent:
		return false
	case n.BitLen() >= minCommonModulus && e.BitLen() <= maxCommonExponent && !s.isRootWildcard():
		return verifyCommon(k, s)
	}
	want := encodePKCS1(dns.AlgorithmToHash[k.Algorithm], s.appendTo(nil), (n.BitLen()+7)/8)
	got := new(big.Int).SetBytes([]byte(s.value))
	if want == nil || len(s.value) != len(want) || got.Cmp(n) >= 0 {
		return false
	}
	return bytes.Equal(got.Exp(got, e, n).FillBytes(make([]byte, len(want))), want)
}

// encodePKCS1 returns the padded digest of data, or nil if size is too small
// (RFC 8017 section 9.2).
func encodePKCS1(hash crypto.Hash, data []byte, size int) []byte {
	prefix := "\x30\x21\x30\x09\x06\x05\x2b\x0e\x03\x02\x1a\x05\x00\x04\x14"
	switch hash {
	case crypto.SHA256:
		prefix = "\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20"
	case crypto.SHA512:
		prefix = "\x30\x51\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x03\x05\x00\x04\x40"
	}
	const minPadding = 8
	h := hash.New()
	h.Write(data)
	info := h.Sum([]byte(prefix))
	padding := size - len(info) - 3
	if padding < minPadding {
		return nil
	}
	return bytes.Join([][]byte{{0, 1}, bytes.Repeat([]byte{0xff}, padding), {0}, info}, nil)
}
