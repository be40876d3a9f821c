package main

import (
	"errors"
	"fmt"
	"html"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"time"

	"dotlocal/tests/lab"
)

// The page's text between these lines is the benchmark's.
const (
	beginMark = "<!-- make bench writes from here -->\n"
	endMark   = "<!-- to here -->\n"
)

func writeDocs(dir string, measures []*measure, conditions string) error {
	page, err := os.ReadFile(dir + "/performance.md")
	if err != nil {
		return err
	}
	head, rest, begins := strings.Cut(string(page), beginMark)
	_, tail, ends := strings.Cut(rest, endMark)
	if !begins || !ends {
		return fmt.Errorf("%s/performance.md lacks the line %q or %q", dir, beginMark, endMark)
	}
	text := head + beginMark + "\n" + table(measures) + "\n" + conditions + "\n\n" + endMark + tail
	return errors.Join(
		os.WriteFile(dir+"/performance.md", []byte(text), 0o644),
		os.WriteFile(dir+"/performance.svg", []byte(chart(measures)), 0o644))
}

// conditions describes the run, the machine and the peers.
func conditions(t lab.T, s settings) string {
	h := lab.NewHost(t, "versions")
	version := func(args ...string) string {
		result := h.Run(args...)
		return regexp.MustCompile(`\d+(\.\d+)+`).FindString(result.Stdout + result.Stderr)
	}
	return fmt.Sprintf("Medians of %d rounds, with %d bursts of %v of load in each. Measured on %s with %d cores (%s), Linux %s, %s;\n"+
		"dnsmasq %s, Unbound %s, systemd-resolved %s, Avahi %s, dnsperf %s.",
		s.rounds, burstsPerRound, s.load, time.Now().Format(time.DateOnly), runtime.NumCPU(), procField(t, "/proc/cpuinfo", "model name"),
		version("uname", "-r"), runtime.Version(), version("dnsmasq", "--version"), version("unbound", "-V"),
		version("resolvectl", "--version"), version("avahi-daemon", "--version"), version("dnsperf", "-h"))
}

// Sizes in the chart, in pixels.
const (
	columns     = 2
	panelWidth  = 440
	panelHeight = 140
	margin      = 16
	labelWidth  = 70
	longestBar  = 280
	barPitch    = 22
	barHeight   = 16
)

// chart draws a panel of bars for each target in which peers were measured.
func chart(measures []*measure) string {
	measures = slices.DeleteFunc(slices.Clone(measures), func(m *measure) bool { return m.target == 0 || len(m.samples) < 2 })
	width, height := columns*panelWidth+margin, (len(measures)+columns-1)/columns*panelHeight+margin
	var svg strings.Builder
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="12" fill="#222">
<title>dotlocal and its peers</title>
<rect width="100%%" height="100%%" fill="#fff"/>
`, width, height)
	for i, m := range measures {
		fmt.Fprintf(&svg, "<g transform=\"translate(%d %d)\">\n", margin+i%columns*panelWidth, margin+i/columns*panelHeight)
		drawPanel(&svg, m)
		svg.WriteString("</g>\n")
	}
	return svg.String() + "</svg>\n"
}

func drawPanel(svg *strings.Builder, m *measure) {
	better := "less"
	if m.moreIsBetter {
		better = "more"
	}
	fmt.Fprintf(svg, `<text y="12"><tspan font-weight="bold">%s</tspan><tspan dx="6" fill="#666">%s, %s is better</tspan></text>`+"\n",
		html.EscapeString(strings.ReplaceAll(m.title, "`", "")), m.unit, better)
	var most float64
	for c := range m.samples {
		v, _ := m.median(c)
		most = max(most, v)
	}
	y := barPitch
	for _, c := range contenders {
		v, ok := m.median(c)
		if !ok {
			continue
		}
		colour, length, baseline := "#aab2bb", max(1, longestBar*v/most), y+barHeight-4
		if c == dotlocal {
			colour = "#1565c0"
		}
		fmt.Fprintf(svg, `<text x="%d" y="%d" text-anchor="end">%s</text>`, labelWidth-6, baseline, c)
		fmt.Fprintf(svg, `<rect x="%d" y="%d" width="%.1f" height="%d" fill="%s"/>`, labelWidth, y, length, barHeight, colour)
		fmt.Fprintf(svg, `<text x="%.1f" y="%d">%s</text>`+"\n", labelWidth+length+6, baseline, figure(v))
		y += barPitch
	}
}
