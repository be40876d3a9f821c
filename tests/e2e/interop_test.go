package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

var printing = lab.Service{Instance: "Office", Type: "_ipp._tcp", Port: 631, TXT: []string{"rp=queue"}}

// Each responder publishes its host's name and the printing service.
var responders = map[string]func(*lab.Host){
	"avahi":    func(h *lab.Host) { h.StartAvahi(lab.Avahi{Services: []lab.Service{printing}}) },
	"zeroconf": func(h *lab.Host) { h.StartZeroconf(printing) },
	"resolved": func(h *lab.Host) {
		h.WriteFile("/etc/systemd/dnssd/office.dnssd", "[Service]\nName=Office\nType=_ipp._tcp\nPort=631\nTxtText=rp=queue\n")
		h.StartResolved(lab.Resolved{MulticastDNS: "yes"})
	},
}

func TestInteroperatesWithRealResponders(t *testing.T) {
	t.Parallel()
	for responder, start := range responders {
		for kind, subnets := range map[string]lab.Subnets{"IPv4": lab.IPv4Only, "IPv6": lab.IPv6Only, "dual-stack": lab.DualStack} {
			t.Run(responder+"/"+kind, func(t *testing.T) {
				h := newHomeOn(t, subnets)
				printer := lab.NewHost(t, "printer", h.lan)
				start(printer)
				h.recorder.AwaitPause(printer) // So that answers come from our queries.
				h.start("").useModules(recommended)

				var v4, v6 []string
				if subnets.V4.IsValid() {
					v4 = []string{printer.V4().String()}
				}
				if subnets.V6.IsValid() {
					v6 = []string{printer.V6().String()}
				}
				// A family whose reply comes long after the other's counts as absent.
				h.wantOnce("the addresses of each family", func() bool {
					return hasData(h.laptop.Ask("printer.local", dns.TypeA), v4...) && hasData(h.laptop.Ask("printer.local", dns.TypeAAAA), v6...)
				})
				h.want("printer.local", dns.TypeA, v4...)
				h.want("printer.local", dns.TypeAAAA, v6...)
				found := h.getaddrinfo(anyFamily, "printer.local")
				if scoped := fmt.Sprint(printer.NICs[0].LinkLocal, "%", h.laptop.NICs[0].Index); !found.is(append(addressesOf(printer), scoped)...) {
					found.want(addressesOf(printer)...) // Only some publish their link-local address.
				}
				h.want("_ipp._tcp.local", dns.TypePTR, "Office._ipp._tcp.local.")
				h.want("Office._ipp._tcp.local", dns.TypeSRV, "0 0 631 printer.local.")
				h.want("Office._ipp._tcp.local", dns.TypeTXT, `"rp=queue"`)
			})
		}
	}
}

func TestSharesThePortWithoutTakingUnicast(t *testing.T) {
	for stack, startOther := range map[string]func(*lab.Host){
		"avahi":    func(h *lab.Host) { h.StartAvahi(lab.Avahi{}) },
		"scripted": func(h *lab.Host) { h.StartPeer("laptop.local. A 192.0.2.1", "laptop.local. AAAA 2001:db8:1::1") },
	} {
		for _, order := range []string{"before", "after"} {
			t.Run(stack+" "+order, func(t *testing.T) {
				h := newHome(t, "nas.local. A 192.0.2.5")
				if order == "before" {
					startOther(h.laptop)
				}
				h.start("")
				if order == "after" {
					startOther(h.laptop)
				}
				h.want("nas.local", dns.TypeA, "192.0.2.5")
				if link := h.laptop.Status().MDNS.Links[0]; link.IPv4 != "multicast" || link.IPv6 != "multicast" {
					t.Errorf("status = %+v, want the port shared", link)
				}
				// Each try has a new source port, so no hash can hide a theft.
				for range 5 {
					for kind, addr := range map[uint16]netip.Addr{dns.TypeA: h.laptop.V4(), dns.TypeAAAA: h.laptop.V6()} {
						reply := exchange(t, h.router, "udp", addrPort(addr, lab.MDNSPort), lab.Question("laptop.local", kind))
						wantData(t, reply, addr.String())
					}
				}
				for _, p := range h.sent().Asking("nas.local") {
					if p.From.Port() != lab.MDNSPort || p.HopLimit != 255 || slices.ContainsFunc(p.Msg.Question, asksForUnicast) {
						t.Errorf("want port 5353, IP TTL 255 and no QU bit; TTL is %d in %v", p.HopLimit, p)
					}
				}
			})
		}
	}
}

func asksForUnicast(q dns.Question) bool { return q.Qclass&lab.TopBit != 0 }

func TestFallsBackToOneShotQueriesWhenThePortIsHeld(t *testing.T) {
	for kind, subnets := range map[string]lab.Subnets{"IPv4": lab.IPv4Only, "IPv6": lab.IPv6Only} {
		t.Run(kind, func(t *testing.T) {
			h := newHomeOn(t, subnets)
			printer := lab.NewHost(t, "printer", h.lan)
			printer.StartAvahi(lab.Avahi{})
			h.laptop.ListenUDP("udp4", ":5353")
			h.laptop.ListenUDP("udp6", ":5353")
			h.start("")
			h.getaddrinfo(anyFamily, "printer.local").want(addressesOf(printer)...)
			if sent := h.sent(); len(sent) == 0 || sent[0].From.Port() == lab.MDNSPort {
				t.Errorf("sent %v, want queries from another port", sent)
			}
			if link := h.laptop.Status().MDNS.Links[0]; link.IPv4 != "one-shot" && link.IPv6 != "one-shot" {
				t.Errorf("status = %+v, want one-shot mode", link)
			}
		})
	}
}
