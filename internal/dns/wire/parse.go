package wire

import "errors"

var (
	errShort   = errors.New("message ends early")
	errName    = errors.New("malformed name")
	errData    = errors.New("malformed record data")
	errOPT     = errors.New("malformed or misplaced OPT record")
	errTooMuch = errors.New("message expands beyond reason")
)

const (
	pointerBits = 0xc0
	// maxPointers ends loops. Pointers may lead forward, as some devices' do.
	maxPointers = MaxName / 2
	// maxExpanded bounds the memory that a message of compression pointers can
	// claim. The largest real ones expand about threefold from 64 KiB.
	maxExpanded = 512 << 10
	// minRecordLen is a record owned by the root, with no data.
	minRecordLen = 1 + recordFixedLen
)

// ParseHeader reads only the header.
func ParseHeader(msg []byte) (Header, error) {
	if len(msg) < HeaderLen {
		return Header{}, errShort
	}
	bits := be.Uint16(msg[2:])
	return Header{
		ID:     be.Uint16(msg),
		Flags:  Flags(bits) & allFlags,
		Opcode: Opcode(bits >> 11 & 0xf),
		Rcode:  Rcode(bits & 0xf),
	}, nil
}

// Parse reads a unicast DNS message and fails on any malformed part. What was
// read before the fault comes back with the error. Bytes after the last record
// are ignored. The result shares no memory with msg.
func Parse(msg []byte) (Message, error) {
	r := reader{msg: msg}
	return r.message()
}

// ParseMulticast reads a multicast DNS message. It separates the QU and
// cache-flush bits from the class, and skips and counts broken questions and
// records (RFC 6762 section 6.1). Only a short header is an error.
func ParseMulticast(msg []byte) (m Message, broken int, err error) {
	r := reader{msg: msg, multicast: true, lenient: true}
	m, err = r.message()
	if err != nil && len(msg) >= HeaderLen {
		return m, r.broken + 1, nil
	}
	return m, r.broken, err
}

// Damage says what was wrong with a reply.
type Damage uint8

// The kinds of damage, the least first.
const (
	Intact Damage = iota
	// RecordsLost means that broken records were skipped, or that the message
	// ends early after its answers.
	RecordsLost
	// AnswersCut means that it ends before its last answer.
	AnswersCut
)

// ParseReply reads what glibc would of a server's reply: that looks only at the
// answer section, and skips the records that it cannot use. A damaged reply
// loses AD.
func ParseReply(msg []byte) (Message, Damage) {
	r := reader{msg: msg, lenient: true}
	m, err := r.message()
	if err == nil && r.broken == 0 {
		return m, Intact
	}
	m.Flags &^= AD
	if !r.pastAnswers {
		return m, AnswersCut
	}
	return m, RecordsLost
}

// ParseNameAt reads the name at off in msg, and returns the offset after it.
func ParseNameAt(msg []byte, off int) (Name, int, error) {
	r := reader{msg: msg, off: off}
	n, _, err := r.name()
	return n, r.off, err
}

// ParseRecordAt reads the unicast DNS record at off in msg, and returns the
// offset after it. Its data may be empty, as in updates and DNS Push.
func ParseRecordAt(msg []byte, off int) (Record, int, error) {
	r := reader{msg: msg, off: off, allowEmpty: true}
	rec, _, err := r.record()
	return rec, r.off, err
}

// reader's methods return, with an error, whether the offset still moved past
// the broken item, so that the next one can be read.
type reader struct {
	msg       []byte
	off       int
	multicast bool
	// lenient skips and counts broken items.
	lenient     bool
	pastAnswers bool
	allowEmpty  bool
	first       Name // the name at HeaderLen, to which most pointers lead
	broken      int
	expanded    int
}

func (r *reader) message() (m Message, err error) {
	m.Header, err = ParseHeader(r.msg)
	if err != nil {
		return m, err
	}
	r.off = HeaderLen
	for range be.Uint16(r.msg[4:]) {
		q, skipped, err := r.question()
		if err == nil {
			m.Questions = append(m.Questions, q)
		} else if !r.forgive(skipped) {
			return m, err
		}
	}
	for i, section := range [...]*[]Record{&m.Answers, &m.Authority, &m.Additional} {
		count := int(be.Uint16(r.msg[6+2*i:]))
		for range count {
			rec, skipped, err := r.record()
			switch {
			case err != nil:
			case rec.Type == TypeOPT:
				if section != &m.Additional || !m.setEDNS(rec) {
					skipped, err = true, errOPT
				}
			case *section == nil:
				room := 1 + (len(r.msg)-r.off)/minRecordLen
				*section = append(make([]Record, 0, min(count, room)), rec)
			default:
				*section = append(*section, rec)
			}
			if err != nil && !r.forgive(skipped) {
				return m, err
			}
		}
		r.pastAnswers = true
	}
	return m, nil
}

func (r *reader) forgive(skipped bool) bool {
	if r.lenient && skipped {
		r.broken++
	}
	return r.lenient && skipped
}

