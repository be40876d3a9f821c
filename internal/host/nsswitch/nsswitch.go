// Package nsswitch reads and edits the hosts line of nsswitch.conf.
//
// It works on the file's own bytes, because glibc does: a line that glibc
// would miss is reported as a Problem, not read as if it were clean.
package nsswitch

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"

	"dotlocal/internal/base/rootpath"
	"dotlocal/internal/base/textfile"
)

const (
	// Path is the file that glibc reads.
	Path = "/etc/nsswitch.conf"
	// VendorPath stands in for a missing Path on openSUSE.
	VendorPath = "/usr/etc/nsswitch.conf"
	// MaxSize is hundreds of times a real file.
	MaxSize = 1 << 20

	bom    = "\ufeff"
	blanks = " \t\r\n\v\f"
)

// A Status is the outcome of asking one source.
type Status int

// The statuses, as nsswitch.conf(5) names them.
const (
	Success Status = iota
	NotFound
	Unavail
	TryAgain
)

var statusNames = []string{"SUCCESS", "NOTFOUND", "UNAVAIL", "TRYAGAIN"}

// String returns the status as it is written in the file.
func (s Status) String() string { return statusNames[s] }

var (
	mdnsModules = []string{"mdns", "mdns4", "mdns6", "mdns_minimal", "mdns4_minimal", "mdns6_minimal"}
	// databases are those whose syntax errors make glibc drop the whole file.
	databases = []string{
		"aliases", "ethers", "group", "group_compat", "gshadow", "hosts", "initgroups", "netgroup", "networks",
		"passwd", "passwd_compat", "protocols", "publickey", "rpc", "services", "shadow", "shadow_compat",
	}
)

// A Source is one module on the hosts line.
type Source struct {
	// Name stands for libnss_NAME.so.2.
	Name string
	// Actions is the bracketed text that follows, if any.
	Actions string

	stops      [TryAgain + 1]bool
	start, end int // of Name and Actions, in the file
}

// Stops reports whether the lookup ends when this source gives status.
func (s Source) Stops(status Status) bool { return s.stops[status] }

// IsMDNS reports whether the source is one of dotlocal's modules.
func (s Source) IsMDNS() bool { return slices.Contains(mdnsModules, s.Name) }

// String returns the source as it is written.
func (s Source) String() string { return strings.TrimSpace(s.Name + " " + s.Actions) }

// A Problem is a place where glibc does not read what the author meant.
type Problem struct {
	Line int
	// Text names the cause and the remedy.
	Text string
	// Fatal says that glibc ignores or misreads the hosts line until a person
	// mends the file.
	Fatal bool
}

// String returns "line N: TEXT".
func (p Problem) String() string { return fmt.Sprintf("line %d: %s", p.Line, p.Text) }

// Hosts is how glibc looks up host names.
type Hosts struct {
	// Line is the number of the line in force. It is 0 if there is none, and
	// Sources then holds glibc's default.
	Line     int
	Sources  []Source
	Problems []Problem

	end int // in the file, just past the line's last source or its colon
}

// Read parses the nsswitch.conf of the system at root. A missing file gives
// glibc's default.
func Read(root string) (*Hosts, error) {
	data, err := readFile(root, Path)
	if rootpath.IsAbsent(err) {
		data, err = readFile(root, VendorPath)
	}
	if err != nil && !rootpath.IsAbsent(err) {
		return nil, err
	}
	return Parse(data), nil
}

func readFile(root, path string) ([]byte, error) {
	name, err := rootpath.Follow(root, path)
	if err != nil {
		return nil, err
	}
	f, err := os.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, MaxSize+1))
	if len(data) > MaxSize {
		return nil, fmt.Errorf("%s: larger than the limit of %d bytes", name, MaxSize)
	}
	return data, err
}

// Parse finds the hosts line that is in force: the last.
func Parse(data []byte) *Hosts {
	defaults := [TryAgain + 1]bool{Success: true}
	h := &Hosts{Sources: []Source{{Name: "files", stops: defaults}, {Name: "dns", stops: defaults}}}
	if textfile.IsUTF16(data) || bytes.HasPrefix(data, []byte("\x00\x00\xfe\xff")) {
		h.fatal(1, "the file has NUL bytes, as UTF-16 does, and glibc cannot read it; save it as UTF-8")
		return h
	}
	if bytes.Contains(bytes.TrimSpace(data), []byte("\r")) && !bytes.Contains(data, []byte("\n")) {
		h.fatal(1, "lines end in CR alone, so glibc sees a single line; save the file with LF line ends")
		return h
	}
	number, offset := 0, 0
	for line := range strings.Lines(string(data)) {
		number++
		h.parseLine(number, offset, line)
		offset += len(line)
	}
	return h
}

