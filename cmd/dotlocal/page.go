package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/term"
)

// style is the parameter of an SGR escape sequence.
type style string

const (
	plain  style = ""
	bold   style = "1"
	dim    style = "2"
	red    style = "31"
	green  style = "32"
	yellow style = "33"
)

// maxColumn keeps one long name from pushing a whole table off the screen.
const maxColumn = 48

// page lays out a report: unindented lines, and indented rows whose cells line
// up with those of the rows next to them.
type page struct {
	out    strings.Builder
	colour bool
	rows   []styledRow
}

type styledRow struct {
	style style
	cells []string
}

func newPage(w io.Writer) *page {
	f, ok := w.(*os.File)
	return &page{colour: ok && term.IsTerminal(int(f.Fd())) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"}
}

// report prints value as JSON, or as layOut has it.
func report[T any](cmd *cobra.Command, asJSON bool, value T, layOut func(*page, T)) error {
	if asJSON {
		return printJSON(cmd.OutOrStdout(), value)
	}
	p := newPage(cmd.OutOrStdout())
	layOut(p, value)
	return p.writeTo(cmd.OutOrStdout())
}

// heading starts a section.
func (p *page) heading(format string, args ...any) {
	p.gap()
	p.line(bold, format, args...)
}

// gap adds an empty line, except at the top.
func (p *page) gap() {
	p.endTable()
	if p.out.Len() > 0 {
		p.out.WriteByte('\n')
	}
}

func (p *page) line(s style, format string, args ...any) {
	p.endTable()
	p.put(s, harmless(fmt.Sprintf(format, args...)))
}

// field adds a row of a label and its value.
func (p *page) field(label, format string, args ...any) {
	p.row(plain, label, fmt.Sprintf(format, args...))
}

// row adds a row to the present table. Its last cell may be of any length.
func (p *page) row(s style, cells ...string) {
	row := styledRow{style: s}
	for _, cell := range cells {
		row.cells = append(row.cells, harmless(cell))
	}
	p.rows = append(p.rows, row)
}

// endTable makes the next row start columns of its own.
func (p *page) endTable() {
	widths := map[int]int{}
	for _, row := range p.rows {
		for i := range len(row.cells) - 1 {
			if n := utf8.RuneCountInString(row.cells[i]); n <= maxColumn {
				widths[i] = max(widths[i], n)
			}
		}
	}
	for _, row := range p.rows {
		var text strings.Builder
		for i, cell := range row.cells {
			fmt.Fprintf(&text, "  %-*s", widths[i], cell)
		}
		p.put(row.style, strings.TrimRight(text.String(), " "))
	}
	p.rows = nil
}

func (p *page) put(s style, text string) {
	if p.colour && s != plain {
		text = "\x1b[" + string(s) + "m" + text + "\x1b[0m"
	}
	p.out.WriteString(text + "\n")
}

// writeTo prints the page and empties it.
func (p *page) writeTo(w io.Writer) error {
	p.endTable()
	defer p.out.Reset()
	_, err := io.WriteString(w, p.out.String())
	return err
}

// harmless escapes what a terminal would act on. Unlike wire.Printable it leaves
// backslashes alone, so that text which is escaped already stays as it is.
func harmless(text string) string {
	var b strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if unicode.IsGraphic(r) && (r != utf8.RuneError || size > 1) {
			b.WriteString(text[:size])
		} else {
			for _, c := range []byte(text[:size]) {
				fmt.Fprintf(&b, `\%03d`, c)
			}
		}
		text = text[size:]
	}
	return b.String()
}

// counted returns "1 record" or "2 records".
func counted[N int | uint64](n N, noun string) string {
	switch {
	case n == 1:
	case strings.HasSuffix(noun, "y"):
		noun = strings.TrimSuffix(noun, "y") + "ies"
	case strings.HasSuffix(noun, "s"):
		noun += "es"
	default:
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// joined lists items with commas, or returns "none".
func joined[T any](items []T) string {
	if len(items) == 0 {
		return "none"
	}
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = fmt.Sprint(item)
	}
	return strings.Join(words, ", ")
}

// failIf gives a command whose report was printed, with err, the exit status 1.
func failIf(failed bool, err error) error {
	if failed && err == nil {
		return exitError{status: exitFailure}
	}
	return err
}
