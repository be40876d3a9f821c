package wire

// MaxMessage is the most that a TCP length prefix can announce.
const MaxMessage = 0xffff

// Section is one of a message's three record sections.
type Section uint8

// The sections, in the order in which they must be added.
const (
	Answer Section = iota + 1
	Authority
	Additional
)

const (
	maxPointerTarget = 1<<14 - 1
	// maxSuffixes keeps the linear search for a compression target cheap.
	maxSuffixes = 256
)

type suffix struct {
	name Name
	off  uint16
	// asked marks a suffix of a unicast question. It matches in any letter
	// case, so that a reply's layout does not depend on how it was asked.
	asked bool
}

// Builder packs a message item by item, with compression, up to a size limit.
// An item that does not fit leaves the message as it was.
type Builder struct {
	buf       []byte
	base      int // where the message starts in buf
	limit     int
	rcode     Rcode
	edns      EDNS // a copy, so that the caller's may stay on its stack
	hasEDNS   bool
	multicast bool
	uncounted bool // the records belong to no section
	suffixes  []suffix
	// unindexed is the name of a first question. Its suffixes are noted only once
	// another name follows, so that packing a query allocates nothing.
	unindexed Name
}

// NewBuilder starts a unicast DNS message at the end of buf, which may be nil.
// Room is kept for edns, which may be nil too.
func NewBuilder(buf []byte, h Header, edns *EDNS, limit int) *Builder {
	b := makeBuilder(buf, h, edns, limit) // apart, so that this is inlined and b need not escape
	return &b
}

func makeBuilder(buf []byte, h Header, edns *EDNS, limit int) Builder {
	b := Builder{base: len(buf), limit: limit - edns.len(), rcode: h.Rcode}
	if edns != nil {
		b.edns, b.hasEDNS = *edns, true
	}
	b.buf = be.AppendUint16(buf, h.ID)
	b.buf = be.AppendUint16(b.buf, uint16(h.Flags)|uint16(h.Opcode&0xf)<<11|uint16(h.Rcode&0xf))
	b.buf = be.AppendUint64(b.buf, 0) // the four counts
	return b
}

// NewMulticastBuilder starts a multicast DNS message, in which SRV targets are
// compressed too (RFC 6762 section 18.14). NSEC data never is, because
// reflectors copy it without mending its pointers.
func NewMulticastBuilder(h Header, limit int) *Builder {
	b := NewBuilder(nil, h, nil, limit)
	b.multicast = true
	return b
}

// NewPushBuilder goes on with msg, the start of a DNS Push message. Its records are
// the data of a TLV, so the header does not count them, whatever the Section. They
// are compressed as in multicast DNS (RFC 8765 section 6.3.1).
func NewPushBuilder(msg []byte, limit int) *Builder {
	return &Builder{buf: msg, limit: limit, multicast: true, uncounted: true}
}

// Len is the size so far, without the OPT record.
func (b *Builder) Len() int { return len(b.buf) - b.base }

// Empty reports whether only the header has been written.
func (b *Builder) Empty() bool { return b.Len() == HeaderLen }

// SetFlags turns header flags on.
func (b *Builder) SetFlags(f Flags) {
	bits := b.buf[b.base+2:]
	be.PutUint16(bits, be.Uint16(bits)|uint16(f))
}

// AddQuestions adds all of the questions or, if they do not fit, none.
func (b *Builder) AddQuestions(questions ...Question) bool {
	if b.Empty() && len(questions) == 1 {
		return b.addFirstQuestion(questions[0])
	}
	b.indexFirstQuestion()
	size, suffixes := len(b.buf), len(b.suffixes)
	for _, q := range questions {
		b.name(q.Name, !b.multicast)
		b.buf = be.AppendUint16(b.buf, uint16(q.Type))
		b.class(q.Class, q.Unicast)
	}
	return b.commit(0, len(questions), size, suffixes)
}

func (b *Builder) addFirstQuestion(q Question) bool {
	size := len(b.buf)
	b.buf = be.AppendUint16(q.Name.Append(b.buf), uint16(q.Type))
	b.class(q.Class, q.Unicast)
	if !b.commit(0, 1, size, 0) {
		return false
	}
	b.unindexed = q.Name
	return true
}

func (b *Builder) indexFirstQuestion() {
	if b.suffixes == nil {
		b.suffixes = make([]suffix, 0, 8)
	}
	off := HeaderLen
	for n := b.unindexed; !n.IsRoot(); n = n.Parent() {
		b.suffixes = append(b.suffixes, suffix{n, uint16(off), !b.multicast})
		off += 1 + len(n.First())
	}
	b.unindexed = Name{}
}

