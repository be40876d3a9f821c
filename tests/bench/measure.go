package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// contender is a program under test.
type contender string

const (
	dotlocal contender = "dotlocal"
	dnsmasq  contender = "dnsmasq"
	unbound  contender = "Unbound"
	resolved contender = "resolved"
	avahi    contender = "Avahi"
)

var contenders = []contender{dotlocal, dnsmasq, unbound, resolved, avahi}

// measure is a row of the table.
type measure struct {
	title, unit string
	// moreIsBetter also says on which side of the target the ratio should be.
	moreIsBetter bool
	// target is 0 for a measure that has none.
	target float64
	// The ratio is dotlocal's median to the best median among against in
	// baseline. By default those are all the peers, in this measure.
	baseline *measure
	against  []contender
	// together compares with the sum of those instead.
	together bool

	samples map[contender][]float64
}

func (m *measure) add(c contender, sample float64) {
	if m.samples == nil {
		m.samples = map[contender][]float64{}
	}
	m.samples[c] = append(m.samples[c], sample)
}

func (m *measure) median(c contender) (float64, bool) {
	sorted := slices.Sorted(slices.Values(m.samples[c]))
	if len(sorted) == 0 {
		return 0, false
	}
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2, true
}

// ratio compares dotlocal with its best rival. It fails where there is none, or
// the rival's figure is zero.
func (m *measure) ratio() (ratio float64, rival contender, ok bool) {
	baseline, against := m.baseline, m.against
	if baseline == nil {
		baseline = m
	}
	if against == nil {
		against = contenders[1:]
	}
	var best float64
	for _, c := range against {
		v, ok := baseline.median(c)
		switch {
		case ok && m.together:
			best, rival = best+v, "both"
		case ok && (rival == "" || (v > best) == m.moreIsBetter):
			best, rival = v, c
		}
	}
	ours, ok := m.median(dotlocal)
	return ours / best, rival, ok && best > 0
}

// verdict returns the cells that judge the measure.
func (m *measure) verdict() (ratioCell, targetCell string) {
	ratio, rival, ok := m.ratio()
	if !ok {
		return "", ""
	}
	ratioCell = figure(ratio) + "× " + string(rival)
	if m.target == 0 {
		return ratioCell, ""
	}
	sign, met := "≤", ratio <= m.target
	if m.moreIsBetter {
		sign, met = "≥", ratio >= m.target
	}
	if met {
		return ratioCell, fmt.Sprintf("%s %v×, met", sign, m.target)
	}
	return ratioCell, fmt.Sprintf("%s %v×, **missed**", sign, m.target)
}

// figure writes v to three significant digits.
func figure(v float64) string {
	if v >= 10_000 {
		return figure(v/1000) + "k"
	}
	if v == 0 {
		return "0"
	}
	return strconv.FormatFloat(v, 'f', max(0, 2-int(math.Floor(math.Log10(v)))), 64)
}

// table writes the measures as Markdown that also lines up in a terminal.
func table(measures []*measure) string {
	cells := [][]string{{"Measure"}}
	for _, c := range contenders {
		cells[0] = append(cells[0], string(c))
	}
	cells[0] = append(cells[0], "Ratio", "Target")
	for _, m := range measures {
		row := []string{m.title + ", " + m.unit}
		for _, c := range contenders {
			if v, ok := m.median(c); ok {
				row = append(row, figure(v))
			} else {
				row = append(row, "")
			}
		}
		ratio, target := m.verdict()
		cells = append(cells, append(row, ratio, target))
	}

	widths, rule := make([]int, len(cells[0])), make([]string, len(cells[0]))
	for i := range widths {
		for _, row := range cells {
			widths[i] = max(widths[i], len([]rune(row[i])))
		}
		rule[i] = strings.Repeat("-", widths[i])
	}
	var out strings.Builder
	for _, row := range slices.Insert(cells, 1, rule) {
		for i, cell := range row {
			fmt.Fprintf(&out, "| %-*s ", widths[i], cell)
		}
		out.WriteString("|\n")
	}
	return out.String()
}
