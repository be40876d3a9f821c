package proxy_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

const (
	pushAddr   = "192.0.2.1:853"
	certPath   = "/etc/dotlocal/proxy.crt"
	keyPath    = "/etc/dotlocal/proxy.key"
	pushSample = sample + "tls_cert = '" + certPath + "'\ntls_key = '" + keyPath + "'\n"
)

var be = binary.BigEndian

// certify gives the proxy a new self-signed certificate, and the client a copy.
func (c *campus) certify() {
	certificate := dnstest.NewCertificate("proxy.example.com")
	c.proxy.WriteFile(keyPath, certificate.KeyPEM)
	for _, h := range []*lab.Host{c.proxy, c.client} {
		h.WriteFile(certPath, certificate.PEM)
	}
}

// session is a DNS Push client that shares no code with the product.
type session struct {
	*tls.Conn
	t *testing.T
}

func (c *campus) dialPush(from *lab.Host) (*session, error) {
	raw, err := from.Dial("tcp", pushAddr)
	if err != nil {
		return nil, err
	}
	c.t.Cleanup(func() { _ = raw.Close() })
	_ = raw.SetDeadline(time.Now().Add(2 * lab.Patience))
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(c.client.ReadFile(certPath)))
	s := &session{tls.Client(raw, &tls.Config{ServerName: "proxy.example.com", RootCAs: roots}), c.t}
	return s, s.Handshake()
}

func (c *campus) connect(from *lab.Host) *session {
	s, err := c.dialPush(from)
	if err != nil {
		c.t.Fatal(err)
	}
	s.send(dso(0xffff, 1, be.AppendUint64(nil, 15000<<32|3600000)))
	s.read()
	return s
}

func dso(id, kind uint16, data []byte) []byte {
	msg := append(be.AppendUint16(nil, id), 6<<3, 0, 0, 0, 0, 0, 0, 0, 0, 0)
	return append(be.AppendUint16(be.AppendUint16(msg, kind), uint16(len(data))), data...)
}

func subscribe(id uint16, name string, kind uint16) []byte {
	return dso(id, 0x40, lab.Pack(lab.Question(name, kind))[12:])
}

func (s *session) send(msg []byte) {
	if _, err := s.Write(append(be.AppendUint16(nil, uint16(len(msg))), msg...)); err != nil {
		s.t.Fatal(err)
	}
}

func (s *session) read() []byte {
	s.t.Helper()
	var size uint16
	err := binary.Read(s, be, &size)
	msg := make([]byte, size)
	if err == nil {
		_, err = io.ReadFull(s, msg)
	}
	if err != nil {
		s.t.Fatal(err)
	}
	return msg
}

func (s *session) mustSubscribe(id uint16, name string, kind uint16) {
	s.t.Helper()
	s.send(subscribe(id, name, kind))
	if msg := s.read(); be.Uint16(msg) != id || be.Uint16(msg[2:]) != 0xb000 {
		s.t.Fatalf("the response to SUBSCRIBE is %x", msg)
	}
}

// expectChange reads a PUSH of one change, whose TTL is in a range.
func (s *session) expectChange(data string, minTTL, maxTTL uint32) {
	s.t.Helper()
	msg := s.read()
	r, end, err := dns.UnpackRR(msg, 16)
	if err != nil || be.Uint16(msg[12:]) != 0x41 || end != len(msg) || lab.Data([]dns.RR{r})[0] != data || r.Header().Ttl < minTTL || r.Header().Ttl > maxTTL {
		s.t.Fatalf("want a change to %s, got %v in %x: %v", data, r, msg, err)
	}
}

const removal = 0xffffffff

type pushStatus struct{ Sessions, Subscriptions, Refused, Dropped int }

func (c *campus) pushStatus() pushStatus {
	var status struct {
		Features struct{ Proxy struct{ Push pushStatus } }
	}
	if err := json.Unmarshal([]byte(c.proxy.Dotlocal("status", "--json").Stdout), &status); err != nil {
		c.t.Fatal(err)
	}
	return status.Features.Proxy.Push
}

// watch browses for printers from a client that runs dotlocal too.
func (c *campus) watch(resolver string) *lab.Process {
	c.client.StartDaemon(fmt.Sprintf("[upstream]\nservers = ['%s']\nca_file = '%s'", resolver, certPath))
	return c.client.Start(lab.Binary(c.t), "browse", "--watch", "_ipp._tcp.Building 1.example.com")
}

func TestSubscriberSeesAvahiPrinterComeAndGo(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	c.certify()
	c.proxy.StartDaemon(pushSample)
	c.expectDig("192.0.2.1", "0 0 853 proxy.example.com.", "_dns-push-tls._tcp."+zone, "SRV")
	if _, err := c.dialPush(c.device); !errors.Is(err, syscall.ECONNRESET) && !errors.Is(err, syscall.EPIPE) {
		t.Errorf("a client outside allow: %v", err)
	}

	s := c.connect(c.client)
	s.mustSubscribe(1, browse, dns.TypePTR)
	avahi := c.device.StartAvahi(lab.Avahi{Services: []lab.Service{myPrinter}})
	s.expectChange(instance, 4400, 4500)
	c.expectDig("192.0.2.1", "192.0.2.2", "+tls", prnt)

	// A renewed certificate disturbs no session.
	c.certify()
	c.mustReload(pushSample)
	c.connect(c.client)
	avahi.Stop()
	s.expectChange(instance, removal, removal)

	// Once the daemon has given up root, a key may be out of its reach.
	c.proxy.MustRun("chmod", "600", keyPath)
	c.mustReload(pushSample + "keep_unusable = true")
	if msg := s.read(); be.Uint16(msg) != 0 || be.Uint16(msg[12:]) != 2 {
		t.Errorf("want a Retry Delay after a change, got %x", msg)
	}
	c.connect(c.client)
}

