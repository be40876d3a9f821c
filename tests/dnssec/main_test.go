// Package dnssec tests validation from end to end, on zones signed by ldns and BIND.
package dnssec

import (
	"testing"

	"dotlocal/tests/dnssec/zones"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.Main(m, lab.Peers, lab.BusPackages, zones.Packages) }
