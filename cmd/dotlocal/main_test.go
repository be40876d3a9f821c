package main

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"unicode"

	"dotlocal/internal/api"
	"dotlocal/internal/api/apitest"
	"dotlocal/internal/dnstest"
)

// These tests run no command. tests/operate runs each against a daemon.

func TestQuestionsAreReadAsPeopleTypeThem(t *testing.T) {
	for args, want := range map[string]string{
		"printer.local":          "printer.local. 0",
		"_ipp._tcp.local ptr":    "_ipp._tcp.local. 12",
		"::ffff:192.0.2.1":       "1.2.0.192.in-addr.arpa. 12",
		"MX example.com":         "the name comes first: example.com MX",
		"example.com @192.0.2.1": "use dig",
		"https://nas.local:8/x":  "give only its host: nas.local",
	} {
		q, err := parseQuestion(strings.Fields(args))
		if err == nil {
			dnstest.Equal(t, args, fmt.Sprintf("%s %d", q.Name, q.Type), want)
			continue
		}
		dnstest.ErrorContains(t, err, want)
		exit, _ := errors.AsType[exitError](err)
		dnstest.Equal(t, args, exit.status, exitUsage)
	}
}

func TestUsageLinesDecideTheCountOfArguments(t *testing.T) {
	for line, want := range map[string]string{
		"query": "NAME is missing", "query a": "", "query a b c": `"c" is an argument too many`, "status x": "takes no argument",
		"publish a b": "PORT is missing", "publish a b c d e f": "",
		"sleep-proxy resume x": "takes no argument", "sleep-proxy sevre": "did you mean serve?", "sleep-proxy": "",
	} {
		cmd, args, _ := newRoot().Find(strings.Fields(line))
		if err := cmd.ValidateArgs(args); want != "" {
			dnstest.ErrorContains(t, err, want)
		} else if err != nil {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func TestAServiceIsCheckedBeforeTheDaemonIsAsked(t *testing.T) {
	s := dnstest.Must(parseService([]string{"Wiki", "_http._tcp.local", "8080", "path=/\xff"}, "nas.local", []string{"_a._sub._http._tcp"})).Service()
	dnstest.Equal(t, "service", fmt.Sprintf("%s %s %d %s %q", s.Type, s.Host, s.Port, s.Subtypes, s.TXT), `_http._tcp. nas.local. 8080 [_a] ["path=/\xff"]`)
	for _, args := range [][]string{{"Wiki", "http", "80"}, {"Wiki", "_http._tcp", "65536"}, {strings.Repeat("x", 64), "_http._tcp", "80"}} {
		if _, err := parseService(args, "", nil); err == nil {
			t.Errorf("%q was accepted", args)
		}
	}
}

func TestTablesLineUpByCharactersAndEscapeControls(t *testing.T) {
	var out strings.Builder
	p := newPage(&out)
	p.heading("Title")
	p.row(red, "büro", "a\x1b[2J")
	p.row(plain, "x", "\xff")
	p.row(plain, strings.Repeat("w", maxColumn+1), "c")
	if err := p.writeTo(&out); err != nil {
		t.Fatal(err)
	}
	dnstest.Lines(t, "page", strings.Split(out.String(), "\n"), "Title", `  büro  a\027[2J`, `  x     \255`, "  "+strings.Repeat("w", maxColumn+1)+"  c", "")
}

func TestStatusLaysOutEverySectionOfAnyDaemon(t *testing.T) {
	full := apitest.Filled[api.StatusReply]()
	full.Warnings = []string{"\x1b[2J"}
	api.ResponderSection.Set(&full, apitest.Filled[api.ResponderStatus]())
	api.LLMNRSection.Set(&full, apitest.Filled[api.LLMNRStatus]())
	api.ProxySection.Set(&full, apitest.Filled[api.ProxyStatus]())
	api.MetricsSection.Set(&full, apitest.Filled[api.MetricsStatus]())
	for status, want := range map[*api.StatusReply][]string{
		&full:                {"NOT IN FORCE", "Responder", "LLMNR responder", "Discovery Proxy", "http://192.0.2.1:53/metrics", "tls://192.0.2.1#dns.example"},
		new(api.StatusReply): {"the defaults", "Multicast DNS is off", "none is known"},
	} {
		var p page
		layOutStatus(&p, status)
		p.endTable()
		dnstest.Contains(t, p.out.String(), want...)
		if strings.ContainsFunc(p.out.String(), func(r rune) bool { return r != '\n' && unicode.IsControl(r) }) {
			t.Errorf("a control character in %q", p.out.String())
		}
	}
}
