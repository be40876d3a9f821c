// Package textfile reads files as people save them.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"unicode/utf16"
)

// maxProblems keeps a file of another kind from filling the log.
const maxProblems = 10

// ErrNUL describes a line that CutNUL has cut.
var ErrNUL = errors.New("a NUL byte hides the rest of the line")

var errNotRegular = errors.New("not a regular file")

// Read returns the decoded text of a file of at most limit bytes. Errors name
// the file, and match fs.ErrNotExist when it is absent.
func Read(path string, limit int64) (string, error) {
	// Merely opening a device can act on it.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		// A link to /dev/null is the usual way to mask a file.
		if null, err := os.Stat(os.DevNull); err == nil && isSameDevice(info, null) {
			return "", nil
		}
		return "", &fs.PathError{Op: "read", Path: path, Err: errNotRegular}
	}
	// O_NONBLOCK, so that a FIFO put in the file's place cannot hang the caller.
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if err != nil {
		return "", err
	}
	defer f.Close()
	text, err := read(f, limit)
	if err != nil {
		return "", &fs.PathError{Op: "read", Path: path, Err: err}
	}
	return text, nil
}

func isSameDevice(a, b fs.FileInfo) bool {
	return a.Mode().Type() == b.Mode().Type() && a.Sys().(*syscall.Stat_t).Rdev == b.Sys().(*syscall.Stat_t).Rdev
}

func read(f *os.File, limit int64) (string, error) {
	info, err := f.Stat()
	if err != nil {
		return "", err
	}
	if !info.Mode().IsRegular() {
		return "", errNotRegular
	}
	var buf bytes.Buffer
	if info.Size() <= limit {
		buf.Grow(int(info.Size()) + bytes.MinRead)
		if _, err := buf.ReadFrom(io.LimitReader(f, limit+1)); err != nil {
			return "", err
		}
	}
	if max(info.Size(), int64(buf.Len())) > limit {
		return "", fmt.Errorf("larger than the limit of %d bytes", limit)
	}
	return Decode(buf.Bytes())
}

// Decode drops a byte-order mark, converts UTF-16 to UTF-8, and turns CRLF and
// CR into LF. Other bytes pass as they are, NUL and invalid UTF-8 included, so
// that they spoil no more than their line.
func Decode(data []byte) (string, error) {
	if bytes.HasPrefix(data, []byte("\xff\xfe\x00\x00")) || bytes.HasPrefix(data, []byte("\x00\x00\xfe\xff")) {
		return "", errors.New("the file is UTF-32; save it as UTF-8")
	}
	text := string(data)
	if order := utf16Order(data); order != nil {
		units := make([]uint16, len(data)/2)
		for i := range units {
			units[i] = order.Uint16(data[2*i:])
		}
		text = string(utf16.Decode(units))
		// An odd byte at the end is mostly a newline that some tool has added.
		if len(data)%2 != 0 {
			text += string(data[len(data)-1:])
		}
	}
	// Files joined with cat carry a mark at the start of any line.
	text = strings.ReplaceAll(strings.TrimLeft(text, "\ufeff"), "\n\ufeff", "\n")
	text = strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\r", "\n")
	// DOS editors end with ^Z, and a crash can leave a tail of zeros.
	return strings.TrimRight(text, "\x00\x1a"), nil
}

// IsUTF16 reports whether Decode takes data for UTF-16.
func IsUTF16(data []byte) bool { return utf16Order(data) != nil }

// utf16Order recognises UTF-16 by its mark, or by the zero halves of ASCII
// characters, of which one stray NUL is not enough.
func utf16Order(data []byte) binary.ByteOrder {
	const sample = 1024
	var little, big, other int
	for i := 0; i+1 < min(len(data), sample); i += 2 {
		switch first, second := data[i], data[i+1]; {
		case first != 0 && second == 0:
			little++
		case first == 0 && second != 0:
			big++
		case first != 0:
			other++
		}
	}
	switch {
	case bytes.HasPrefix(data, []byte("\xff\xfe")):
		return binary.LittleEndian
	case bytes.HasPrefix(data, []byte("\xfe\xff")):
		return binary.BigEndian
	case little > max(1, big, other/4):
		return binary.LittleEndian
	case big > max(1, little, other/4):
		return binary.BigEndian
	}
	return nil
}

// CutNUL ends a line at its first NUL byte, as a C program does. lost reports
// that this hid more than blanks.
func CutNUL(line string) (kept string, lost bool) {
	kept, rest, _ := strings.Cut(line, "\x00")
	return kept, strings.Trim(rest, "\x00 \t\n") != ""
}

// CutNULs applies CutNUL to each line of the file at path, whose comments start
// with #. The error names the lines that lost more than a comment.
func CutNULs(path, text string) (string, error) {
	if !strings.Contains(text, "\x00") {
		return text, nil
	}
	var kept strings.Builder
	var errs []error
	number := 0
	for line := range strings.SplitSeq(text, "\n") {
		number++
		line, _, _ = strings.Cut(line, "#")
		line, lost := CutNUL(line)
		if lost && len(errs) < maxProblems {
			errs = append(errs, fmt.Errorf("%s:%d: %w", path, number, ErrNUL))
		}
		kept.WriteString(line + "\n")
	}
	return kept.String(), errors.Join(errs...)
}
