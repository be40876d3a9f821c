package forward_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

// exchange is a request to a scripted server.
type exchange struct {
	http.ResponseWriter
	request *http.Request
	body    []byte
	query   dns.Msg
}

func (x *exchange) asks(label string) bool { return strings.HasPrefix(x.query.Question[0].Name, label) }

func (x *exchange) send(contentType string, body []byte) {
	x.Header().Set("Content-Type", contentType)
	_, _ = x.Write(body)
}

// answer gives every name the address of www.
func (x *exchange) answer() {
	reply := new(dns.Msg).SetReply(&x.query)
	reply.RecursionAvailable = true
	if q := x.query.Question[0]; q.Qtype == dns.TypeA {
		reply.Answer = lab.Records(q.Name + " 300 A " + wwwIP)
	}
	x.send("application/dns-message", lab.Pack(reply))
}

// startScripted serves HTTPS on h. A nil handle answers.
func startScripted(t *testing.T, h *lab.Host, handle func(*exchange), adjust ...func(*http.Server)) {
	server := &http.Server{
		TLSConfig: &tls.Config{Certificates: []tls.Certificate{httpsCertificate.TLS}},
		ErrorLog:  log.New(io.Discard, "", 0),
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			x := &exchange{ResponseWriter: w, request: r}
			x.body, _ = io.ReadAll(r.Body)
			switch {
			case x.query.Unpack(x.body) != nil:
				w.WriteHeader(http.StatusBadRequest)
			case handle == nil:
				x.answer()
			default:
				handle(x)
			}
		}),
	}
	for _, f := range adjust {
		f(server)
	}
	listener := h.Listen("tcp", ":443")
	go func() { _ = server.ServeTLS(listener, "", "") }()
	t.Cleanup(func() { _ = server.Close() })
}

func onlyHTTP1(s *http.Server) {
	s.Protocols = new(http.Protocols)
	s.Protocols.SetHTTP1(true)
}

func TestARequestSaysNoMoreThanItMust(t *testing.T) {
	laptop, server, _, _ := network(t)
	var mu sync.Mutex
	seen := map[string]bool{}
	startScripted(t, server, func(x *exchange) {
		mu.Lock()
		defer mu.Unlock()
		r := x.request
		seen[fmt.Sprintf("%s %s %s%s for %s, ID %d, %d bytes, %v", r.Proto, r.Method, r.Host, r.RequestURI, r.TLS.ServerName, x.query.Id, len(x.body), r.Header)] = true
		x.Header().Set("Set-Cookie", "id=1")
		x.Header().Set("Age", "250")
		x.answer()
	})
	laptop.WriteFile(lab.ConfigPath, trusting(laptop, "https://192.0.2.2/q?id=a%20b#dns.example"))
	daemon := laptop.Start("env", "HTTPS_PROXY=http://192.0.2.3:3128", "https_proxy=http://192.0.2.3:3128", lab.Binary(t), "serve")
	daemon.WaitUntil("the daemon", func() bool { return laptop.Dotlocal("status").Code == 0 })
	for _, name := range []string{www, "a-much-longer-name.example.com", www} {
		if reply := laptop.Ask(name, dns.TypeA); len(reply.Answer) != 1 || reply.Answer[0].Header().Ttl > 50 || reply.Answer[0].Header().Ttl < 10 {
			t.Errorf("want a TTL of 300 less an age of 250: %v", reply.Msg)
		}
	}
	mu.Lock()
	defer mu.Unlock()
	dnstest.Equal(t, "requests", seen, map[string]bool{"HTTP/2.0 POST dns.example/q?id=a%20b for dns.example, ID 0, 128 bytes, " +
		"map[Accept:[application/dns-message] Content-Length:[128] Content-Type:[application/dns-message]]": true})
}