func TestKernelProbesAQuietSubscriber(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	c.certify()
	c.proxy.StartDaemon(pushSample)
	s, err := c.dialPush(c.client)
	if err != nil {
		t.Fatal(err)
	}
	s.mustSubscribe(0x5c1e, browse, dns.TypePTR) // with no Keepalive first, like Apple's client
	withinAMinute := regexp.MustCompile(`timer:\(keepalive,(\d+sec|1min),`)
	lab.Eventually(t, "a keepalive timer", func() bool { return withinAMinute.MatchString(c.proxy.MustRun("ss", "-Htno", "sport", "853")) })
}

func TestBrowseWatchUsesPush(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	c.certify()
	c.proxy.StartDaemon(pushSample)
	watch := c.watch(c.startResolver().String())
	subscribed := func() bool { return c.pushStatus().Subscriptions > 0 }
	watch.WaitUntil("a subscription", subscribed)

	avahi := c.device.StartAvahi(lab.Avahi{Services: []lab.Service{myPrinter}})
	watch.WaitFor("My Printer")
	watch.WaitFor("192.0.2.2")
	c.mustReload(pushSample + "mailbox = 'noc@example.com'")
	watch.WaitUntil("a new subscription after the reload", subscribed)
	avahi.Stop()
	watch.WaitUntil("the printer to go", func() bool { return strings.Contains(watch.Stdout(), "-  _ipp._tcp  My Printer") })
	t.Log(watch.Stop().Stdout)
	lab.Eventually(t, "the session to end", func() bool { return c.pushStatus() == pushStatus{} })
}

func TestBrowseWatchPollsAServerThatItCannotVerify(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	c.certify()
	c.proxy.StartDaemon(pushSample)
	c.certify() // the client now trusts another
	c.device.StartAvahi(lab.Avahi{Services: []lab.Service{myPrinter}})
	c.watch(c.startResolver().String()).WaitFor("My Printer")
	if got := c.pushStatus(); got.Subscriptions > 0 {
		t.Errorf("%+v", got)
	}
}

func TestSubscriberThatNeverReadsIsDropped(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	c.certify()
	c.client.Sysctl("net/ipv4/tcp_rmem", "4096 4096 4096")
	c.proxy.StartDaemon(pushSample)
	peer := c.device.StartPeer()
	deaf, reader := c.connect(c.client), c.connect(c.client)
	deaf.mustSubscribe(1, instance, dns.TypeTXT)
	reader.mustSubscribe(1, prnt, dns.TypeA)
	round := 0
	lab.Eventually(t, "the subscriber to be dropped", func() bool {
		round++
		if round < 50 {
			peer.Announce(`My\ Printer._ipp._tcp.local. 1 TXT ` + strings.Repeat(fmt.Sprintf(`"%0250d" `, round), 20))
			return false
		}
		time.Sleep(250 * time.Millisecond)
		return c.pushStatus() == pushStatus{Sessions: 1, Subscriptions: 1, Dropped: 1}
	})
	peer.Announce("prnt.local. A 192.0.2.2")
	reader.expectChange("192.0.2.2", 100, 120)
}

func TestFloodOfSessionsIsBounded(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	c.certify()
	daemon := c.proxy.StartDaemon(pushSample)
	refused := 0
	for i := range 8 {
		h := lab.NewHost(t, fmt.Sprint("client", i), c.office)
		h.UseGateway(c.router)
		for j := range 32 {
			s := c.connect(h)
			for id := range uint16(70) {
				s.send(subscribe(1+id, fmt.Sprintf("p%d-%d.%s", j, id, browse), dns.TypeSRV))
			}
			for range 70 {
				if s.read()[3] == dns.RcodeServerFailure {
					refused++
				}
			}
			s.send(lab.Pack(lab.Question(zone, dns.TypeSOA)))
			if len(s.read()) == 0 {
				t.Fatal("no reply to a query")
			}
		}
	}
	// The last sessions were refused every subscription, so one of them makes way.
	c.connect(c.client)
	if got, want := c.pushStatus(), (pushStatus{Sessions: 256, Subscriptions: 16384, Refused: 256*70 - 16384}); got != want || refused != want.Refused {
		t.Errorf("%+v after %d refusals, want %+v", got, refused, want)
	}
	expect(t, ask(t, c.client, proxyAddr, zone, dns.TypeNS), dns.RcodeSuccess, "proxy.example.com.")
	checkMemory(t, daemon)
}
