package avahi

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// The flags for publishing.
const (
	unique uint32 = 1 << iota
	noProbe
	noAnnounce
	allowMultiple
	noReverse
	noCookie
	update
	useWideArea
	useMulticast
)

const (
	established = "StateChanged(2"
	collided    = "StateChanged(3"
)

func txt(texts ...string) [][]byte {
	list := [][]byte{}
	for _, text := range texts {
		list = append(list, []byte(text))
	}
	return list
}

func (c *client) newGroup() object { return c.server().create("EntryGroupNew") }

func (o object) addService(name string, port uint16, texts ...string) {
	o.call("AddService", anyIface, anyProto, noFlags, name, "_xy._tcp", "", "", port, txt(texts...))
}

// step is call, and notes the signals that came before the reply.
func (o object) step(method string) {
	o.call(method)
	o.mu.Lock()
	defer o.mu.Unlock()
	o.log.note("  before that: %q", o.signals[o.path])
	delete(o.signals, o.path)
}

func (o object) establish() {
	o.t.Helper()
	o.call("Commit")
	o.await(established)
}

// askOther notes what pc tells the other host, which asks as dig does.
func (s *side) askOther(name string, kind uint16, want int) {
	s.Helper()
	var answers []dns.RR
	lab.Eventually(s, fmt.Sprint(want, " answers for ", name), func() bool {
		reply, err := s.other.Exchange("udp", s.pc.V4().String()+":5353", lab.Question(name, kind))
		if err != nil {
			return false
		}
		answers = slices.DeleteFunc(reply.Answer, func(rr dns.RR) bool { return rr.Header().Rrtype != kind })
		return len(answers) == want
	})
	s.log.note("%s %s is %q", name, dns.Type(kind), lab.Data(answers))
}

func TestSameLifeOfAGroup(t *testing.T) {
	differ(t, func(s *side) {
		c := s.start()
		g := c.newGroup()
		for _, method := range []string{"GetState", "IsEmpty", "Commit", "Reset"} {
			g.step(method)
		}
		g.addService("A.b ü", 0, "a=1", "b")
		g.call("AddServiceSubtype", anyIface, anyProto, noFlags, "A.b ü", "_xy._tcp", "", "_red._sub._xy._tcp")
		g.call("AddAddress", anyIface, anyProto, noFlags, "cam.local", "192.0.2.40")
		g.call("AddAddress", anyIface, anyProto, noFlags, "cam.local.", "192.0.2.41")
		g.call("AddRecord", anyIface, anyProto, noFlags, "wiki.local", classIN, dns.TypeCNAME, uint32(60), []byte("\x02pc\x05local\x00"))
		g.call("AddRecord", anyIface, ipv4, unique, "key.local", classIN, uint16(65280), uint32(60), []byte("\x00\xff"))
		g.call("UpdateServiceTxt", anyIface, anyProto, noFlags, "A.b ü", "_xy._tcp", "", txt("a=2", "b"))
		g.step("IsEmpty")
		g.step("Commit")
		g.call("Commit")
		g.addService("B", 1)
		g.await(established)
		g.addService("B", 1)
		g.call("AddService", anyIface, anyProto, update, "A.b ü", "_xy._tcp", "", "", uint16(9), txt())
		const name = `A\.b\032ü._xy._tcp.local.`
		s.askOther("_red._sub._xy._tcp.local.", dns.TypePTR, 1)
		s.askOther("_services._dns-sd._udp.local.", dns.TypePTR, 1)
		s.askOther(name, dns.TypeSRV, 1)
		s.askOther(name, dns.TypeTXT, 1)
		s.askOther("cam.local.", dns.TypeA, 2)
		s.askOther("41.2.0.192.in-addr.arpa.", dns.TypePTR, 1)
		s.askOther("wiki.local.", dns.TypeCNAME, 1)
		s.askOther("key.local.", 65280, 1)

		g.call("UpdateServiceTxt", anyIface, ipv4, noFlags, "A.b ü", "_xy._tcp", "", txt())
		g.call("UpdateServiceTxt", anyIface, anyProto, noFlags, "B", "_xy._tcp", "", txt())
		g.call("UpdateServiceTxt", anyIface, anyProto, noFlags, "a.B ü", "_XY._tcp", "local.", txt("\x00\xff="))
		g.call("AddRecord", anyIface, ipv4, unique|update, "key.local", classIN, uint16(65280), uint32(60), []byte("new"))
		g.call("AddAddress", anyIface, anyProto, update|noReverse, "cam.local", "192.0.2.42")
		g.call("AddAddress", anyIface, anyProto, update, "cam.local", "192.0.2.43")
		s.askOther(name, dns.TypeTXT, 1)
		s.askOther("key.local.", 65280, 1)
		s.askOther("cam.local.", dns.TypeA, 2)

		stranger := object{s.connect(), g.path, g.iface}
		for _, method := range []string{"GetState", "Reset", "Free"} {
			stranger.call(method)
		}
		for _, method := range []string{"Reset", "IsEmpty", "GetState"} {
			g.step(method)
		}
		g.addService("B", 1)
		g.establish()
		g.step("Free")
		g.step("GetState")

		shared := c.server2().create("EntryGroupNew")
		shared.call("AddRecord", anyIface, anyProto, noFlags, "x.local", classIN, dns.TypeTXT, uint32(60), []byte("\x00\x01a\x00"))
		shared.step("Commit")
		s.askOther("x.local.", dns.TypeTXT, 1)
	})
}

