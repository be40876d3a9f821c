package metrics

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dnstest"
)

// exchange reads the response to request with package net/http.
func exchange(t *testing.T, request string) (status int, body string) {
	t.Helper()
	method, _, _ := strings.Cut(request, " ")
	text := respond(strings.NewReader(request), func() (string, error) { return "page\n", nil })
	r, err := http.ReadResponse(bufio.NewReader(strings.NewReader(text)), &http.Request{Method: method})
	if err != nil {
		t.Fatalf("%v in %q", err, text)
	}
	defer r.Body.Close()
	data, err := io.ReadAll(r.Body)
	if err != nil {
		t.Fatalf("%v in %q", err, text)
	}
	return r.StatusCode, string(data)
}

func TestOnlyARequestForTheMetricsGetsThem(t *testing.T) {
	t.Parallel()
	for request, want := range map[string]int{
		"GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n": http.StatusOK,
		"GET /metrics?x=1 HTTP/1.0\n\n":            http.StatusOK,
		"HEAD /metrics HTTP/1.1\r\n\r\n":           http.StatusOK,
		"GET / HTTP/1.1\r\n\r\n":                   http.StatusNotFound,
		"POST /metrics HTTP/1.1\r\n\r\n":           http.StatusMethodNotAllowed,
		"GET /metrics HTTP/1.1\r\n":                http.StatusBadRequest,
		"\x16\x03\x01\n\n":                         http.StatusBadRequest,

		"GET /metrics HTTP/1.1\r\nA: " + strings.Repeat("a", maxRequest) + "\r\n\r\n": http.StatusBadRequest,
	} {
		status, body := exchange(t, request)
		if status != want || (body == "page\n") != (want == http.StatusOK && request[0] == 'G') {
			t.Errorf("%.40q gets %d %q", request, status, body)
		}
	}
}

func FuzzRespond(f *testing.F) {
	f.Add("GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n")
	f.Add("HEAD / HTTP/1.0\n\n")
	f.Fuzz(func(t *testing.T, request string) { exchange(t, request) })
}

func TestConnectionsPastTheBoundAreClosed(t *testing.T) {
	t.Parallel()
	ln, err := net.Listen("unix", filepath.Join(t.TempDir(), "s"))
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	defer serving.Wait()
	defer cancel()
	defer ln.Close()
	serving.Go(func() {
		Serve(ctx, ln, func() (string, error) {
			<-ctx.Done()
			return "", nil
		})
	})
	var last net.Conn
	for i := range maxConnections + 1 {
		last, err = net.Dial("unix", ln.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer last.Close()
		if i < maxConnections {
			_, _ = io.WriteString(last, "GET /metrics HTTP/1.1\r\n\r\n")
		}
	}
	// One that was let in would be told in the end that it sent no request.
	_ = last.(*net.UnixConn).CloseWrite()
	if data, _ := io.ReadAll(last); len(data) > 0 {
		t.Errorf("it got %q", data)
	}
}

func TestPageEscapesLabelsAndCountsSharedServersOnce(t *testing.T) {
	t.Parallel()
	server, _ := lookup.ParseServer("192.0.2.1")
	servers := []api.ServerStatus{{Server: server, Health: "up", Queries: 3}}
	var s api.StatusReply
	s.MDNS.Links = []api.LinkStatus{{Name: `a"\027`, SendErrors: 2}}
	s.Upstream.Servers, s.Upstream.Routes = servers, []api.RouteStatus{{Servers: servers}}
	for _, line := range []string{`dotlocal_mdns_send_errors_total{link="a\"\\027"} 2`, `dotlocal_upstream_queries_total{server="192.0.2.1"} 3`} {
		if page := Page(&s); strings.Count(page, "\n"+line+"\n") != 1 {
			t.Errorf("no line %s in:\n%s", line, page)
		}
	}
}

func TestBusesHaveMetricsOnlyWhileOn(t *testing.T) {
	t.Parallel()
	status := &api.StatusReply{Features: map[string]json.RawMessage{}}
	if page := Page(status); strings.Contains(page, "dotlocal_bus_") {
		t.Errorf("with both off:\n%s", page)
	}
	api.AvahiBusSection.Set(status, api.BusStatus{Name: "a", State: api.BusOwned, Clients: 2, Objects: 5})
	api.ResolvedBusSection.Set(status, api.BusStatus{Name: "r", State: api.BusTaken, Refused: 3})
	server, _ := lookup.ParseServer("192.0.2.1")
	api.LinkSettingsSection.Set(status, api.LinkSettingsStatus{Links: []api.LinkSetting{
		{Name: "eth0", Servers: []lookup.Server{server}}, {Name: "tun0", Servers: []lookup.Server{server}, Unused: "down"},
	}})
	dnstest.Contains(t, Page(status), `bus_name_owned{name="a"} 1`, `bus_name_owned{name="r"} 0`, `bus_clients{name="a"} 2`, `bus_objects{name="a"} 5`,
		`bus_refused_total{name="r"} 3`, `link_servers{link="eth0"} 1`, `link_servers{link="tun0"} 0`)
}

func TestALinksServerCountsOnceInAllItsRoutes(t *testing.T) {
	t.Parallel()
	server, _ := lookup.ParseServer("192.0.2.1")
	wired, wireless := api.ServerStatus{Server: server, Link: "eth0", Queries: 3}, api.ServerStatus{Server: server, Link: "wlan0", Queries: 4}
	status := api.StatusReply{Upstream: api.UpstreamStatus{
		Servers: []api.ServerStatus{wired, wireless}, Routes: []api.RouteStatus{{Servers: []api.ServerStatus{wired}}},
	}}
	dnstest.Contains(t, Page(&status), `upstream_queries_total{server="192.0.2.1"} 7`)
}