// Add adds all of the records or, if they do not fit, none.
func (b *Builder) Add(s Section, records ...Record) bool {
	if len(records) > 0 {
		b.indexFirstQuestion()
	}
	size, suffixes := len(b.buf), len(b.suffixes)
	for _, r := range records {
		if b.Len() > b.limit {
			break
		}
		b.name(r.Name, false)
		b.buf = be.AppendUint16(b.buf, uint16(r.Type))
		b.class(r.Class, r.Flush)
		b.buf = be.AppendUint16(be.AppendUint32(b.buf, r.TTL), 0)
		start := len(b.buf)
		b.data(r)
		be.PutUint16(b.buf[start-2:], uint16(len(b.buf)-start))
	}
	return b.commit(s, len(records), size, suffixes)
}

func (b *Builder) commit(s Section, added, size, suffixes int) bool {
	if b.Len() > b.limit {
		b.buf, b.suffixes = b.buf[:size], b.suffixes[:suffixes]
		return false
	}
	if !b.uncounted {
		b.count(s, added)
	}
	return true
}

func (b *Builder) count(s Section, added int) {
	field := b.buf[b.base+4+2*int(s):]
	be.PutUint16(field, be.Uint16(field)+uint16(added))
}

// Finish adds the OPT record and returns the buffer. The Builder is then spent.
func (b *Builder) Finish() []byte {
	if !b.hasEDNS {
		return b.buf
	}
	e := &b.edns
	ttl := uint32(b.rcode>>4)<<24 | uint32(e.Version)<<16
	if e.DNSSECOK {
		ttl |= dnssecOKBit
	}
	b.buf = be.AppendUint16(be.AppendUint16(append(b.buf, 0), uint16(TypeOPT)), e.Size)
	b.buf = be.AppendUint16(be.AppendUint32(b.buf, ttl), uint16(e.len()-minRecordLen))
	for _, o := range e.Options {
		b.buf = be.AppendUint16(be.AppendUint16(b.buf, uint16(o.Code)), uint16(len(o.Data)))
		b.buf = append(b.buf, o.Data...)
	}
	b.count(Additional, 1)
	return b.buf
}

// FinishPadded is Finish with a Padding option (RFC 7830) that makes the message a
// multiple of block bytes, whatever its limit. Without EDNS there is no padding.
func (b *Builder) FinishPadded(block int) []byte {
	if !b.hasEDNS {
		return b.buf
	}
	dataLenAt := len(b.buf) + minRecordLen - 2
	b.Finish()
	pad := (block - (b.Len()+optionHeaderLen)%block) % block
	b.buf = be.AppendUint16(be.AppendUint16(b.buf, uint16(OptionPadding)), uint16(pad))
	for range pad {
		b.buf = append(b.buf, 0)
	}
	be.PutUint16(b.buf[dataLenAt:], uint16(len(b.buf)-dataLenAt-2))
	return b.buf
}

func (e *EDNS) len() int {
	if e == nil {
		return 0
	}
	size := minRecordLen
	for _, o := range e.Options {
		size += optionHeaderLen + len(o.Data)
	}
	return size
}

func (b *Builder) class(c Class, bit bool) {
	if bit {
		c |= multicastBit
	}
	b.buf = be.AppendUint16(b.buf, uint16(c))
}

func (b *Builder) data(r Record) {
	l, off := layoutOf(r.Type), 0
	if start, ok := l.start(r.Data); ok && (l.compress || b.multicast && r.Type == TypeSRV) {
		b.buf, off = append(b.buf, r.Data[:start]...), start
		for range l.names {
			if n, next, ok := plainName(r.Data, off); ok {
				b.name(n, false)
				off = next
			}
		}
	}
	b.buf = append(b.buf, r.Data[off:]...)
}

func (b *Builder) name(n Name, asked bool) {
	for ; !n.IsRoot(); n = n.Parent() {
		for _, s := range b.suffixes {
			if s.name == n || s.asked && s.name.Equal(n) {
				b.buf = be.AppendUint16(b.buf, pointerBits<<8|s.off)
				return
			}
		}
		if b.Len() <= maxPointerTarget && len(b.suffixes) < maxSuffixes {
			b.suffixes = append(b.suffixes, suffix{n, uint16(b.Len()), asked})
		}
		b.buf = append(b.buf, n.labels[:1+len(n.First())]...)
	}
	b.buf = append(b.buf, 0)
}

// Pack appends m to buf as a unicast DNS message of at most limit bytes. If the
// answer or authority section does not fit, it is left out and TC is set.
// Additional record sets that do not fit are only left out (RFC 2181 section 9).
func (m *Message) Pack(buf []byte, limit int) []byte {
	b := NewBuilder(buf, m.Header, m.EDNS, limit)
	if !b.AddQuestions(m.Questions...) || !b.Add(Answer, m.Answers...) || !b.Add(Authority, m.Authority...) {
		b.SetFlags(TC)
		return b.Finish()
	}
	for rest := m.Additional; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n].Type == rest[0].Type && rest[n].Name.Equal(rest[0].Name) {
			n++
		}
		// A set that came without its signatures would be bogus to a validator.
		for n < len(rest) && rest[n].Type == TypeRRSIG && rest[n].Name.Equal(rest[0].Name) {
			n++
		}
		if !b.Add(Additional, rest[:n]...) {
			break
		}
		rest = rest[n:]
	}
	return b.Finish()
}