func TestSameCollisions(t *testing.T) {
	differ(t, func(s *side) {
		s.other.StartAvahi(lab.Avahi{Services: []lab.Service{{Instance: "Taken", Type: "_xy._tcp", Port: 1}}})
		c := s.start()
		g, second := c.newGroup(), s.connect().newGroup()
		g.addService("Mine", 1, "a")
		g.addService("mine", 2, "a")
		second.addService("Mine", 1, "b")
		second.step("IsEmpty")
		second.addService("Mine", 1, "a")
		second.call("AddAddress", anyIface, anyProto, noFlags, "wiki.local", s.pc.V4().String())
		second.call("AddAddress", anyIface, anyProto, noReverse, "wiki.local", s.pc.V4().String())
		second.call("AddRecord", anyIface, anyProto, unique, "wiki.local", classIN, dns.TypeA, uint32(60), []byte{192, 0, 2, 9})
		second.call("AddRecord", anyIface, anyProto, unique|allowMultiple, "wiki.local", classIN, dns.TypeA, uint32(60), []byte{192, 0, 2, 9})
		second.establish()

		g.addService("Taken", 2)
		g.call("Commit")
		g.await(collided)
		for _, method := range []string{"GetState", "IsEmpty", "Commit"} {
			g.step(method)
		}
		g.addService("Taken #2", 2)
		g.establish()
		second.step("GetState")
	})
}

func TestSameErrorsForBadEntries(t *testing.T) {
	long := strings.Repeat("x", 64)
	var (
		iface    = []any{anyIface, -2, 0, 999}
		protocol = []any{anyProto, 2, ipv6}
		flags    = []any{noFlags, uint32(512), unique, noProbe, noAnnounce, allowMultiple, noReverse, noCookie, update, useWideArea, useMulticast} // Avahi aborts at the last two together
		instance = []any{"A", long, "", "a.b\\\t", long[1:]}
		kind     = []any{"_xy._tcp", "xy._tcp", "", "_x._tcp", "_xy._sctp", "_xy._UDP.", "_a._sub._xy._tcp", "_xy._tcp.local"}
		domain   = []any{"", "a..b", "LOCAL.", "sub.local", "example.com", `\x`}
		host     = []any{"a.local", "a", "", "a.local.", "a.example.com", "a..local"}
		texts    = []any{txt("a=1"), txt(strings.Repeat("x", 256)), txt(), txt(""), txt("=", "a", "a"), txt(strings.Repeat("x", 255))}
		address  = []any{"192.0.2.9", "a.local", "", "127.0.0.9", "0.0.0.0", "fe80::1%1", "2001:DB8::9", "::ffff:192.0.2.9"}
		subtype  = []any{"_ab._sub._xy._tcp", "_a", "", "ab._sub._xy._tcp", "_a._sub._xy._tcp", "_ab._SUB._other._udp.", "_ab._sub._xy._tcp.local", "_ab._bus._xy._tcp"}
		types    = []any{uint16(65280), dns.TypeANY, uint16(0), dns.TypeOPT, dns.TypeTKEY, dns.TypeAXFR, dns.TypeMAILA}
		rdata    = []any{
			[]byte("\x01a"), []byte{}, []byte{0}, []byte("\x01a\x00"), []byte("\x01a\x01b"), []byte("\x05a"), []byte("\x01\xff\x00"),
			[]byte("\x00\x00\x00\x00\x00\x01\x01a\x00"), []byte("0123456789abcdef"),
		}
		class, ttl = []any{classIN, uint16(255), uint16(3)}, []any{uint32(1), uint32(0), uint32(1 << 31)}
	)
	methods := []struct {
		name string
		args [][]any
	}{
		{"AddService", [][]any{iface, protocol, flags, instance, kind, domain, host, {uint16(1)}, texts}},
		{"AddServiceSubtype", [][]any{iface, protocol, flags, instance, kind, domain, subtype}},
		{"UpdateServiceTxt", [][]any{iface, protocol, flags, instance, kind, domain, texts}},
		{"AddAddress", [][]any{iface, protocol, flags, host, address}},
		{"AddRecord", [][]any{iface, protocol, flags, {"a.local", "a..local", "a", "a.example.com"}, class, types, ttl, rdata}},
	}
	differ(t, func(s *side) {
		s.pc.SetResolvConf("nameserver " + s.other.V4().String()) // without one, Avahi multicasts any domain
		g := s.start().newGroup()
		try := func(method string, args ...any) {
			g.call(method, args...)
			g.try("Reset")
		}
		// The first value of each argument is good, and the second bad. One is changed
		// at a time, and then two, since the order of the checks decides the error.
		for _, m := range methods {
			var good []any
			for _, values := range m.args {
				good = append(good, values[0])
			}
			if _, text := g.try(m.name, good...); text != "()" && text != busName+".NotFoundError" {
				s.Errorf("%s with good arguments: %s", m.name, text)
			}
			g.try("Reset")
			for i, values := range m.args {
				args := slices.Clone(good)
				for _, args[i] = range values {
					try(m.name, args...)
				}
				for j := i + 1; j < len(m.args) && len(values) > 1; j++ {
					args = slices.Clone(good)
					args[i], args[j] = values[1], m.args[j][min(1, len(m.args[j])-1)]
					try(m.name, args...)
				}
			}
		}
		for _, kind := range []uint16{dns.TypeA, dns.TypeAAAA, dns.TypePTR, dns.TypeSRV, dns.TypeTXT, dns.TypeHINFO} {
			for _, data := range rdata {
				try("AddRecord", anyIface, anyProto, noFlags, "a.local", classIN, kind, uint32(1), data)
			}
		}
		for i := range 33 {
			g.addService(fmt.Sprint("A", i), 1)
		}
		g.call("UpdateServiceTxt", anyIface, anyProto, noFlags, "A0", "_xy._tcp", "", txt("a"))
		g.call("Reset")
		g.addService("A", 1)
	})
}

