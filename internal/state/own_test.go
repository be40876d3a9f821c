package state

import (
	"fmt"
	"testing"

	"dotlocal/internal/dns/wire"
)

func TestOwnNamesYieldToTheResponders(t *testing.T) {
	s := newState(t, "")
	p := s.Plan()
	if got := fmt.Sprint(p.Policy.HostNames, p.Policy.OwnNames, p.OwnAddrs); got != "[box. box.example.com.] [box.local.] [{192.0.2.1 0} {203.0.113.1 0} {169.254.0.1 0}]" {
		t.Error(got)
	}
	s.Hostname, s.LinkName = "box.local", wire.MustName("box-2.local")
	p = s.Plan()
	if got := fmt.Sprint(p.Policy.HostNames, p.Policy.OwnNames); got != "[box.] [box-2.local.]" {
		t.Error(got)
	}
}