func TestABrokenServerGivesItsReasonEverywhere(t *testing.T) {
	status := func(code int) func(*exchange) { return func(x *exchange) { x.WriteHeader(code) } }
	page := func(x *exchange) { x.send("text/html; charset=utf-8", []byte("<html>Please log in</html>")) }
	for name, c := range map[string]struct {
		handle func(*exchange)
		adjust []func(*http.Server)
		want   string
	}{
		"a page":             {handle: page, want: "web page (text/html), not a DNS message: a captive portal"},
		"a page over HTTP/1": {page, []func(*http.Server){onlyHTTP1}, "captive portal"},
		"a login":            {handle: status(511), want: "HTTP 511 Network Authentication Required: a captive portal"},
		"overload":           {handle: status(503), want: "HTTP 503 Service Unavailable"},
		"a redirect": {handle: func(x *exchange) {
			http.Redirect(x, x.request, "http://192.0.2.3/login", http.StatusTemporaryRedirect)
		}, want: "http://192.0.2.3/login"},
		"junk":    {handle: func(x *exchange) { x.send("application/dns-message", []byte("<html>Please log in</html>")) }, want: "not a DNS answer"},
		"a reset": {handle: func(*exchange) { panic(http.ErrAbortHandler) }, want: "reset the request"},
		"no end": {handle: func(x *exchange) {
			for i := 0; i < 1000 && x.request.Context().Err() == nil; i++ {
				x.send("application/dns-message", make([]byte, 1<<16))
			}
		}, want: "too large"},
	} {
		t.Run(name, func(t *testing.T) {
			laptop, server, _, _ := network(t)
			laptop.SetResolvConf("nameserver 127.0.0.53")
			var mended atomic.Bool
			startScripted(t, server, func(x *exchange) {
				if mended.Load() {
					x.answer()
				} else {
					c.handle(x)
				}
			}, c.adjust...)
			daemon := laptop.StartDaemon(trusting(laptop, byAddress))
			dnstest.Contains(t, dig(laptop, www), "SERVFAIL", c.want)
			daemon.WaitFor(c.want)
			for _, command := range [][]string{{"status"}, {"explain", www}, {"doctor"}} {
				dnstest.Contains(t, strings.Join(strings.Fields(laptop.Dotlocal(command...).Stdout), " "), c.want)
			}
			mended.Store(true)
			lab.Eventually(t, "an answer", func() bool { return address(laptop, www) == wwwIP })
			if out := laptop.Dotlocal("status").Stdout; strings.Contains(out, c.want) {
				t.Errorf("the reason outlasts the fault:\n%s", out)
			}
		})
	}
}

func TestANameThatFailsOrIsSlowCostsOnlyItself(t *testing.T) {
	laptop, server, backup, _ := network(t)
	release := make(chan struct{})
	startScripted(t, server, func(x *exchange) {
		if x.asks("slow") {
			<-release
		}
		if x.asks("bad") {
			x.WriteHeader(http.StatusBadGateway)
		} else {
			x.answer()
		}
	})
	backup.StartUpstream("bad.example.com. A 203.0.113.1")
	daemon := laptop.StartDaemon(trusting(laptop, byAddress, backup.V4()))
	resolves(t, laptop, "bad.example.com", "203.0.113.1")
	slow := laptop.Start("dig", "@127.0.0.53", "+tries=1", "+time=20", "slow.example.com")
	resolvesAtOnce(t, laptop, 20)
	close(release)
	dnstest.Contains(t, slow.Wait().Stdout, wwwIP)
	if strings.Contains(daemon.Stderr(), "HTTP 502") {
		t.Errorf("the server was given up:\n%s", daemon.Stderr())
	}
}

func TestConnectionsThatTheServerEndsAreReplaced(t *testing.T) {
	for name, adjust := range map[string]func(*http.Server){
		"GOAWAY":       func(*http.Server) {},
		"few streams":  func(s *http.Server) { s.HTTP2 = &http.HTTP2Config{MaxConcurrentStreams: 2} },
		"HTTP/1":       onlyHTTP1,
		"idle closing": func(s *http.Server) { s.IdleTimeout = 20 * time.Millisecond },
	} {
		t.Run(name, func(t *testing.T) {
			laptop, server, _, _ := network(t)
			var count atomic.Int32
			startScripted(t, server, func(x *exchange) {
				if count.Add(1)%7 == 0 {
					x.Header().Set("Connection", "close")
				}
				x.answer()
			}, adjust)
			laptop.StartDaemon(trusting(laptop, byAddress))
			resolvesAtOnce(t, laptop, 40)
			if name == "idle closing" {
				lab.Eventually(t, "the close", func() bool { return len(localPorts(laptop)) == 0 })
			}
			resolves(t, laptop, www, wwwIP)
		})
	}
}

func TestAConnectionWhosePathWentDeadIsReplaced(t *testing.T) {
	laptop, server, _, _ := network(t)
	startScripted(t, server, nil)
	laptop.StartDaemon(trusting(laptop, byAddress))
	resolves(t, laptop, www, wwwIP)
	drop(laptop, "tcp sport { "+strings.Join(localPorts(laptop), ", ")+" }") // as by a NAT that has forgotten it
	resolves(t, laptop, "later.example.com", wwwIP)
}

func TestHTTPSGoesToNoServerThatIsNotVerified(t *testing.T) {
	laptop, server, _, _ := network(t)
	startScripted(t, server, func(*exchange) { t.Error("a query was sent") })
	laptop.StartDaemon(upstreams(byAddress))
	dnstest.Contains(t, dig(laptop, www), "SERVFAIL", "EDE: 22", "unknown authority")
}
