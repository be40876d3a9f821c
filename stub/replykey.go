package stub

import "dotlocal/internal/dns/wire"

const (
	questionFixedLen = 4  // type and class
	optFixedLen      = 11 // an OPT record without options

	// Bits of a key's last byte, beside the header's AD and CD.
	keyRD   = 1 << 0
	keyEDNS = 1 << 1
	keyDO   = 1 << 2
)

// replyKey is all that the content of a reply depends on: the question with its
// name in lower case, then one byte of flags.
type replyKey struct {
	buf         [wire.MaxName + questionFixedLen + 1]byte
	questionLen int
	// ednsSize is 0 without EDNS. It decides only whether a reply fits.
	ednsSize uint16
}

func (k *replyKey) bytes() []byte { return k.buf[:k.questionLen+1] }

// questionEnd is the offset after the question, in the query and in its reply.
func (k *replyKey) questionEnd() int { return wire.HeaderLen + k.questionLen }

// scan fills k from a query of the usual form: one uncompressed question, at
// most an OPT record, and nothing else. It leaves all others to the parser.
func (k *replyKey) scan(msg []byte) bool {
	const (
		opcodeBits  = 0xf << 11
		oneQuestion = 1 << 48 // the four counts as one number
	)
	flags, counts := wire.Flags(be.Uint16(msg[flagsAt:])), be.Uint64(msg[questionsAt:])
	if flags&opcodeBits != 0 || counts&^1 != oneQuestion {
		return false
	}
	body := msg[wire.HeaderLen:]
	end := 0
	for ; end < len(body) && body[end] != 0; end += 1 + int(body[end]) {
		if body[end] > wire.MaxLabel {
			return false
		}
	}
	k.questionLen = end + 1 + questionFixedLen
	if end >= wire.MaxName || k.questionLen > len(body) {
		return false
	}
	for i, c := range body[:end] {
		if 'A' <= c && c <= 'Z' { // no length byte is that large
			c += 'a' - 'A'
		}
		k.buf[i] = c
	}
	copy(k.buf[end:], body[end:k.questionLen])

	bits := byte(flags & (wire.AD | wire.CD))
	if flags.Has(wire.RD) {
		bits |= keyRD
	}
	k.buf[k.questionLen] = bits
	return counts == oneQuestion || k.scanOPT(body[k.questionLen:])
}

// scanOPT reads an OPT record (RFC 6891 section 6.1.2). Cookies and the like do
// not change the reply, so options are only checked for their form.
func (k *replyKey) scanOPT(opt []byte) bool {
	const typeAt, sizeAt, versionAt, doAt, lengthAt = 1, 3, 6, 7, 9
	if len(opt) < optFixedLen || opt[0] != 0 || wire.Type(be.Uint16(opt[typeAt:])) != wire.TypeOPT ||
		opt[versionAt] != 0 || int(be.Uint16(opt[lengthAt:])) != len(opt)-optFixedLen {
		return false
	}
	k.ednsSize = be.Uint16(opt[sizeAt:])
	k.buf[k.questionLen] |= keyEDNS
	if opt[doAt]&0x80 != 0 {
		k.buf[k.questionLen] |= keyDO
	}
	for rest := opt[optFixedLen:]; len(rest) > 0; {
		if len(rest) < optionHeadLen {
			return false
		}
		end := optionHeadLen + int(be.Uint16(rest[2:]))
		if end > len(rest) {
			return false
		}
		rest = rest[end:]
	}
	return true
}
