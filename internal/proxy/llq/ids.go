package llq

import (
	"crypto/hmac"
	"crypto/sha256"
	"hash"
	"net/netip"
	"time"

	"dotlocal/internal/base/expiry"
	"dotlocal/internal/dns/wire"
)

// An LLQ-ID is the second in which it was issued, a serial number, and a MAC of
// those, the client, the question and the lease. The server so recognises a
// Challenge Response without having kept anything for an unproven address.
const (
	macBits    = 48
	serialBits = 6
	// secondBits count further than maxLease.
	secondBits = 10

	macMask, serialMask, secondMask = 1<<macBits - 1, 1<<serialBits - 1, 1<<secondBits - 1

	recentIDs = 1024
)

// issuer makes and checks LLQ-IDs.
type issuer struct {
	mac   hash.Hash
	start time.Time
	// recent lets a repeated Setup Request get the same ID (RFC 8764 section 5.1).
	// A flood overwrites it, and then the client gets a second ID that is as good.
	recent [recentIDs]uint64
	// retired keeps a late copy of a Challenge Response from reviving its query.
	retired expiry.Set[uint64]
}

func newIssuer(now time.Time, secret []byte) *issuer {
	return &issuer{mac: hmac.New(sha256.New, secret), start: now, retired: expiry.Set[uint64]{Limit: maxQueries}}
}

func (i *issuer) sum(parts ...uint64) uint64 {
	var b []byte
	for _, part := range parts {
		b = be.AppendUint64(b, part)
	}
	return i.sumBytes(b)
}

func (i *issuer) sumBytes(b []byte) uint64 {
	i.mac.Reset()
	i.mac.Write(b)
	return be.Uint64(i.mac.Sum(b[:0]))
}

// subject stands for what an ID is issued for. The client cannot compute it.
func (i *issuer) subject(client netip.AddrPort, q wire.Question, lease time.Duration) uint64 {
	b, _ := client.AppendBinary(q.Name.Fold().Append(nil))
	return i.sumBytes(be.AppendUint64(be.AppendUint16(b, uint16(q.Type)), uint64(lease)))
}

func (i *issuer) second(now time.Time) uint64 { return uint64(now.Sub(i.start) / time.Second) }

// id hides the second and the serial number under bits of subject, so that all of
// an ID looks random.
func (i *issuer) id(subject, second, serial uint64) uint64 {
	return ((second<<serialBits|serial)<<macBits | i.sum(subject, second, serial)&macMask) ^ subject&^macMask
}

// valid reports whether id was issued for subject within the last maxAge.
func (i *issuer) valid(now time.Time, id, subject uint64, maxAge time.Duration) bool {
	stamp := (id ^ subject) >> macBits
	age := (i.second(now) - stamp>>serialBits) & secondMask
	return id != 0 && time.Duration(age)*time.Second <= maxAge &&
		id == i.id(subject, i.second(now)-age, stamp&serialMask) && !i.retired.Has(now, id)
}

// issue returns an ID that is good for at least half of lease, or 0 if the client
// has used up those of this second.
func (i *issuer) issue(now time.Time, client netip.AddrPort, q wire.Question, lease time.Duration) uint64 {
	subject := i.subject(client, q, lease)
	recent := &i.recent[subject%recentIDs]
	if i.valid(now, *recent, subject, lease/2) {
		return *recent
	}
	for serial := range uint64(serialMask + 1) {
		*recent = i.id(subject, i.second(now), serial)
		if !i.retired.Has(now, *recent) {
			return *recent
		}
	}
	return 0
}

// issued reports whether o echoes a challenge whose lease has not run out. A client
// may repeat the lease that it asked for in place of the one that it was granted.
func (i *issuer) issued(now time.Time, client netip.AddrPort, q wire.Question, o option) bool {
	lease := grant(o.lease)
	return i.valid(now, o.id, i.subject(client, q, lease), lease)
}

func (i *issuer) retire(now time.Time, id uint64) { i.retired.Add(now, id, maxLease+time.Second) }
