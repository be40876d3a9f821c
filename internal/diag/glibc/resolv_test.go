package glibc

import (
	"fmt"
	"testing"

	"dotlocal/internal/dns/wire"
)

func noEnv(string) (string, bool) { return "", false }

func TestCandidatesComeInGlibcsOrder(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		file, hostname, name, want string
		env                        map[string]string
	}{
		{file: "search a b\n", name: "x", want: "[x.a. x.b. x.]"},
		{file: "search a b\n", name: "x.y", want: "[x.y. x.y.a. x.y.b.]"},
		{file: "search a\noptions ndots:2\n", name: "x.y", want: "[x.y.a. x.y.]"},
		{file: "search a\noptions no-tld-query\n", name: "x", want: "[x.a.]"},
		{file: "search a\ndomain b\n", name: "x", want: "[x.b. x.]"},
		{hostname: "pc.corp.example", name: "x", want: "[x.corp.example. x.]"},
		{file: "search .\n", hostname: "pc.corp.example", name: "x", want: "[x.]"},
		{file: "search a\n", env: map[string]string{"LOCALDOMAIN": "c", "RES_OPTIONS": "ndots:0"}, name: "x", want: "[x. x.c.]"},
		{file: "search a\n", env: map[string]string{"LOCALDOMAIN": ""}, name: "x", want: "[x.]"},
	} {
		r := ParseResolver([]byte(c.file), c.hostname, func(key string) (string, bool) {
			value, ok := c.env[key]
			return value, ok
		})
		if got := fmt.Sprint(r.Candidates(wire.MustName(c.name), false)); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestLinesThatGlibcSkipsAreNoticed(t *testing.T) {
	t.Parallel()
	for file, misread := range map[string]bool{
		"# note\r\nnameserver\t192.0.2.1 # ours": false,
		"nameserver 192.0.2.1\r\n":               true,
		"\ufeffnameserver 192.0.2.1\n":           true,
		" nameserver 192.0.2.1\n":                true,
		"Nameserver 192.0.2.1\n":                 true,
	} {
		if r := ParseResolver([]byte(file), "", noEnv); r.Misread != misread || r.Listed == misread {
			t.Errorf("%q gives %+v", file, r)
		}
	}
}

func FuzzParseResolver(f *testing.F) {
	f.Add([]byte("nameserver 192.0.2.1\r\nsearch a b\noptions ndots:99\n"), "pc.example")
	f.Fuzz(func(t *testing.T, data []byte, hostname string) {
		r := ParseResolver(data, hostname, noEnv)
		if len(r.Servers) == 0 || len(r.Servers) > maxServers || r.Ndots > maxNdots || len(r.Candidates(wire.Local, false)) == 0 {
			t.Fatalf("%+v", r)
		}
	})
}
