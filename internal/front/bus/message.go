package bus

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/godbus/dbus/v5"
)

const (
	// maxMessage bounds a header, and a body. The largest real call, 256 search
	// domains, is a quarter of it; a bus passes 32 MB.
	maxMessage = 256 << 10
	// The fixed start of a message ends with the length of the header's fields.
	bodyLengthOffset   = 4
	serialOffset       = 8
	fieldsLengthOffset = 12
	fixedLength        = 16
)

// message is a received message. Its body is decoded only once it is known to be
// wanted, since a decoded one can take many times the memory.
type message struct {
	kind                dbus.Type
	flags               dbus.Flags
	serial, replySerial uint32
	path                dbus.ObjectPath

	sender, iface, member, errorName, signature string
	// frame is the whole message, or nil for one over maxMessage.
	frame     []byte
	bodyStart int
	order     binary.ByteOrder
}

// readMessage fails only if the stream does. A message whose header is too long or
// makes no sense comes back with no kind.
func readMessage(in *bufio.Reader) (*message, error) {
	fixed, err := in.Peek(fixedLength)
	if err != nil {
		return nil, err
	}
	var order binary.ByteOrder = binary.LittleEndian
	if fixed[0] == 'B' {
		order = binary.BigEndian
	}
	m := &message{kind: dbus.Type(fixed[1]), flags: dbus.Flags(fixed[2]), serial: order.Uint32(fixed[serialOffset:])}
	fieldsEnd := fixedLength + int64(order.Uint32(fixed[fieldsLengthOffset:]))
	bodyStart, bodyLength := (fieldsEnd+7)&^7, int64(order.Uint32(fixed[bodyLengthOffset:]))
	if fieldsEnd > maxMessage {
		_, err := io.CopyN(io.Discard, in, bodyStart+bodyLength)
		return &message{}, err
	}
	kept := bodyLength
	if bodyLength > maxMessage {
		kept = 0
	}
	frame := make([]byte, bodyStart+kept)
	if _, err := io.ReadFull(in, frame); err != nil {
		return nil, err
	}
	if !m.readFields(frame[:fieldsEnd], order) {
		m.kind = 0
	}
	if kept == bodyLength {
		m.frame, m.bodyStart, m.order = frame, int(bodyStart), order
		return m, nil
	}
	_, err = io.CopyN(io.Discard, in, bodyLength)
	return m, err
}

// readFields reads the array of codes and variants in a header. The specification's
// fields hold only strings and numbers, and a bus removes the others.
func (m *message) readFields(header []byte, order binary.ByteOrder) bool {
	for at := fixedLength; at < len(header); at = (at + 7) &^ 7 {
		field := header[at:]
		if len(field) < 6 || field[1] != 1 {
			return false
		}
		code, kind := dbus.HeaderField(field[0]), field[2]
		start, length := 5, uint32(field[4])
		if kind != 'g' {
			if len(field) < 8 || kind != 's' && kind != 'o' && kind != 'u' {
				return false
			}
			start, length = 8, order.Uint32(field[4:])
		}
		if kind == 'u' {
			if code == dbus.FieldReplySerial {
				m.replySerial = length
			}
			at += start
			continue
		}
		if int64(length) >= int64(len(field)-start) {
			return false
		}
		m.setField(code, field[start:start+int(length)])
		at += start + int(length) + 1
	}
	return true
}

func (m *message) setField(code dbus.HeaderField, text []byte) {
	switch code {
	case dbus.FieldPath:
		m.path = dbus.ObjectPath(text)
	case dbus.FieldInterface:
		m.iface = string(text)
	case dbus.FieldMember:
		m.member = string(text)
	case dbus.FieldErrorName:
		m.errorName = string(text)
	case dbus.FieldSender:
		m.sender = string(text)
	case dbus.FieldSignature:
		m.signature = string(text)
	default:
	}
}

var errTooLong = fmt.Errorf("the message is over %d kB", maxMessage>>10)

func (m *message) body() ([]any, error) {
	if m.frame == nil {
		return nil, errTooLong
	}
	if values, ok := readScalars(m.frame[m.bodyStart:], m.signature, m.order); ok {
		return values, nil
	}
	// godbus refuses flags that it does not know, which the specification says to ignore.
	m.frame[2] = 0
	decoded, err := dbus.DecodeMessage(bytes.NewReader(m.frame))
	if err != nil {
		return nil, err
	}
	for i, value := range decoded.Body {
		if text, ok := value.(string); ok {
			decoded.Body[i] = strings.Clone(text) // or it keeps godbus's 4 kB buffer alive
		}
	}
	return decoded.Body, nil
}

