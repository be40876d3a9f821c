package dnssec

import (
	"crypto"
	"crypto/rsa"
	"encoding/base64"
	"io"
	"math/big"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dnstest"
)

// otherExponent signs with an RSA key's modulus and another pair of exponents.
type otherExponent struct {
	*rsa.PrivateKey
	d *big.Int
}

func (o otherExponent) Sign(random io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	signature := dnstest.Must(o.PrivateKey.Sign(random, digest, opts))
	n := new(big.Int).SetBytes(signature)
	n.Exp(n, big.NewInt(int64(o.E)), o.N) // the padded digest
	return n.Exp(n, o.d, o.N).FillBytes(signature), nil
}

func withExponent(t *testing.T, algorithm uint8, e *big.Int) *signer {
	t.Helper()
	for {
		s := newSigner(org, algorithm, 1024)
		private, one := s.private.(*rsa.PrivateKey), big.NewInt(1)
		totient := new(big.Int).Mul(new(big.Int).Sub(private.Primes[0], one), new(big.Int).Sub(private.Primes[1], one))
		public := append(append([]byte{byte(len(e.Bytes()))}, e.Bytes()...), private.N.Bytes()...)
		s.key.PublicKey = base64.StdEncoding.EncodeToString(public)
		if d := new(big.Int).ModInverse(e, totient); d != nil && s.key.KeyTag() != 0 {
			s.private = otherExponent{private, d}
			return s
		}
	}
}

func TestRSAExponentsThatGoRefuses(t *testing.T) {
	for _, algorithm := range []uint8{dns.RSASHA1, dns.RSASHA256, dns.RSASHA512} {
		w := newWorld()
		w.add(withExponent(t, algorithm, big.NewInt(1<<32+1))) // of old versions of BIND
		m := answer(w.zones[org].sign("org. A 192.0.2.1"))
		w.expect(t, "org. A", m, lookup.Secure, "")
		m.Answers[0].Data = "evil"
		w.expect(t, "org. A", m, lookup.Bogus, "does not match")
	}
	for _, e := range []*big.Int{big.NewInt(1), new(big.Int).SetBit(big.NewInt(1), 64, 1)} {
		w := newWorld()
		w.add(withExponent(t, dns.RSASHA256, e))
		w.expect(t, "org. A", answer(w.zones[org].sign("org. A 192.0.2.1")), lookup.Bogus, "org. DNSKEY")
	}
}

func TestUnknownAlgorithmsAndDigestsAreInsecure(t *testing.T) {
	for data, reason := range map[string]string{
		"1 1 2 00": "algorithm", "1 3 2 00": "algorithm", "1 12 2 00": "algorithm", "1 200 2 00": "algorithm", "1 13 3 00": "digest type",
	} {
		w := newWorld()
		w.replies["org. DS"] = answer(w.zones["."].sign("org. DS " + data))
		if got := w.expect(t, "org. A", answer(dnstest.Records("org. A 192.0.2.1")), lookup.Insecure, reason); got.Error == nil {
			t.Errorf("DS %s: no Extended DNS Error", data)
		}
	}
}
