package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/client"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.Main(withDaemon{m}, lab.Peers) }

// withDaemon gives the examples a daemon, in the lab's own namespaces.
type withDaemon struct{ m *testing.M }

func (w withDaemon) Run() int {
	status := 1
	lab.Scope(func(t lab.T) {
		daemon := exec.Command(lab.Binary(t), "serve", "--config", "/dev/null")
		if err := daemon.Start(); err != nil {
			t.Fatalf("%v", err)
		}
		t.Cleanup(func() { _, _ = daemon.Process.Kill(), daemon.Wait() })
		lab.Eventually(t, "the daemon answers", func() bool {
			_, err := client.LookupHost(context.Background(), "localhost")
			return err == nil
		})
		status = w.m.Run()
	})
	return status
}

// network is a laptop that runs the daemon, a DNS server, and a host for devices.
type network struct {
	laptop, device *lab.Host
	upstream       *lab.Upstream
	daemon         *lab.Process
}

func newNetwork(t *testing.T) *network {
	t.Helper()
	t.Parallel()
	lan := lab.NewLink(t, lab.IPv4Only)
	n := &network{laptop: lab.NewHost(t, "laptop", lan)}
	n.upstream = lab.NewHost(t, "router", lan).StartUpstream(
		"www.example.com. A 198.51.100.7", "www.example.com. AAAA 2001:db8::7", "7.100.51.198.in-addr.arpa. PTR www.example.com.")
	n.device = lab.NewHost(t, "printer", lan)
	n.daemon = n.laptop.StartDaemon("[upstream]\nservers = [\"192.0.2.2\"]\n[mdns]\ntimeout = \"10s\"\n")
	return n
}

// on calls f in the laptop, where its daemon's socket is.
func on[T any](n *network, f func() (T, error)) (value T, err error) {
	err = n.laptop.Do(func() error {
		value, err = f()
		return err
	})
	return value, err
}

func TestLookupsReachTheLinkAndUpstream(t *testing.T) {
	n, ctx := newNetwork(t), t.Context()
	n.device.StartPeer("printer.local. A 192.0.2.3", `printer.local. TXT "a\027b"`, "scoped.local. AAAA fe80::5", "alias.local. CNAME printer.local.")
	for name, want := range map[string]string{
		"printer.local": "[192.0.2.3]", "ALIAS.local.": "[192.0.2.3]", "scoped.local": "[fe80::5%eth0]", "www.example.com": "[198.51.100.7 2001:db8::7]",
	} {
		addrs, err := on(n, func() ([]netip.Addr, error) { return client.LookupHost(ctx, name) })
		dnstest.Equal(t, name, fmt.Sprint(addrs, err), want+" <nil>")
	}
	for addr, want := range map[string]string{"192.0.2.3": "[printer.local]", "::ffff:198.51.100.7": "[www.example.com]"} {
		names, err := on(n, func() ([]string, error) { return client.LookupAddr(ctx, netip.MustParseAddr(addr)) })
		dnstest.Equal(t, addr, fmt.Sprint(names, err), want+" <nil>")
	}
	records := dnstest.Must(on(n, func() ([]client.Record, error) { return client.Lookup(ctx, "printer.local", "txt") }))
	dnstest.Equal(t, "TXT", records, []client.Record{{Name: "printer.local", Type: "TXT", TTL: 10 * time.Second, Data: `"a\027b"`, Link: "eth0"}})
}