// readScalars reads a body of nothing but integers and strings, as every lookup has.
// godbus leaves 15 kB of garbage for each message, which in a flood slows all lookups.
func readScalars(body []byte, signature string, order binary.ByteOrder) (values []any, ok bool) {
	at := 0
	for _, kind := range []byte(signature) {
		size := [256]uint8{'q': 2, 'i': 4, 'u': 4, 's': 4, 't': 8}[kind]
		at = (at + int(size) - 1) &^ (int(size) - 1)
		if size == 0 || at+int(size) > len(body) {
			return nil, false
		}
		field := body[at:]
		at += int(size)
		switch kind {
		case 'q':
			values = append(values, order.Uint16(field))
		case 'i':
			values = append(values, int32(order.Uint32(field)))
		case 'u':
			values = append(values, order.Uint32(field))
		case 't':
			values = append(values, order.Uint64(field))
		case 's':
			length := int64(order.Uint32(field))
			if length >= int64(len(body)-at) {
				return nil, false
			}
			values = append(values, string(body[at:at+int(length)]))
			at += int(length) + 1
		}
	}
	return values, true
}

// result returns the values of a reply, or the error that it is.
func (m *message) result() ([]any, error) {
	body, err := m.body()
	if m.kind != dbus.TypeError {
		return body, err
	}
	failure := &Error{Name: m.errorName}
	if len(body) > 0 {
		failure.Message, _ = body[0].(string)
	}
	return nil, failure
}

func newMessage(kind dbus.Type, args []any) *dbus.Message {
	m := &dbus.Message{Type: kind, Headers: map[dbus.HeaderField]dbus.Variant{}, Body: args}
	if kind != dbus.TypeMethodCall {
		m.Flags = dbus.FlagNoReplyExpected
	}
	if len(args) > 0 {
		m.Headers[dbus.FieldSignature] = dbus.MakeVariant(dbus.SignatureOf(args...))
	}
	return m
}

// setMember takes a member's name with its interface.
func setMember(m *dbus.Message, path dbus.ObjectPath, name string) *dbus.Message {
	dot := strings.LastIndexByte(name, '.')
	m.Headers[dbus.FieldPath] = dbus.MakeVariant(path)
	m.Headers[dbus.FieldInterface] = dbus.MakeVariant(name[:max(dot, 0)])
	m.Headers[dbus.FieldMember] = dbus.MakeVariant(name[dot+1:])
	return m
}

func setDestination(m *dbus.Message, name string) *dbus.Message {
	m.Headers[dbus.FieldDestination] = dbus.MakeVariant(name)
	return m
}

func newCall(destination string, path dbus.ObjectPath, method string, args ...any) *dbus.Message {
	return setDestination(setMember(newMessage(dbus.TypeMethodCall, args), path, method), destination)
}

func newSignal(path dbus.ObjectPath, signal string, args []any) *dbus.Message {
	return setMember(newMessage(dbus.TypeSignal, args), path, signal)
}

func newReply(kind dbus.Type, to *message, args []any) *dbus.Message {
	m := setDestination(newMessage(kind, args), to.sender)
	m.Headers[dbus.FieldReplySerial] = dbus.MakeVariant(to.serial)
	return m
}

func newFailure(to *message, err error) *dbus.Message {
	failure := &Error{Name: Failed, Message: err.Error()}
	errors.As(err, &failure)
	m := newReply(dbus.TypeError, to, []any{Text(failure.Message)})
	m.Headers[dbus.FieldErrorName] = dbus.MakeVariant(failure.Name)
	return m
}

// encode leaves the serial to the outbox.
func encode(m *dbus.Message) ([]byte, error) {
	var frame bytes.Buffer
	err := m.EncodeTo(&frame, binary.LittleEndian)
	return frame.Bytes(), err
}

// Text returns s as D-Bus can carry it: UTF-8 without NUL. Other bytes become U+FFFD.
func Text(s string) string {
	return strings.ReplaceAll(strings.ToValidUTF8(s, "\uFFFD"), "\x00", "\uFFFD")
}
