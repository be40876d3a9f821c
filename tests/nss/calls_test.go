package nss_test

import (
	"debug/elf"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"dotlocal/nss"
	"dotlocal/tests/lab"
)

func TestModulesHaveTheirSonameAndExportOnlyNSS(t *testing.T) {
	t.Parallel()
	for _, module := range allModules {
		name := "libnss_" + module + ".so.2"
		file, err := elf.Open(lab.Root(t) + "/build/lib/" + name)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = file.Close() })
		if soname, _ := file.DynString(elf.DT_SONAME); !slices.Equal(soname, []string{name}) {
			t.Errorf("%s: SONAME is %q", name, soname)
		}

		symbols, _ := file.DynamicSymbols()
		var got, want []string
		for _, symbol := range symbols {
			switch {
			case symbol.Section != elf.SHN_UNDEF && elf.ST_BIND(symbol.Info) != elf.STB_LOCAL:
				got = append(got, symbol.Name)
			case module != "mdns" && (strings.Contains(symbol.Name, "env") || strings.Contains(symbol.Name, "alloc")):
				t.Errorf("%s uses %s", name, symbol.Name)
			}
		}
		for _, function := range []string{"addr2", "addr", "name2", "name3", "name4", "name"} {
			want = append(want, "_nss_"+module+"_gethostby"+function+"_r")
		}
		slices.Sort(got)
		if diff := cmp.Diff(want, got); diff != "" {
			t.Errorf("%s exports (-want +got):\n%s", name, diff)
		}
	}
}

func TestAnswersAreComplete(t *testing.T) {
	t.Parallel()
	eachModule(t, []string{"mdns", "mdns_minimal"}, func(m machine, module string) {
		m.serve(nss.SocketPath)
		const all = "SUCCESS name=nas.local 192.0.2.5 192.0.2.6 fd00::5 fe80::5%7 ttl=120"
		m.expect(module, outcomes{
			"name4=nas.local":        all,
			"name4-preset=nas.local": all,
			"name4=NAS.LOCAL.":       all,
			"name=NAS.LOCAL.":        "SUCCESS name=nas.local 192.0.2.5 192.0.2.6",
			"name2/6=nas.local":      "SUCCESS name=nas.local fd00::5 fe80::5",
			"name3/4=git.local.":     "SUCCESS name=box.local alias=git.local 192.0.2.7 canon=box.local ttl=120",
			"addr=169.254.0.5":       "SUCCESS name=nas.local 169.254.0.5",
			"addr2=fe80::5":          "SUCCESS name=nas.local fe80::5 ttl=120",

			"name=my_plug.local":           "SUCCESS name=my_plug.local 192.0.2.8",
			"name=my tv.local":             "SUCCESS name=my tv.local 192.0.2.8",
			"name=café.local":              "SUCCESS name=café.local 192.0.2.8",
			"name=" + longLabel + ".local": "SUCCESS name=" + longLabel + ".local 192.0.2.8",

			// A name chosen to do mischief never reaches the program.
			"name=trap.local.": "SUCCESS name=trap.local 192.0.2.9",
			"addr=169.254.0.9": notFound,
		})
	})
}

func TestEachFailureHasItsStatus(t *testing.T) {
	t.Parallel()
	eachModule(t, []string{"mdns", "mdns_minimal"}, func(m machine, module string) {
		m.serve(nss.SocketPath)
		m.expect(module, outcomes{
			"name4=absent.local":        notFound,
			"name4-preset=absent.local": notFound,
			"addr=169.254.9.9":          notFound,
			"name2/6=plug.local":        noData,
			"name4=busy.local":          tryAgain,
			"name4=corp.local":          declined,

			"name4=":                         declined,
			"name4=.":                        declined,
			"name4=.local":                   declined,
			"name4=nas..local":               declined,
			"name4=nas.local..":              declined,
			"name4=nas\n.local":              declined,
			"name4=nas	.local":               declined,
			"name4=x" + longLabel + ".local": declined,
			"name4=" + strings.Repeat("x", 248) + ".local": declined,
			"name4=" + strings.Repeat("x", 9e4) + ".local": declined,
		})
	})
}

