package operate

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/miekg/dns"

	"dotlocal/internal/api"
	"dotlocal/tests/lab"
)

// monitor returns once the daemon is being watched.
func (h *home) monitor(args ...string) *lab.Process {
	h.t.Helper()
	p := h.Start(append([]string{lab.Binary(h.t), "monitor"}, args...)...)
	p.WaitFor("Watching")
	return p
}

// fastPathWorks reports whether repeating a question raises the fast path's count.
func (h *home) fastPathWorks() bool {
	before := h.status().Stub.FastPath["upstream"]
	for range 4 {
		h.Ask("www.example.com.", dns.TypeA)
	}
	return h.status().Stub.FastPath["upstream"] > before
}

func TestMonitorSeesEveryFrontendAndEveryRepeat(t *testing.T) {
	t.Parallel()
	h := runningHome(t)
	if !h.fastPathWorks() {
		t.Fatal("no fast path to begin with")
	}
	all, link := h.monitor("--json", "--count=6"), h.monitor("local")
	if h.fastPathWorks() {
		t.Error("the fast path is on under a monitor")
	}
	h.MustRun("getent", "ahosts", "printer.local")
	h.expectingMisses(func() { h.expect(exitFailure, "query gone.local") })
	var got []string
	for line := range strings.Lines(check(t, all.Wait(), 0)) {
		l := decode[api.Lookup](t, line)
		got = append(got, fmt.Sprint(l.Frontend, " ", l.Name, " ", l.Rcode, " ", l.Rule, " ", l.AnswerCount))
	}
	want := strings.Repeat("dns www.example.com. NOERROR 7 1|", 4) + "nss printer.local. NOERROR 4 1|command gone.local. NXDOMAIN 4 0"
	if strings.Join(got, "|") != want {
		t.Errorf("got %q", got)
	}
	link.WaitFor("NXDOMAIN")
	if out := check(t, link.Stop(), 0, "192.0.2.3"); strings.Contains(out, "example.com") {
		t.Error("the domain does not narrow the output")
	}
	lab.Eventually(t, "the fast path is back", h.fastPathWorks)
}

func TestAMonitorThatDoesNotReadOnlyLosesLines(t *testing.T) {
	t.Parallel()
	h := runningHome(t)
	monitor := h.monitor()
	monitor.Signal(syscall.SIGSTOP)
	conn, err := h.Dial("udp", lab.StubAddress)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	// More than the socket and the queue hold. Each must be answered meanwhile.
	client, stub := dns.Client{Timeout: lab.Patience}, &dns.Conn{Conn: conn}
	for range 2000 {
		if reply, _, err := client.ExchangeWithConn(lab.Question("www.example.com.", dns.TypeA), stub); err != nil || len(reply.Answer) != 1 {
			t.Fatalf("%v, %v", reply, err)
		}
	}
	lab.Eventually(t, "the fast path is back", h.fastPathWorks)
	monitor.Signal(syscall.SIGCONT)
	monitor.WaitFor("fell behind")
	lab.Eventually(t, "the monitor goes on", func() bool {
		h.Ask("nas.example.com.", dns.TypeA)
		return strings.Contains(monitor.Stdout(), "nas.example.com")
	})
	h.daemon.Stop()
	if r := monitor.Wait(); r.Code != exitNoDaemon {
		t.Errorf("exit status %d when the daemon stops: %s", r.Code, r.Stderr)
	}
}

func TestMonitorsAreBounded(t *testing.T) {
	t.Parallel()
	h := runningHome(t)
	for range 8 {
		h.monitor()
	}
	h.expect(exitFailure, "monitor", "8 monitors are running")
}

func TestLogsHoldNoLookedUpNames(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.printer.Set("secret.local. A 192.0.2.3")
	h.start("[[route]]\ndomain = \"corp.example\"\nservers = [\"192.0.2.3\"]\n[log]\nlevel = \"debug\"\n")
	h.monitor()
	h.await("secret.local.", "192.0.2.3")
	h.expectingMisses(func() {
		for _, name := range []string{"secret.local", "secret-gone.local", "secret.example.com", "secret.corp.example", "secret"} {
			h.Run("getent", "ahosts", name)
			h.Ask(name+".", dns.TypeTXT)
			for _, command := range []string{"query", "explain", "cache", "reconfirm --no-wait", "flush"} {
				h.Dotlocal(strings.Fields(command + " " + name)...)
			}
		}
	})
	if log := h.daemon.Stop().Stderr; strings.Contains(strings.ToLower(log), "secret") || !strings.Contains(log, "ready") {
		t.Errorf("the log is:\n%s", log)
	}
}