func TestSameChangesOfTheHostName(t *testing.T) {
	differ(t, func(s *side) {
		s.other.StartAvahi(lab.Avahi{})
		c := s.start()
		server := c.server()
		for _, name := range []string{"", "a.b", "PC", strings.Repeat("x", 64), `a\`} {
			server.call("SetHostName", name)
		}
		g := c.newGroup()
		g.addService("A", 1)
		g.establish()
		for _, name := range []string{`desk\.1`, "other"} {
			c.server2().call("SetHostName", name)
			server.await(established)
			server.call("GetHostName")
			server.call("GetHostNameFqdn")
		}
		// As cupsd and avahi-publish do.
		g.step("GetState")
		g.step("Reset")
		g.addService("A", 1)
		g.establish()
		s.askOther("A._xy._tcp.local.", dns.TypeSRV, 1)
		s.askOther("other-2.local.", dns.TypeA, 1)
		server.noteSignals()
	})
}

func TestSameRefusalsToPublish(t *testing.T) {
	t.Parallel()
	for setting, config := range map[string]string{
		"disable-publishing":              browsing,
		"disable-user-service-publishing": browsing + "avahi_publish = false\n[responder]\nenabled = true\n",
	} {
		t.Run(setting, func(t *testing.T) {
			differ(t, func(s *side) {
				if s.isAvahi {
					s.pc.StartBus()
					s.pc.WriteFile("/etc/avahi/avahi-daemon.conf", "[publish]\n"+setting+"=yes\n")
					s.pc.Start("avahi-daemon", "--no-chroot", "--no-drop-root", "--no-rlimits").WaitFor("Server startup complete")
				} else {
					startDotlocal(s.pc, config)
				}
				c := s.connect()
				c.server().call("GetHostNameFqdn")
				if _, text := c.server().try("EntryGroupNew"); strings.HasPrefix(text, busName) {
					s.log.note("EntryGroupNew: %s", text)
					return
				}
				g := c.newGroup()
				g.addService("A", 1)
				g.addService("", 1)
				g.call("AddAddress", anyIface, anyProto, noFlags, "cam.local", "192.0.2.40")
				g.call("UpdateServiceTxt", anyIface, anyProto, noFlags, "A", "_xy._tcp", "", txt())
				g.step("Commit")
				g.step("Free")
			})
		})
	}
}
