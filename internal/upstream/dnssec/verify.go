package dnssec

import (
	"crypto/sha256"
	"encoding/binary"
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// A signature counts for a tenth of its period before and after it, within these
// bounds in seconds, as in Unbound: a clock set to the wrong time zone still works.
const minSkew, maxSkew = 60 * 60, 24 * 60 * 60

// verified is a set whose signature holds.
type verified struct {
	rrset
	signature *signature
	key       *key
	// ttl outlasts neither the records nor the signature (RFC 4035 section 5.3.3).
	ttl uint32
}

// expanded reports whether the set was made from a wildcard.
func (s *verified) expanded() bool { return !s.signature.owner(s.name).Equal(s.name) }

func (s *verified) step() lookup.ChainStep {
	return lookup.ChainStep{Name: s.name, Type: s.rrtype, Verdict: lookup.Secure, Detail: s.key.signedBy}
}

func (w *validation) timeOf(t uint32) time.Time { return wire.SignatureTime(t, w.Now) }

// secondsTo returns how far away a signature's time is.
func (w *validation) secondsTo(t uint32) int64 { return w.timeOf(t).Unix() - w.Now.Unix() }

// verify looks for one good signature by one of zone's keys (RFC 6840 section 5.11).
func (w *validation) verify(s rrset, zone wire.Name, keys []*key) (verified, *fault) {
	if len(s.signatures) == 0 {
		return verified{}, s.fault(Unsigned, wire.ErrorRRSIGsMissing, "no signature, though %v is signed", zone)
	}
	data := s.canonical()
	var worst *fault
	for i := range s.signatures {
		sig := &s.signatures[i]
		if sig.signer != zone || int(sig.labels) > s.name.Depth() || int(sig.labels) < zone.Depth() {
			continue
		}
		for _, k := range keys {
			if k.tag != sig.tag || k.Algorithm != sig.algorithm || !k.signsZone() {
				continue
			}
			switch f := w.check(&s, k, &signedSet{sig, sig.owner(s.name).Fold(), data}); {
			case f == nil:
				return verified{s, sig, k, w.ttlOf(&s, sig)}, nil
			case f.cause == TooCostly:
				return verified{}, f
			case worst == nil || f.cause == Untimely:
				worst = f
			}
		}
	}
	if worst == nil {
		worst = s.unmatched(zone, keys)
	}
	return verified{}, worst
}

// unmatched says why no signature was worth checking.
func (s *rrset) unmatched(zone wire.Name, keys []*key) *fault {
	sig := &s.signatures[0]
	if sig.signer != zone {
		return s.fault(Invalid, wire.ErrorBogus, "signed by %v, but its zone is %v", sig.signer, zone)
	}
	for _, k := range keys {
		switch {
		case k.tag != sig.tag || k.Algorithm != sig.algorithm:
		case k.signsZone():
			return s.fault(Invalid, wire.ErrorBogus, "its signature is for a name of %d labels", sig.labels)
		default:
			return s.fault(Invalid, wire.ErrorNoZoneKeyBit, "key %d of %v is not a zone key", k.tag, zone)
		}
	}
	return s.fault(Invalid, wire.ErrorDNSKEYMissing, "signed by key %d (%s), which is not a trusted key of %v",
		sig.tag, algorithmName(sig.algorithm), zone)
}

// check looks at the time last, so that only a genuine signature casts doubt on the clock.
func (w *validation) check(s *rrset, k *key, signed *signedSet) *fault {
	w.checks++
	switch {
	case w.checks > maxChecks || w.checks > ordinaryChecks && !w.turn.take():
		return s.tooCostly(maxChecks, "signatures to check")
	case w.failedChecks >= maxFailedChecks:
		return s.tooCostly(maxFailedChecks, "signatures that fail")
	case !w.genuine(k, signed):
		w.failedChecks++
		return s.fault(Invalid, wire.ErrorBogus, "the signature of key %d does not match the records", k.tag)
	}
	period := int64(int32(signed.expiration - signed.inception))
	skew := min(max(period/10, minSkew), maxSkew)
	format := func(t uint32) string { return w.timeOf(t).UTC().Format(time.RFC3339) }
	switch {
	case period < 0:
		return s.fault(Invalid, wire.ErrorBogus, "the signature of key %d ends before it begins", k.tag)
	case w.secondsTo(signed.expiration) < -skew:
		return s.fault(Untimely, wire.ErrorSignatureExpired, "the signature of key %d expired at %s", k.tag, format(signed.expiration))
	case w.secondsTo(signed.inception) > skew && !w.IgnoreInception:
		return s.fault(Untimely, wire.ErrorSignatureNotYetValid, "the signature of key %d is not valid before %s", k.tag, format(signed.inception))
	}
	return nil
}

// genuine does the cryptography, unless it has been done for the same bytes.
func (w *validation) genuine(k *key, signed *signedSet) bool {
	b := make([]byte, 0, 1024)
	for _, field := range [...]string{k.data, signed.value} {
		b = append(binary.BigEndian.AppendUint16(b, uint16(len(field))), field...)
	}
	id := sha256.Sum256(signed.appendTo(b))

	v := w.v
	v.mu.Lock()
	known := v.knownGood.Has(w.Now, id)
	v.mu.Unlock()
	if known {
		return true
	}
	if !k.verify(k, signed) {
		return false
	}
	v.mu.Lock()
	v.knownGood.Add(w.Now, id, time.Hour)
	v.mu.Unlock()
	return true
}

func (w *validation) ttlOf(s *rrset, sig *signature) uint32 {
	ttl := min(maxTTL, sig.originalTTL, sig.record.TTL, uint32(max(0, w.secondsTo(sig.expiration))))
	for _, r := range s.records {
		ttl = min(ttl, r.TTL)
	}
	return ttl
}
