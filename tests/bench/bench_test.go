package main

import (
	"encoding/xml"
	"os"
	"strings"
	"testing"
)

func TestRatioIsToTheBestPeersMedian(t *testing.T) {
	t.Parallel()
	samples := map[contender][]float64{dotlocal: {1, 30, 900}, dnsmasq: {10}, unbound: {15, 25}}
	for want, m := range map[string]*measure{
		"1.50× Unbound; ≥ 1.1×, met":      {moreIsBetter: true, target: 1.1},
		"3.00× dnsmasq; ≤ 1×, **missed**": {target: 1},
		"1.50× Unbound; ":                 {against: []contender{unbound}},
		"1.00× both; ":                    {together: true},
		"; ":                              {against: []contender{resolved}, target: 1},
	} {
		m.samples = samples
		if ratio, target := m.verdict(); ratio+"; "+target != want {
			t.Errorf("got %q and %q, want %q", ratio, target, want)
		}
	}
}

func TestOnlyGoodAnswersCount(t *testing.T) {
	t.Parallel()
	got, err := parseDnsperf("  Queries sent:   100\n  Response codes:  NOERROR 60 (60.00%), SERVFAIL 40 (40.00%)\n  Run time (s):  2.5\n")
	if want := (loadResult{sent: 100, answered: 60, seconds: 2.5}); got != want || err != nil {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestRerunReplacesOnlyTheFigures(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	if err := os.WriteFile(dir+"/performance.md", []byte("before\n"+beginMark+"stale\n"+endMark+"after\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	m := &measure{title: "A & B", unit: "ms", target: 1, samples: map[contender][]float64{dotlocal: {123456}, dnsmasq: {0.5}}}
	for range 2 {
		if err := writeDocs(dir, []*measure{m}, "conditions"); err != nil {
			t.Fatal(err)
		}
	}
	page, _ := os.ReadFile(dir + "/performance.md")
	if text := string(page); !strings.HasPrefix(text, "before\n") || !strings.HasSuffix(text, "after\n") ||
		strings.Contains(text, "stale") || strings.Count(text, "| 123k ") != 1 {
		t.Errorf("page:\n%s", page)
	}
	svg, _ := os.ReadFile(dir + "/performance.svg")
	var drawn struct {
		Bars []struct{} `xml:"g>rect"`
	}
	if err := xml.Unmarshal(svg, &drawn); err != nil || len(drawn.Bars) != 2 {
		t.Errorf("%d bars (%v) in\n%s", len(drawn.Bars), err, svg)
	}
}
