package e2e

import (
	"cmp"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// A capture is a packet from a real device, with its address records as an
// independent parser read them.
type capture struct {
	Response  bool
	HopLimit  int `json:"ip_ttl"`
	Hex       string
	Addresses []struct {
		Name    string
		TTL     int
		Address netip.Addr
	}

	line int
	wire []byte
}

// readCaptures reads a corpus that is kept beside the source tree, not in it.
func readCaptures(t *testing.T) []capture {
	t.Helper()
	text, err := os.ReadFile(lab.Root(t) + "/../shared/captures.jsonl")
	if errors.Is(err, fs.ErrNotExist) {
		t.Skip("no packets to replay:", err)
	}
	if err != nil {
		t.Fatal(err)
	}
	var captures []capture
	for line := range strings.Lines(string(text)) {
		c := capture{line: len(captures) + 1}
		if err = json.Unmarshal([]byte(line), &c); err == nil {
			c.wire, err = hex.DecodeString(c.Hex)
		}
		if err != nil {
			t.Fatalf("line %d: %v", c.line, err)
		}
		captures = append(captures, c)
	}
	return captures
}

func (c capture) replay(h *home) {
	h.peer.SetHopLimit(cmp.Or(c.HopLimit, 255))
	h.peer.Send(lab.Group4, c.wire)
}

// live returns the addresses of each .local name that a receiver should cache.
func (c capture) live() map[string][]netip.Addr {
	hosts := make(map[string][]netip.Addr)
	for _, a := range c.Addresses {
		if c.Response && a.TTL > 0 && dns.IsSubDomain("local.", a.Name) && !slices.Contains(hosts[a.Name], a.Address) {
			hosts[a.Name] = append(hosts[a.Name], a.Address)
		}
	}
	return hosts
}

func TestLiveAddressesInCapturedPacketsResolve(t *testing.T) {
	t.Parallel()
	for _, c := range readCaptures(t) {
		if len(c.live()) == 0 {
			continue
		}
		// Packets contradict each other, so each gets a daemon of its own.
		t.Run(fmt.Sprint("line ", c.line), func(t *testing.T) {
			h := newHome(t).start("")
			h.useModules("files mdns_minimal")
			h.peer.Handle(func(lab.Query) { c.replay(h) })
			c.replay(h) // Sent unasked too, in case a busy machine holds the peer up.
			for name, addrs := range c.live() {
				var v4, v6, scoped []string
				for _, addr := range addrs {
					switch {
					case addr.Is4():
						v4 = append(v4, addr.String())
					case addr.IsLinkLocalUnicast():
						scoped = append(scoped, fmt.Sprint(addr, "%", h.laptop.NICs[0].Index))
					default:
						v6 = append(v6, addr.String())
					}
				}
				h.want(name, dns.TypeA, v4...)
				h.want(name, dns.TypeAAAA, v6...)
				if slices.ContainsFunc(addrs, h.lan.V4.Contains) || slices.ContainsFunc(addrs, h.lan.V6.Contains) {
					scoped = nil
				}
				h.getaddrinfo(anyFamily, name).want(slices.Concat(v4, v6, scoped)...)
			}
		})
	}
}

func TestCapturedQueriesAndGoodbyesParseAndTeachNoAddress(t *testing.T) {
	captures := readCaptures(t)
	h := newHome(t).start("[mdns]\ntimeout = \"500ms\"\n")
	names := make(map[string]bool)
	for _, c := range captures {
		if len(c.live()) == 0 {
			c.replay(h)
			for _, a := range c.Addresses {
				names[a.Name] = true
			}
		}
	}
	h.settle()
	var lookups sync.WaitGroup
	for name := range names {
		lookups.Go(func() {
			if reply, err := h.laptop.Exchange("udp", lab.StubAddress, lab.Question(name, dns.TypeA)); err != nil || reply.Rcode != dns.RcodeNameError {
				t.Errorf("want NXDOMAIN, got %v, %v", reply, err)
			}
		})
	}
	lookups.Wait()
	if dropped := h.laptop.Status().MDNS.Drops["malformed"]; dropped != 0 {
		t.Errorf("%d packets were dropped as malformed", dropped)
	}
}
