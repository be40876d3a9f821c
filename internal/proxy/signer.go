package proxy

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"
	"sync"
	"time"

	"dotlocal/internal/base/expiry"
	"dotlocal/internal/base/rate"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dns/zonekey"
)

// signatureReuse is so short beside a signature's life that nearly all of that is
// left when it is sent.
const signatureReuse = time.Hour

// signClass says whose share of the CPU and of the cache a signature takes. Clients
// can make up names without end, but not those of devices.
type signClass uint8

const (
	knownName signClass = iota
	otherOverUDP
	otherOverTCP
	signClasses
)

// signLimits has the signatures that each class may make in a second, and may keep.
// At 50 µs each, all together take a tenth of a core.
var signLimits = [signClasses]struct{ perSecond, kept int }{
	knownName:    {1000, 8192},
	otherOverUDP: {500, 512},
	otherOverTCP: {500, 512},
}

var errSigningRate = errors.New("too many new signatures are wanted")

// signer makes the signatures of all zones, at a bounded rate, and keeps them. The
// zero value is ready.
type signer struct {
	mu      sync.Mutex
	classes [signClasses]struct {
		cache expiry.Map[signatureID, signature]
		made  rate.Limiter
	}
	stats SigningStats
}

// SigningStats counts signatures, since the daemon has had a proxy.
type SigningStats struct {
	Made, Reused uint64
	// Refused counts those that the bound on their rate kept from being made.
	Refused uint64
}

// signatureID is a digest of all that goes into a signature, but the time.
type signatureID [sha256.Size]byte

type signature struct {
	data string
	// made is on the wall clock, as validators judge it, which may be stepped.
	made int64
}

func newSignatureID(key *zonekey.Key, apex wire.Name, set []wire.Record) signatureID {
	data := make([]string, len(set))
	for i, r := range set {
		data[i] = wire.CanonicalData(r)
	}
	slices.Sort(data)
	b := append(make([]byte, 0, 512), key.DNSKEY(apex, 0).Data...)
	b = binary.BigEndian.AppendUint16(set[0].Name.Fold().Append(apex.Fold().Append(b)), uint16(set[0].Type))
	for _, d := range data {
		b = append(binary.BigEndian.AppendUint16(b, uint16(len(d))), d...)
	}
	return sha256.Sum256(b)
}

// sign returns the RRSIG records of a set in z. Each key signs every set, so that a
// validator needs only one that it trusts, whichever fellow it has asked before
// (RFC 6781 section 4.1.4). classify is called only if a signature has to be made.
func (s *signer) sign(z *zone, set []wire.Record, classify func() signClass) ([]wire.Record, error) {
	var records []wire.Record
	for _, key := range z.keys() {
		id, now := newSignatureID(key, z.apex, set), time.Now()
		data, ok := s.reuse(now, id)
		if !ok {
			class := classify()
			if !s.admit(now, class) {
				return nil, errSigningRate
			}
			var err error
			data, err = key.Sign(z.apex, set, maxTTL, now)
			if err != nil {
				return nil, err
			}
			s.keep(now, class, id, data)
		}
		records = append(records, wire.Record{Name: set[0].Name, Type: wire.TypeRRSIG, Class: wire.ClassIN, TTL: set[0].TTL, Data: data})
	}
	return records, nil
}

func (s *signer) reuse(now time.Time, id signatureID) (data string, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for class := range signClasses {
		if sig, ok := s.classes[class].cache.Get(now, id); ok && now.Sub(time.Unix(sig.made, 0)).Abs() < signatureReuse {
			s.stats.Reused++
			return sig.data, true
		}
	}
	return "", false
}

// admit reports whether a signature may be made. A class may run a second ahead of its rate.
func (s *signer) admit(now time.Time, class signClass) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := &s.classes[class]
	c.made.Burst = signLimits[class].perSecond
	c.made.Interval = time.Second / time.Duration(c.made.Burst)
	if !c.made.Allow(now) {
		s.stats.Refused++
		return false
	}
	s.stats.Made++
	return true
}

func (s *signer) keep(now time.Time, class signClass, id signatureID, data string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	cache := &s.classes[class].cache
	cache.Limit = signLimits[class].kept
	cache.Put(now, id, signature{data, now.Unix()}, signatureReuse)
}

func (s *signer) counts() SigningStats {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stats
}