// setEDNS takes the one OPT record that a message may have (RFC 6891 section 6.1.1).
func (m *Message) setEDNS(opt Record) bool {
	if m.EDNS != nil || !opt.Name.IsRoot() {
		return false
	}
	e := &EDNS{Size: uint16(opt.Class), Version: uint8(opt.TTL >> 16), DNSSECOK: opt.TTL&dnssecOKBit != 0}
	for rest := opt.Data; rest != ""; {
		if len(rest) < 4 || len(rest) < 4+int(uint16At(rest, 2)) {
			return false
		}
		end := 4 + int(uint16At(rest, 2))
		e.Options = append(e.Options, Option{OptionCode(uint16At(rest, 0)), rest[4:end]})
		rest = rest[end:]
	}
	m.EDNS = e
	m.Rcode |= Rcode(opt.TTL>>24) << 4
	return true
}

// fields reads a name and the size bytes after it.
func (r *reader) fields(size int) (n Name, fixed []byte, skipped bool, err error) {
	n, skipped, err = r.name()
	if err != nil && !skipped {
		return n, nil, false, err
	}
	if r.off+size > len(r.msg) {
		return n, nil, false, errShort
	}
	r.expanded += n.Len() + size
	if r.expanded > maxExpanded {
		return n, nil, false, errTooMuch
	}
	r.off += size
	return n, r.msg[r.off-size : r.off], true, err
}

func (r *reader) class(field []byte) (c Class, bit bool) {
	v := be.Uint16(field)
	if !r.multicast {
		return Class(v), false
	}
	return Class(v &^ multicastBit), v&multicastBit != 0
}

func (r *reader) question() (q Question, skipped bool, err error) {
	var fixed []byte
	q.Name, fixed, skipped, err = r.fields(4)
	if err != nil {
		return q, skipped, err
	}
	q.Type = Type(be.Uint16(fixed))
	q.Class, q.Unicast = r.class(fixed[2:])
	return q, true, nil
}

func (r *reader) record() (rec Record, skipped bool, err error) {
	var fixed []byte
	rec.Name, fixed, skipped, err = r.fields(recordFixedLen)
	if !skipped {
		return rec, false, err
	}
	end := r.off + int(be.Uint16(fixed[8:]))
	if end > len(r.msg) {
		return rec, false, errShort
	}
	rec.Type, rec.TTL = Type(be.Uint16(fixed)), be.Uint32(fixed[4:])
	rec.Class, rec.Flush = r.class(fixed[2:])
	if err == nil && (r.off < end || !r.allowEmpty) {
		rec.Data, err = r.data(layoutOf(rec.Type), end)
		if err == nil {
			err = r.check(&rec)
		}
	}
	r.off = end
	r.expanded += len(rec.Data)
	return rec, true, err
}

// data reads up to end and expands the names on the way.
func (r *reader) data(l layout, end int) (string, error) {
	raw := string(r.msg[r.off:end])
	if l.names == 0 {
		return raw, nil
	}
	start, ok := l.start(raw)
	if !ok {
		return "", errData
	}
	var buf [MaxName]byte
	data := append(buf[:0], raw[:start]...)
	r.off += start
	for range l.names {
		n, _, err := r.name()
		if err != nil || r.off > end {
			return "", errData
		}
		data = n.Append(data)
	}
	tail := r.msg[r.off:end]
	if r.lenient && l.tail != anyTail && len(tail) > l.tail {
		tail = tail[:l.tail] // padding that a sloppy length took in
	}
	if l.tail != anyTail && len(tail) != l.tail {
		return "", errData
	}
	return string(append(data, tail...)), nil
}

// check refuses data that would make a client reject our whole reply.
func (r *reader) check(rec *Record) error {
	ok := true
	switch {
	case rec.Type.IsAddress() && rec.Class == ClassIN:
		_, ok = rec.Addr()
	case !r.multicast:
	case rec.Type == TypeTXT && rec.Data == "":
		rec.Data = "\x00" // RFC 6763 section 6.1
	case rec.Type == TypeTXT || rec.Type == TypeHINFO:
		_, ok = rec.Strings()
	case rec.Type == TypeNSEC:
		_, ok = rec.NSECTypes()
	}
	if !ok {
		return errData
	}
	return nil
}

func (r *reader) name() (n Name, skipped bool, err error) {
	start := r.off
	if err := r.skipName(); err != nil {
		return n, false, err
	}
	var buf [MaxName]byte
	labels := buf[:0]
	for off, pointers := start, 0; off < len(r.msg) && pointers <= maxPointers; {
		switch size := int(r.msg[off]); {
		case off == HeaderLen && len(labels) == 0 && !r.first.IsRoot():
			return r.first, true, nil
		case size == 0:
			n = Name{string(labels)}
			if start == HeaderLen {
				r.first = n
			}
			return n, true, nil
		case size >= pointerBits && off+1 < len(r.msg):
			off = int(be.Uint16(r.msg[off:]) &^ (pointerBits << 8))
			pointers++
			if off < HeaderLen {
				return n, true, errName
			}
		case size > MaxLabel || off+1+size > len(r.msg) || len(labels)+1+size >= MaxName:
			return n, true, errName
		default:
			labels = append(labels, r.msg[off:off+1+size]...)
			off += 1 + size
		}
	}
	return n, true, errName
}

// skipName moves past a name without following its pointer.
func (r *reader) skipName() error {
	for r.off < len(r.msg) {
		switch size := int(r.msg[r.off]); {
		case size == 0:
			r.off++
			return nil
		case size >= pointerBits && r.off+1 < len(r.msg):
			r.off += 2
			return nil
		case size > MaxLabel:
			return errName
		default:
			r.off += 1 + size
		}
	}
	return errShort
}