func TestErrorsAreToldApart(t *testing.T) {
	n := newNetwork(t)
	n.upstream.Handle(func(w dns.ResponseWriter, q *dns.Msg) {
		if q.Question[0].Name == "fails.example.com." {
			_ = w.WriteMsg(new(dns.Msg).SetRcode(q, dns.RcodeServerFailure))
		} else {
			n.upstream.Answer(w, q)
		}
	})
	expect := func(name, recordType string, want error, says string) {
		t.Helper()
		_, err := on(n, func() ([]client.Record, error) { return client.Lookup(t.Context(), name, recordType) })
		dnstest.ErrorContains(t, err, name, says)
		for _, known := range []error{client.ErrNotFound, client.ErrNoData, client.ErrNoDaemon} {
			dnstest.Equal(t, fmt.Sprintf("%v is %v", err, known), errors.Is(err, known), errors.Is(want, known))
		}
	}
	expect("gone.example.com", "A", client.ErrNotFound, "no such name")
	expect("www.example.com", "MX", client.ErrNoData, "no record")
	expect("fails.example.com", "A", nil, "SERVFAIL")
	expect("a..b", "A", nil, "label")
	expect("www.example.com", "BOGUS", nil, "BOGUS")
	expect("www.example.com", "AXFR", nil, "not a type that can be looked up")
	n.daemon.Stop()
	expect("www.example.com", "A", client.ErrNoDaemon, "not running")

	_, err := client.LookupAddr(t.Context(), netip.Addr{})
	dnstest.ErrorContains(t, err, "zero")
	_, err = client.Browse(t.Context(), "ipp", time.Second)
	dnstest.ErrorContains(t, err, `"ipp"`, "_tcp")
}

func (n *network) browse(ctx context.Context, serviceType string) ([]client.Service, error) {
	return on(n, func() ([]client.Service, error) { return client.Browse(ctx, serviceType, 500*time.Millisecond) })
}

func TestBrowseAndWatchFollowAvahi(t *testing.T) {
	n := newNetwork(t)
	avahi := n.device.StartAvahi(lab.Avahi{Services: []lab.Service{{Instance: "Laser 2.0", Type: "_ipp._tcp", Port: 631, TXT: []string{"rp=queue"}}}})
	for _, serviceType := range []string{"_ipp._tcp", ""} {
		var found []client.Service
		lab.Eventually(t, "the printer is resolved", func() bool {
			found = dnstest.Must(n.browse(t.Context(), serviceType))
			return len(found) == 1 && len(found[0].TXT) > 0 && slices.Contains(found[0].Addrs, n.device.V4())
		})
		s := found[0]
		dnstest.Lines(t, "the service", []string{s.Instance, s.Type, s.Domain, s.Link, s.Host, fmt.Sprint(s.Port), s.TXT[0]},
			"Laser 2.0", "_ipp._tcp", "local", "eth0", "printer.local", "631", "rp=queue")
		if _, err := on(n, func() ([]client.Record, error) { return client.Lookup(t.Context(), s.Name, "SRV") }); err != nil {
			t.Errorf("its name cannot be looked up: %v", err)
		}
	}

	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	defer cancel()
	var changes []client.Change
	err := n.laptop.Do(func() error {
		return client.Watch(ctx, "_ipp._tcp", func(e client.Event) error {
			if e.Change != client.Changed {
				changes = append(changes, e.Change)
			}
			if e.Change == client.Removed {
				return io.EOF
			}
			avahi.Stop()
			return nil
		})
	})
	if !errors.Is(err, io.EOF) || !slices.Equal(changes, []client.Change{client.Added, client.Removed}) {
		t.Errorf("got %v, then %v", changes, err)
	}
}

func TestBrowseSaysWhatItCouldNotLearn(t *testing.T) {
	n := newNetwork(t)
	n.device.StartPeer("_ipp._tcp.local. PTR Shy._ipp._tcp.local.")
	lab.Eventually(t, "a service without details is listed", func() bool {
		found := dnstest.Must(n.browse(t.Context(), "_ipp._tcp"))
		return len(found) == 1 && found[0].Instance == "Shy" && found[0].Host == ""
	})
	n.upstream.Handle(func(w dns.ResponseWriter, q *dns.Msg) {
		_ = w.WriteMsg(new(dns.Msg).SetRcode(q, dns.RcodeServerFailure))
	})
	lab.Eventually(t, "a failing domain is reported", func() bool {
		_, err := n.browse(t.Context(), "_ipp._tcp.example.com")
		return errors.Is(err, client.ErrIncomplete)
	})
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := n.browse(ctx, "_ipp._tcp"); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled: %v", err)
	}
	if _, err := on(n, func() ([]client.Service, error) { return client.Browse(t.Context(), "", 0) }); err == nil {
		t.Error("no time to listen gave no error")
	}
}
