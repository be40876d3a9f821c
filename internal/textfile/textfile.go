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

// Read returns the decoded text of a file of at most limit bytes. Errors name
// the file, and match fs.ErrNotExist when it is absent.
func Read(path string, limit int64) (string, error) {
	// O_NONBLOCK, so that a FIFO in the file's place cannot hang the caller.
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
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

func read(f *os.File, limit int64) (string, error) {
	info, err := f.Stat()
	if err != nil {
		return "", err
	}
	// A link to /dev/null, a character device, is the usual way to mask a file.
	if !info.Mode().IsRegular() && info.Mode()&fs.ModeCharDevice == 0 {
		return "", errors.New("not a regular file")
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
// CR into LF. Other bytes pass as they are, valid UTF-8 or not.
func Decode(data []byte) (string, error) {
	if bytes.HasPrefix(data, []byte("\xff\xfe\x00\x00")) || bytes.HasPrefix(data, []byte("\x00\x00\xfe\xff")) {
		return "", errors.New("the file is UTF-32; save it as UTF-8")
	}
	text := string(data)
	if order := utf16Order(data); order != nil {
		if len(data)%2 != 0 {
			return "", errors.New("the file starts as UTF-16 but has an odd number of bytes; save it as UTF-8")
		}
		units := make([]uint16, len(data)/2)
		for i := range units {
			units[i] = order.Uint16(data[2*i:])
		}
		text = string(utf16.Decode(units))
	}
	// Files joined with cat carry a mark at the start of any line.
	text = strings.ReplaceAll(strings.TrimLeft(text, "\ufeff"), "\n\ufeff", "\n")
	text = strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\r", "\n")
	// DOS editors end with ^Z, and a crash can leave a tail of zeros.
	text = strings.TrimRight(text, "\x00\x1a")
	if i := strings.IndexByte(text, 0); i >= 0 {
		return "", fmt.Errorf("line %d has a NUL byte; save the file as UTF-8 text", 1+strings.Count(text[:i], "\n"))
	}
	return text, nil
}

// utf16Order recognises UTF-16 by its mark, or by the zero half of a first
// ASCII character.
func utf16Order(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
		return nil
	case data[0] == 0xff && data[1] == 0xfe, data[0] != 0 && data[1] == 0:
		return binary.LittleEndian
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0 && data[1] != 0:
		return binary.BigEndian
	}
	return nil
}
