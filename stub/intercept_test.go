package stub

import (
	"net/netip"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

func TestInterceptedDatagramIsAnsweredLaterByItsReturnPath(t *testing.T) {
	lab.Require(t)
	t.Parallel()
	paths, port := make(chan ReturnPath, 1), freeAddr()
	s := New(newResolver(), Options{Intercept: func(msg []byte, from ReturnPath) bool {
		if !isQuery(msg) {
			paths <- from
		}
		return !isQuery(msg)
	}})
	start(t, s, onPort("0.0.0.0", port), onPort("::", port))
	for _, ip := range []string{"127.0.0.9", "::1"} {
		c := dial(t, "udp", onPort(ip, port))
		response := question("taken.test.", func(m *dns.Msg) { m.Response = true })
		c.send(response)
		c.resolve("ordinary.test.")
		path := <-paths
		if want := netip.MustParseAddrPort(c.LocalAddr().String()); path.AddrPort() != want {
			t.Errorf("it came from %s, want %s", path.AddrPort(), want)
		}
		path.Send(lab.Pack(response))
		if got := c.receive(); got.Id != response.Id {
			t.Errorf("got %v", got)
		}
	}
}
