// Package ipv4ll tests "dotlocal ipv4ll" on real links, beside the programs that do
// the same. A claim takes up to 7 s of waiting, so all tests are parallel.
package ipv4ll

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) {
	lab.Main(m, lab.Peers, lab.BusPackages, lab.Packages{"avahi-autoipd", "dhcpcd-base"}, lab.Packages{"network-manager", "polkitd", "vpnc-scripts"})
}

const (
	stateFile  = "/var/lib/dotlocal-ipv4ll/eth0.json"
	publishing = "[responder]\nenabled = true\n"
)

var lease = netip.MustParsePrefix("192.0.2.77/24")

func newCable(t *testing.T) *lab.Link { return lab.NewLink(t, lab.Subnets{}) }

// start runs the command on eth0 with the capabilities of its unit alone.
func start(t *testing.T, h *lab.Host, flags ...string) *lab.Process {
	t.Helper()
	return h.Start(slices.Concat([]string{"setpriv", "--bounding-set=-all,+net_raw,+net_admin", lab.Binary(t), "ipv4ll", "eth0"}, flags)...)
}

func remember(h *lab.Host, addr string) {
	h.WriteFile(stateFile, fmt.Sprintf(`{"version":1,"address":%q}`, addr))
}

// linkLocals returns a host's addresses in 169.254/16.
func linkLocals(t *testing.T, h *lab.Host) (found []string) {
	t.Helper()
	var addrs []net.Addr
	if err := h.Do(func() (err error) { addrs, err = net.InterfaceAddrs(); return err }); err != nil {
		t.Fatal(err)
	}
	for _, a := range addrs {
		if addr, ok := strings.CutSuffix(a.String(), "/16"); ok && strings.HasPrefix(addr, "169.254.") {
			found = append(found, addr)
		}
	}
	return found
}

// awaitAddr waits until a host has one such address, other than those of not.
func awaitAddr(t *testing.T, h *lab.Host, not ...string) string {
	t.Helper()
	var addrs []string
	lab.Eventually(t, h.Name+"'s address", func() bool {
		addrs = linkLocals(t, h)
		return len(addrs) == 1 && !slices.Contains(not, addrs[0])
	})
	return addrs[0]
}

func awaitNoAddr(t *testing.T, h *lab.Host) {
	t.Helper()
	lab.Eventually(t, h.Name+"'s address to go", func() bool { return len(linkLocals(t, h)) == 0 })
}

func await(t *testing.T, h *lab.Host, command, want string) {
	t.Helper()
	var got lab.Result
	if !lab.Within(lab.Patience, func() bool {
		got = h.Run(strings.Fields(command)...)
		return strings.Contains(got.Stdout, want)
	}) {
		t.Fatalf("want %q: %v", want, got)
	}
}

func ping(t *testing.T, h *lab.Host, target string) {
	t.Helper()
	await(t, h, "ping -4 -n -c1 -W1 "+target, " 1 received")
}

// network describes all that the command may change.
func network(h *lab.Host) string {
	return h.MustRun("sh", "-ec", "ip -4 -br address; ip -4 route show table all; ip -4 rule; nft list ruleset")
}

func wantNetwork(t *testing.T, h *lab.Host, want string) {
	t.Helper()
	if got := network(h); got != want {
		t.Errorf("left\n%swhere there was\n%s", got, want)
	}
}

func stop(t *testing.T, p *lab.Process) {
	t.Helper()
	if result := p.Stop(); result.Code != 0 || strings.Contains(result.Stderr, "cannot") {
		t.Error(result)
	}
}

// A witness reads and writes ARP on a host's eth0, with none of the product's code.
type witness struct {
	t    *testing.T
	conn *packet.Conn

	mu   sync.Mutex
	seen []string
}

func newWitness(t *testing.T, h *lab.Host) *witness {
	t.Helper()
	w := &witness{t: t}
	if err := h.Do(func() (err error) {
		w.conn, err = packet.Listen(&net.Interface{Index: h.NICs[0].Index}, packet.Raw, unix.ETH_P_ARP, nil)
		return err
	}); err != nil {
		t.Fatal(err)
	}
	var reader sync.WaitGroup
	t.Cleanup(func() { _ = w.conn.Close(); reader.Wait() })
	reader.Go(func() {
		for frame := make([]byte, 64); ; {
			if _, _, err := w.conn.ReadFrom(frame); err != nil {
				return
			}
			to, kind := "unicast", "request"
			if frame[0] == 0xff {
				to = "broadcast"
			}
			if binary.BigEndian.Uint16(frame[20:]) == 2 {
				kind = "reply"
			}
			w.mu.Lock()
			w.seen = append(w.seen, fmt.Sprint(to, " ", kind, " ", net.IP(frame[28:32]), " ", net.IP(frame[38:42])))
			w.mu.Unlock()
		}
	})
	return w
}

// count returns how many packets begin as in "broadcast request SENDER TARGET".
func (w *witness) count(words ...string) (n int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, p := range w.seen {
		if strings.HasPrefix(p+" ", strings.Join(words, " ")+" ") {
			n++
		}
	}
	return n
}

func (w *witness) await(n int, words ...string) {
	w.t.Helper()
	lab.Eventually(w.t, fmt.Sprint(n, words), func() bool { return w.count(words...) >= n })
}

// announce claims addr for a machine that does not exist.
func (w *witness) announce(addr string) {
	w.t.Helper()
	ip := hex.EncodeToString(netip.MustParseAddr(addr).AsSlice())
	frame, _ := hex.DecodeString("ffffffffffff02ff000000010806" + "0001080006040001" + "02ff00000001" + ip + "000000000000" + ip)
	if _, err := w.conn.WriteTo(frame, &packet.Addr{HardwareAddr: frame[:6]}); err != nil {
		w.t.Fatal(err)
	}
}
