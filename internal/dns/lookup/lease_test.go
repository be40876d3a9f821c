package lookup

import (
	"testing"
	"time"
)

func TestALeaseEndsAtItsTimeOrWhenRevoked(t *testing.T) {
	now := time.Unix(1000, 0)
	var data, policy Generation
	for name, revoked := range map[string]*Generation{"data": &data, "policy": &policy} {
		l := Lease{Until: now.Add(time.Minute), AgesFrom: now, Data: data.Stamp(), Policy: policy.Stamp()}
		if !l.Valid(now) || l.Valid(l.Until) {
			t.Error("a lease must hold until just before its time")
		}
		if age := l.Age(now.Add(2999 * time.Millisecond)); age != 2 {
			t.Errorf("age %d, want whole seconds", age)
		}
		revoked.Advance()
		if l.Valid(now) {
			t.Errorf("valid after the %s changed", name)
		}
	}
	if new(Lease).Valid(now) {
		t.Error("the zero lease is valid")
	}
}
