package wire

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
)

// PrefixLen is the size of the length that goes before each message on a stream
// (RFC 1035 section 4.2.2). The two together are a frame.
const PrefixLen = 2

// ErrFrameSize is ReadFrame's error for a length out of bounds. The message has not
// been read, so the stream is of no further use.
var ErrFrameSize = errors.New("message size out of bounds")

// AppendFrame appends msg, of at most MaxMessage bytes, after its length.
func AppendFrame(buf, msg []byte) []byte {
	return append(be.AppendUint16(slices.Grow(buf, PrefixLen+len(msg)), uint16(len(msg))), msg...)
}

// AppendFrameFunc is AppendFrame for a message that pack appends in place.
func AppendFrameFunc(buf []byte, pack func([]byte) []byte) []byte {
	start := len(buf)
	buf = pack(be.AppendUint16(buf, 0))
	be.PutUint16(buf[start:], uint16(len(buf)-start-PrefixLen))
	return buf
}

// ReadFrame reads the next message, of minSize to maxSize bytes, and nothing past
// it. It overwrites buf, which may be nil, and returns that if it has the room.
func ReadFrame(r io.Reader, buf []byte, minSize, maxSize int) ([]byte, error) {
	buf = slices.Grow(buf[:0], PrefixLen)[:PrefixLen]
	if _, err := io.ReadFull(r, buf); err != nil {
		return nil, err
	}
	size := int(be.Uint16(buf))
	if size < minSize || size > maxSize {
		return nil, fmt.Errorf("%w: it has %d bytes", ErrFrameSize, size)
	}
	buf = slices.Grow(buf[:0], size)[:size]
	if _, err := io.ReadFull(r, buf); err != nil {
		return nil, err
	}
	return buf, nil
}

// NextFrame is ReadFrame without the copy: the message is valid until r is read
// again. Of one that does not fit r's buffer it returns the header, and skips the rest.
func NextFrame(r *bufio.Reader) ([]byte, error) {
	prefix, err := r.Peek(PrefixLen)
	if err != nil {
		return nil, err
	}
	size := PrefixLen + int(be.Uint16(prefix))
	frame, err := r.Peek(min(size, r.Size()))
	if err != nil {
		return nil, err
	}
	msg := frame[PrefixLen:]
	if size > len(frame) {
		msg = slices.Clone(msg[:HeaderLen]) // bufio's least buffer holds that much
	}
	_, err = r.Discard(size)
	return msg, err
}

// HasFrame reports whether NextFrame would return without waiting.
func HasFrame(r *bufio.Reader) bool {
	buffered, _ := r.Peek(r.Buffered())
	return len(buffered) >= PrefixLen && len(buffered) >= PrefixLen+int(be.Uint16(buffered))
}
