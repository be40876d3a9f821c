package ipv4ll

import (
	"testing"

	"dotlocal/tests/lab"
)

func TestALinkLocalHostAnswersARoutableNeighboursOneShotQuery(t *testing.T) {
	t.Parallel()
	cable := newCable(t)
	laptop, printer := lab.NewHost(t, "laptop", cable), newNeighbour(t, "printer", cable, "169.254.0.9")
	laptop.NICs[0].AddAddr(lease)
	laptop.MustRun("ip", "route", "add", "169.254.0.0/16", "dev", "eth0")
	printer.MustRun("ip", "route", "add", "default", "via", "169.254.0.1") // which the reply must not take
	printer.StartDaemon(publishing)
	await(t, laptop, "dig +short +tries=1 +time=1 -p 5353 @169.254.0.9 printer.local", "169.254.0.9")
}
