package querier

import (
	"bufio"
	"encoding/hex"
	"encoding/json"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

func TestAcceptance(t *testing.T) {
	offLink, own := netip.MustParseAddrPort("203.0.113.5:5353"), lan.Addrs[0].Addr()
	for name, c := range map[string]struct {
		message  func(*dns.Msg)
		datagram func(*sim, *inet.Datagram)
		drop     Drop
	}{
		"echoed question, no AA, an ID": {message: func(m *dns.Msg) {
			m.Id, m.Authoritative, m.Question = 7, false, []dns.Question{{Name: "other.local.", Qtype: 1, Qclass: 1}}
		}},
		"bits that mean nothing": {message: func(m *dns.Msg) {
			m.Truncated, m.RecursionDesired, m.RecursionAvailable, m.Zero, m.AuthenticatedData, m.CheckingDisabled = true, true, true, true, true, true
		}},
		"OPT record":               {message: func(m *dns.Msg) { m.SetEdns0(0x8000+1440, false) }},
		"opcode":                   {message: func(m *dns.Msg) { m.Opcode = dns.OpcodeUpdate }, drop: DropOpcode},
		"rcode":                    {message: func(m *dns.Msg) { m.Rcode = dns.RcodeNameError }, drop: DropRcode},
		"reflected, with IP TTL 1": {datagram: func(_ *sim, d *inet.Datagram) { d.Source, d.HopLimit = offLink, 1 }},
		"IP TTL under the option":  {datagram: func(s *sim, d *inet.Datagram) { s.opts.RequireTTL255, d.HopLimit = true, 32 }, drop: DropHopLimit},
		"from this machine":        {datagram: func(_ *sim, d *inet.Datagram) { d.Source = netip.AddrPortFrom(own, mdns.Port) }},
		"source port":              {datagram: func(_ *sim, d *inet.Datagram) { d.Source = netip.AddrPortFrom(device.Addr(), 20000) }, drop: DropSourcePort},
		"unicast, unasked":         {datagram: func(_ *sim, d *inet.Datagram) { d.Dest = own }, drop: DropUnsolicited},
		"unicast, asked": {datagram: func(s *sim, d *inet.Datagram) {
			s.ExpectUnicast(s.clock(), lan.Index)
			d.Dest = own
		}},
		"unicast, asked long ago": {drop: DropUnsolicited, datagram: func(s *sim, d *inet.Datagram) {
			s.ExpectUnicast(s.clock(), lan.Index)
			s.until(2001 * ms)
			d.Dest = own
		}},
		"unicast, asked, off the link": {drop: DropOffLink, datagram: func(s *sim, d *inet.Datagram) {
			s.ExpectUnicast(s.clock(), lan.Index)
			d.Source, d.Dest = offLink, own
		}},
		"other group":  {datagram: func(_ *sim, d *inet.Datagram) { d.Source, d.Dest = offLink, netip.MustParseAddr("239.1.1.1") }, drop: DropOffLink},
		"unknown link": {datagram: func(_ *sim, d *inet.Datagram) { d.Link = 9 }, drop: DropUnknownLink},
		"no link":      {datagram: func(_ *sim, d *inet.Datagram) { d.Link = 0 }, drop: DropUnknownLink},
		"9,000 bytes":  {datagram: func(_ *sim, d *inet.Datagram) { d.Data = append(d.Data, make([]byte, mdns.MaxPacket-len(d.Data))...) }},
		"larger":       {datagram: func(_ *sim, d *inet.Datagram) { d.Data = append(d.Data, make([]byte, mdns.MaxPacket)...) }, drop: DropTooLarge},
		"short header": {datagram: func(_ *sim, d *inet.Datagram) { d.Data = d.Data[:11] }, drop: DropMalformed},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSim(t, lan)
			m := s.response(plugA)
			if c.message != nil {
				c.message(m)
			}
			d := s.datagram(m)
			if c.datagram != nil {
				c.datagram(s, &d)
			}
			dnstest.Equal(t, "passed on", s.Receive(s.clock(), d) != nil, c.drop == "")
			dnstest.Equal(t, "cached", len(s.Dump(s.clock())) == 1, c.drop == "")
			want := map[Drop]uint64{c.drop: 1}
			delete(want, "")
			dnstest.Equal(t, "drops", s.Stats(s.clock()).Drops, want)
		})
	}
}

func TestEmptyReplyDoesNotEndALookup(t *testing.T) {
	s := newSim(t, lan)
	k := s.begin(question("plug.local", wire.TypeA))
	s.hear()
	s.wantEnd(k, 1500*ms, mdns.Miss)
}

func TestLabelsMayHoldAnyByte(t *testing.T) {
	s := newSim(t, lan)
	k := s.begin(question(`Küche v1\.2 \000._ipp._tcp.local`, wire.TypeTXT))
	s.hear(`!K\195\188che\ V1\.2\ \000._ipp._tcp.local. 120 TXT "x"`)
	s.wantEnd(k, 0, mdns.Answered, `"x"`)
	// Only ASCII letters fold (RFC 6762 section 16).
	s.wantCached(`KÜche v1\.2 \000._ipp._tcp.local`, wire.TypeTXT)
}

func TestCapturedPacketsResolve(t *testing.T) {
	f, err := os.Open("../../../../shared/captures.jsonl")
	if err != nil {
		t.Skipf("no captures: %v", err)
	}
	defer f.Close()
	resolved := 0
	for lines := bufio.NewScanner(f); lines.Scan(); {
		var c struct {
			Source, Hex string
			Response    bool
			Records     int
			Addresses   []struct {
				Name, Address string
				TTL           int
			}
		}
		if err := json.Unmarshal(lines.Bytes(), &c); err != nil {
			t.Fatal(err)
		}
		data, _ := hex.DecodeString(c.Hex)
		s := newSim(t, lan)
		p := s.Receive(s.clock(), inet.Datagram{Link: lan.Index, Source: device, Dest: mdns.Group(inet.IPv4).Addr(), Data: data})
		if p == nil {
			t.Fatalf("%s: dropped: %v", c.Source, s.drops)
		}
		records := len(p.Answers) + len(p.Authority) + len(p.Additional) + int(s.drops[DropBrokenRecord])
		if p.EDNS != nil {
			records++
		}
		dnstest.Equal(t, c.Source+": records", records, c.Records)
		for _, a := range c.Addresses {
			k := s.begin(anyFamily(a.Name))
			s.until(s.at + 2*time.Second/time.Duration(len(c.Addresses)))
			live := c.Response && a.TTL > 0 && strings.HasSuffix(a.Name, ".local.")
			found := slices.Contains(dataOf(s.finished[k].Records), a.Address)
			dnstest.Equal(t, c.Source+": "+a.Name+" "+a.Address, found, live)
			if found {
				resolved++
			}
		}
	}
	if resolved == 0 {
		t.Error("no address was resolved")
	}
}