func TestEachModuleTakesItsNamesAndAddresses(t *testing.T) {
	t.Parallel()
	eachModule(t, allModules, func(m machine, module string) {
		server := m.serve(nss.SocketPath)
		v4, v6 := !strings.Contains(module, "6"), !strings.Contains(module, "4")
		full := !strings.HasSuffix(module, "_minimal")
		check := func(takes map[string]bool) {
			m.t.Helper()
			for step, want := range takes {
				before := server.Stats().Requests
				got := m.probe(module, step)[0]
				asked := server.Stats().Requests > before
				if asked != want || want != strings.HasPrefix(got, "SUCCESS") || !want && got != declined {
					m.t.Errorf("%s: %s, asked the daemon: %t, want %t", step, got, asked, want)
				}
			}
		}
		check(map[string]bool{
			"name2/4=nas.local": v4, "name2/6=nas.local": v6,
			"name4=git.box.local": full,
			"name4=local":         false, "name4=nas": false, "name4=nas.example": false, "name4=nas.xlocal": false,
			"addr=169.254.0.5": v4, "addr=fe80::5": v6,
			"addr=192.0.2.5": v4 && full, "addr=fd00::5": v6 && full,
		})
		m.WriteFile("/etc/mdns.allow", ".example\n")
		check(map[string]bool{"name4=nas.example": full})

		if got := m.probe(module, "name4=nas.local")[0]; strings.Contains(got, "192.0.2.5") != v4 || strings.Contains(got, "fd00::5") != v6 {
			m.t.Errorf("either family: %s", got)
		}
	})
}

func TestWithoutADaemonSmallModulesAreUnavailable(t *testing.T) {
	t.Parallel()
	eachModule(t, smallModules, func(m machine, module string) {
		m.expect(module, outcomes{"name4=nas.local": unavailable})
		// A daemon that was killed leaves its socket behind.
		m.MustRun("mkdir", "/run/dotlocal")
		m.MustRun(lab.Python, "-Sc", "import socket; socket.socket(socket.AF_UNIX).bind('"+nss.SocketPath+"')")
		m.expect(module, outcomes{"name4=nas.local": unavailable})
	})
}

func TestEveryBufferGetsTheWholeAnswerOrERANGE(t *testing.T) {
	t.Parallel()
	eachModule(t, allModules, func(m machine, module string) {
		m.serve(nss.SocketPath)
		family, addr := "/4", "169.254.0.5"
		if strings.Contains(module, "6") {
			family, addr = "/6", "fe80::5"
		}
		steps := []string{
			"sweep", "name=git.local", "name2" + family + "=git.local", "name3" + family + "=git.local",
			"name4=git.local", "name4-preset=git.local", "addr=" + addr, "addr2=" + addr,
		}
		got := append(m.probe(module, steps...), m.probeSanitized(module, steps...)...)
		if n := strings.Count(strings.Join(got, "\n"), "SUCCESS"); n != 2*len(steps[1:]) {
			m.t.Errorf("%d calls succeeded: %q", n, got)
		}
	})
}

func TestGlibcGrowsItsBufferForManyAddresses(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.serve(nss.SocketPath)
	m.SetHostsLine(recommendedLine)
	for _, mode := range []string{"any", "ipv4"} {
		if got := m.host(mode, "many.local"); strings.Count(got, " 192.0.2.") != 100 {
			t.Errorf("%s: %s", mode, got)
		}
	}
}

func TestGetaddrinfoTellsTheFailuresApart(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.serve(nss.SocketPath)
	m.SetHostsLine("mdns_minimal [!UNAVAIL=return] files")
	m.WriteFile("/etc/hosts", "203.0.113.1 corp.local absent.local\n")
	m.expectHost("any", "absent.local", "EAI_NONAME")
	m.expectHost("ipv6", "plug.local", "EAI_NODATA")
	m.expectHost("any", "busy.local", "EAI_AGAIN")
	m.expectHost("any", "corp.local", "corp.local 203.0.113.1")
}
