package wire

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func TestFramesSurviveAnySplit(t *testing.T) {
	messages := []string{"first", "", strings.Repeat("x", MaxMessage), "last"}
	var stream, inPlace []byte
	for _, m := range messages {
		stream = AppendFrame(stream, []byte(m))
		inPlace = AppendFrameFunc(inPlace, func(b []byte) []byte { return append(b, m...) })
	}
	if !bytes.HasPrefix(stream, []byte("\x00\x05first\x00\x00\xff\xffx")) || !bytes.Equal(stream, inPlace) {
		t.Fatalf("frames start %q and %q", stream[:12], inPlace[:12])
	}
	r := iotest.OneByteReader(bytes.NewReader(stream))
	var buf []byte
	for _, want := range messages {
		got, err := ReadFrame(r, buf, 0, MaxMessage)
		if err != nil || string(got) != want {
			t.Fatalf("got %.10q, %v; want %.10q", got, err, want)
		}
		buf = got
	}
}

func TestReadFrameRefusesBadSizesBeforeTheBody(t *testing.T) {
	for stream, want := range map[string]error{
		"": io.EOF, "\x00": io.ErrUnexpectedEOF, "\x00\x03ab": io.ErrUnexpectedEOF,
		"\x00\x01": ErrFrameSize, "\x00\x05": ErrFrameSize, "\x00\x02ab": nil, "\x00\x04abcd": nil,
	} {
		if _, err := ReadFrame(strings.NewReader(stream), nil, 2, 4); !errors.Is(err, want) {
			t.Errorf("%q: %v, want %v", stream, err, want)
		}
	}
}

func TestNextFrameKeepsInStepPastAnOversizeMessage(t *testing.T) {
	stream := AppendFrame(AppendFrame(nil, []byte("twelve bytes"+strings.Repeat("x", 30))), []byte("next"))
	r := bufio.NewReaderSize(bytes.NewReader(append(stream, 0, 9, 'x')), 32)
	for _, want := range []struct {
		msg  string
		more bool
	}{{"twelve bytes", true}, {"next", false}} {
		if got, err := NextFrame(r); err != nil || string(got) != want.msg || HasFrame(r) != want.more {
			t.Errorf("got %q, %v, more: %t; want %v", got, err, HasFrame(r), want)
		}
	}
}
