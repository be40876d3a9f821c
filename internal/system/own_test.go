package system

import (
	"fmt"
	"testing"

	"dotlocal/internal/wire"
)

func TestOwnNamesYieldToTheResponders(t *testing.T) {
	s := newState(t, "")
	if got := fmt.Sprint(s.ownNames(), s.ownAddrs()); got != "[box. box.example.com. box.local.] [{192.0.2.1 0} {203.0.113.1 0} {169.254.0.1 0}]" {
		t.Error(got)
	}
	s.Hostname, s.LinkName = "box.local", wire.MustName("box-2.local")
	if got := fmt.Sprint(s.ownNames()); got != "[box. box-2.local.]" {
		t.Error(got)
	}
}
