package discovery

import (
	"testing"

	"dotlocal/internal/dns/wire"
)

func TestPartsLeavesOutWhatWasWaived(t *testing.T) {
	srv, address := Item{Record: wire.Record{Type: wire.TypeSRV}}, Item{Record: wire.Record{Type: wire.TypeA}}
	if got := (Result{Main: srv, Address: address}).Parts(); len(got) != 2 || got[0] != srv || got[1] != address {
		t.Errorf("got %v", got)
	}
}
