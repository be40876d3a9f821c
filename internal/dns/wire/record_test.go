package wire

import (
	"testing"
	"time"
)

func TestSignaturePeriodIsTheNearestToNow(t *testing.T) {
	const wrap = 1 << 32
	r := Record{Type: TypeRRSIG, Data: "\x00\x01\x0d\x02\x00\x00\x00\x3c" + "\x00\x00\x00\x10" + "\xff\xff\xff\xf0"}
	begins, ends, ok := r.SignaturePeriod(time.Unix(wrap-1000, 0))
	if !ok || begins.Unix() != wrap-16 || ends.Unix() != wrap+16 {
		t.Errorf("got %v to %v, %v", begins, ends, ok)
	}
	r.Data = r.Data[:15]
	if _, _, ok := r.SignaturePeriod(begins); ok {
		t.Error("a short record has a period")
	}
}