func TestBytesFromTheNetworkStayText(t *testing.T) {
	t.Parallel()
	// An escape sequence, a new line, C1's CSI, a right-to-left override and bad UTF-8.
	const odd = `\027[2J\010\194\155\226\128\174\255`
	h := newHome(t)
	h.printer.Set("odd.local. CNAME "+odd+".local.", odd+".local. A 192.0.2.3", odd+`.local. TXT "`+odd+`"`)
	h.upstream.Set("2.2.0.192.in-addr.arpa. PTR dc."+odd+".local.", "dc."+odd+".local. A 192.0.2.2")
	h.upstream.Handle(func(w dns.ResponseWriter, q *dns.Msg) {
		if q.Question[0].Name != "fails.example.com." {
			h.upstream.Answer(w, q)
			return
		}
		reply := new(dns.Msg).SetRcode(q, dns.RcodeServerFailure).SetEdns0(1232, false)
		reply.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_EDE{InfoCode: 6, ExtraText: "\x1b[2J\n\u009b\u202e\xff"}}
		_ = w.WriteMsg(reply)
	})
	h.MustRun("ip", "link", "add", "\x1b[2J\u202e", "type", "veth", "peer", "name", "other")
	h.start("")
	outputs := map[string]string{}
	monitors := []*lab.Process{h.monitor(), h.monitor("--json")}
	for _, command := range []string{
		"explain odd.local", "explain 192.0.2.2", "explain fails.example.com", "explain " + odd + ".local TXT", "query odd.local",
		"query fails.example.com", "cache", "reconfirm --no-wait " + odd + ".local", "doctor", "status", "mdns on", "mdns on nothing",
	} {
		for _, flag := range []string{"", " --json"} {
			r := h.Dotlocal(strings.Fields(command + flag)...)
			outputs[command+flag] = r.Stdout + r.Stderr
		}
	}
	for i, monitor := range monitors {
		monitor.WaitFor("fails.example.com")
		outputs[fmt.Sprint("monitor ", i)] = monitor.Stop().Stdout
	}
	for command, out := range outputs {
		shown := strings.Contains(out, `\027[2J`) || strings.Contains(command, "fails")
		if !shown || !utf8.ValidString(out) || strings.Contains(out, `\u001b`) || strings.ContainsFunc(out, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }) {
			t.Errorf("%s prints %q", command, out)
		}
	}
}

func TestMetricsFollowTheConfiguration(t *testing.T) {
	t.Parallel()
	h := runningHome(t)
	scrape := func(port string) lab.Result {
		return h.Run("curl", "-fsS", "--noproxy", "*", "http://127.0.0.1:"+port+"/metrics")
	}
	listen := func(addr string) {
		h.WriteFile(lab.ConfigPath, baseConfig+"[metrics]\nlisten = \""+addr+"\"\n")
		h.expect(0, "reload")
	}
	const refused = 7 // curl's exit status
	check(t, scrape("9153"), refused)
	listen("127.0.0.1:9153")
	h.Ask("printer.local.", dns.TypeA)
	h.Ask("www.example.com.", dns.TypeA)
	out := check(t, scrape("9153"), 0, "\ndotlocal_stub_queries_total{transport=\"udp\"} 2\n", "\ndotlocal_mdns_cache_records 1\n",
		"\ndotlocal_upstream_up{server=\"192.0.2.2\"} 1\n", "\n# TYPE dotlocal_panics_total counter\n")
	if strings.Contains(out, "printer") || strings.Contains(out, "example") {
		t.Error("the metrics have a looked-up name")
	}
	h.expect(0, "status", "http://127.0.0.1:9153/metrics")
	listen("0.0.0.0:9153")
	check(t, scrape("9153"), 0)
	listen("")
	check(t, scrape("9153"), refused)
}