func (h *Hosts) fatal(line int, format string, args ...any) {
	h.Problems = append(h.Problems, Problem{line, fmt.Sprintf(format, args...), true})
}

func (h *Hosts) parseLine(number, offset int, line string) {
	visible, hidden := textfile.CutNUL(line)
	code, comment, _ := strings.Cut(visible, "#")
	rest := strings.TrimLeft(code, blanks)
	database := rest[:wordLen(rest, ":")]
	rest = rest[len(database):]
	switch {
	case strings.HasPrefix(database, bom) && strings.EqualFold(strings.TrimLeft(database, bom), "hosts"):
		h.fatal(number, "glibc ignores the hosts line because it starts with a byte-order mark; save the file without one")
	case database != "hosts" && strings.EqualFold(database, "hosts"):
		h.fatal(number, "glibc ignores %q; write it in lower case", database)
	}
	if !slices.Contains(databases, database) {
		return
	}
	rest = strings.TrimLeft(rest, blanks+":")
	sources, err := parseSources(rest, offset+len(code)-len(rest))
	if err != nil {
		h.fatal(number, "%v, so glibc rejects the whole file", err)
		return
	}
	if database != "hosts" {
		return
	}
	h.Line, h.Sources, h.end = number, sources, offset+len(strings.TrimRight(code, blanks))
	note := func(text string) { h.Problems = append(h.Problems, Problem{Line: number, Text: text}) }
	for _, source := range sources {
		if strings.ContainsFunc(source.Name, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`"',;`, r) }) {
			h.fatal(number, "glibc takes %+.40q for one module's name; separate names with plain spaces", source.Name)
		} else if lower := strings.ToLower(source.Name); lower != source.Name {
			note(fmt.Sprintf("glibc finds no module %q; write %q", source.Name, lower))
		}
	}
	if strings.TrimSpace(comment) != "" {
		note("since 2.33 glibc takes the words after # for modules; move the comment to a line of its own")
	}
	if hidden {
		note(textfile.ErrNUL.Error() + "; remove it")
	}
	if !strings.HasSuffix(line, "\n") {
		note("since 2.33 glibc drops a last line that has no newline; add one")
	}
}

// wordLen returns the length of s up to a blank or one of stops.
func wordLen(s, stops string) int {
	if i := strings.IndexAny(s, blanks+stops); i >= 0 {
		return i
	}
	return len(s)
}

// parseSources reads text, which begins at offset in the file.
func parseSources(text string, offset int) ([]Source, error) {
	var sources []Source
	at := func(rest string) int { return offset + len(text) - len(rest) }
	for rest := text; rest != ""; rest = strings.TrimLeft(rest, blanks) {
		source := Source{Name: rest[:wordLen(rest, "[")], start: at(rest)}
		if source.Name == "" {
			return nil, fmt.Errorf("%.40q follows no module", strings.TrimSpace(rest))
		}
		source.stops[Success] = true
		rest = rest[len(source.Name):]
		if group := strings.TrimLeft(rest, blanks); strings.HasPrefix(group, "[") {
			inside, after, closed := strings.Cut(group[1:], "]")
			if !closed || !source.setActions(inside) {
				return nil, fmt.Errorf("%.40q is not [STATUS=action]", strings.TrimSpace(group[:len(group)-len(after)]))
			}
			source.Actions, rest = "["+inside+"]", after
		}
		source.end = at(rest)
		sources = append(sources, source)
	}
	return sources, nil
}

func (s *Source) setActions(text string) bool {
	words := strings.Fields(strings.ToUpper(strings.ReplaceAll(text, "=", " = ")))
	for rule := range slices.Chunk(words, 3) {
		name, negated := strings.CutPrefix(rule[0], "!")
		named := slices.Index(statusNames, name)
		if len(rule) < 3 || named < 0 || rule[1] != "=" || !slices.Contains([]string{"RETURN", "CONTINUE", "MERGE"}, rule[2]) {
			return false
		}
		for status := range s.stops {
			if (status == named) != negated {
				s.stops[status] = rule[2] == "RETURN"
			}
		}
	}
	return len(words) > 0
}
