package dso

import (
	"bytes"
	"encoding/hex"
	"strings"
	"testing"
	"time"
)

func unhex(s string) []byte {
	b, _ := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	return b
}

const keepaliveRequest = "0102 3000 0000 0000 0000 0000 0001 0008 00003a98 0036ee80"

func TestKeepaliveOnTheWire(t *testing.T) {
	t.Parallel()
	timeouts := Timeouts{15 * time.Second, time.Hour}
	if got := (Message{ID: 0x102, TLVs: []TLV{timeouts.TLV()}}).Pack(); !bytes.Equal(got, unhex(keepaliveRequest)) {
		t.Errorf("packed as %x", got)
	}
	// The Z bits are ignored (RFC 8490 section 5.4.1).
	m, err := Parse(unhex(strings.Replace(keepaliveRequest, "3000", "37f0", 1)))
	if err != nil {
		t.Fatal(err)
	}
	if got, err := m.TLVs[0].Timeouts(); got != timeouts || err != nil || m.ID != 0x102 || m.Response {
		t.Errorf("read as %+v: %v, %v", m, got, err)
	}
}

func TestMalformedMessagesAreRefused(t *testing.T) {
	t.Parallel()
	for why, msg := range map[string]string{
		"short header":    "0102 3000 0000",
		"another opcode":  "0102 0000 0000 0000 0000 0000 0003 0000",
		"a section count": "0102 3000 0000 0000 0000 0001 0003 0000",
		"no primary TLV":  "0102 3000 0000 0000 0000 0000",
		"half a TLV head": keepaliveRequest + "0003",
		"short data":      keepaliveRequest + "0003 0002 00",
		"too many TLVs":   keepaliveRequest + strings.Repeat("0003 0000", maxTLVs),
	} {
		if _, err := Parse(unhex(msg)); err == nil {
			t.Errorf("%s: no error", why)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(unhex(keepaliveRequest + "0003 0002 0000"))
	f.Add(unhex("0000 3002 0000 0000 0000 0000 0002 0004 ffffffff"))
	f.Fuzz(func(t *testing.T, msg []byte) {
		m, err := Parse(msg)
		if err != nil {
			return
		}
		for _, tlv := range m.TLVs {
			if v, err := tlv.Timeouts(); err == nil && !bytes.Equal(v.TLV().Data, tlv.Data) {
				t.Errorf("timeouts %x came back as %x", tlv.Data, v.TLV().Data)
			}
			if v, err := tlv.Delay(); err == nil && !bytes.Equal(NewRetryDelay(v).Data, tlv.Data) {
				t.Errorf("delay %x came back as %s", tlv.Data, v)
			}
		}
		if again := m.Pack(); !bytes.Equal(again[4:], msg[4:]) {
			t.Errorf("%x came back as %x", msg, again)
		}
	})
}
