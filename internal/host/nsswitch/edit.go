package nsswitch

import (
	"bytes"
	"errors"
	"slices"
	"strings"
)

const (
	// Entry is what Add puts on the hosts line.
	Entry = "mdns_minimal [NOTFOUND=return]"
	// Recommended is what Add appends to a file that has no hosts line.
	Recommended = "hosts:          files " + Entry + " dns\n"
)

// Add returns data with Entry on its hosts line, ahead of the sources that ask
// DNS. An mdns source that is there already is kept instead. The error names
// a fatal Problem: glibc would not read the result.
func Add(data []byte) ([]byte, error) {
	h := Parse(data)
	if i := slices.IndexFunc(h.Problems, func(p Problem) bool { return p.Fatal }); i >= 0 {
		return nil, errors.New(h.Problems[i].String())
	}
	text := string(data)
	last := h.Line == 0 || h.Line > bytes.Count(data, []byte("\n"))
	if last && text != "" && !strings.HasSuffix(text, "\n") {
		text += "\n"
	}
	dns := slices.IndexFunc(h.Sources, func(s Source) bool { return s.Name == "dns" || s.Name == "resolve" })
	switch {
	case h.Line == 0:
		text += Recommended
	case slices.ContainsFunc(h.Sources, Source.IsMDNS):
	case dns >= 0:
		at := h.Sources[dns].start
		text = text[:at] + Entry + " " + text[at:]
	default:
		text = text[:h.end] + " " + Entry + text[h.end:]
	}
	return []byte(text), nil
}

// Remove returns data without the mdns_minimal source of its hosts line.
func Remove(data []byte) []byte {
	h := Parse(data)
	i := slices.IndexFunc(h.Sources, func(s Source) bool { return s.Name == "mdns_minimal" })
	if i < 0 {
		return data
	}
	start, end := h.Sources[i].start, h.Sources[i].end
	if i+1 < len(h.Sources) {
		end = h.Sources[i+1].start
	} else {
		start = len(bytes.TrimRight(data[:start], " \t"))
	}
	return slices.Concat(data[:start], data[end:])
}
