package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"dotlocal/internal/base/textfile"
	"dotlocal/internal/dns/wire"
)

const (
	// DefaultPath is the main file; it need not exist.
	DefaultPath = "/etc/dotlocal/config.toml"
	maxFileSize = 1 << 20
	maxErrors   = 10
)

// badByte stands for a byte that TOML forbids even in a comment. It is a private
// use character, which no setting has.
const badByte = '\U0010fffd'

const badByteAdvice = "has a control character or a byte of another encoding; remove it, or save the file as UTF-8"

// Source is the text of one file of a configuration.
type Source struct {
	Path string `json:"path"`
	Text string `json:"text"`
}

// Load reads the main file and then, in the order of their names, conf.d/*.toml
// beside it. A later file replaces the keys that it sets, and adds to arrays of
// tables. An empty path means DefaultPath.
func Load(path string) (*Config, error) {
	path = cmp.Or(path, DefaultPath)
	entries, err := os.ReadDir(DropInDir(path))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	paths := []string{path}
	for _, e := range entries {
		if IsDropIn(e.Name()) {
			paths = append(paths, filepath.Join(DropInDir(path), e.Name()))
		}
	}
	var sources []Source
	for _, path := range paths {
		text, err := textfile.Read(path, maxFileSize)
		if path == DefaultPath && errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return nil, err
		}
		sources = append(sources, Source{path, text})
	}
	return FromSources(path, sources)
}

// IsDropIn reports whether a file of that name in conf.d is read. Editors keep their
// locks and swap files under names with a leading dot.
func IsDropIn(name string) bool {
	return strings.EqualFold(filepath.Ext(name), ".toml") && !strings.HasPrefix(name, ".")
}

// DropInDir returns the directory whose files are read after the main one.
func DropInDir(main string) string { return filepath.Join(filepath.Dir(main), "conf.d") }

// Parse is Load for the text of one file, called path in errors.
func Parse(path, text string) (*Config, error) { return FromSources(path, []Source{{path, text}}) }

// FromSources is Load for files that have been read. main need not be among them.
func FromSources(main string, sources []Source) (*Config, error) {
	c := Default()
	c.main, c.sources = main, sources
	for _, s := range sources {
		if err := c.merge(s.Path, s.Text); err != nil {
			return nil, err
		}
	}
	return c.checked()
}

// Sources returns what FromSources needs to make c again.
func (c *Config) Sources() []Source { return c.sources }

// markBadBytes lets a comment hold any byte. The decoder refuses the mark in a value.
func markBadBytes(text string) []byte {
	return bytes.Map(func(r rune) rune {
		if r < ' ' && r != '\t' && r != '\n' && r != '\r' || r == 0x7f {
			return badByte
		}
		return r
	}, bytes.ToValidUTF8([]byte(text), []byte(string(badByte))))
}

func (c *Config) merge(path, text string) error {
	var document map[string]any
	marked := markBadBytes(text)
	if err := toml.Unmarshal(marked, &document); err != nil {
		return syntaxError(path, text, err)
	}
	d := decoder{config: c, lines: keyLines(path, marked)}
	d.table(reflect.ValueOf(c).Elem(), document, place{})
	c.Files = append(c.Files, path)
	return errors.Join(d.errs[:min(len(d.errs), maxErrors)]...)
}

func syntaxError(path, text string, err error) error {
	message := strings.TrimPrefix(err.Error(), "toml: ")
	decodeErr, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return fmt.Errorf("%s: %s", path, wire.Printable(message))
	}
	number, _ := decodeErr.Position()
	lines := strings.Split(text, "\n")
	line := strings.TrimSpace(lines[min(max(number, 1), len(lines))-1])
	code, _, _ := strings.Cut(line, "#")
	_, value, isKey := strings.Cut(line, "=")
	switch {
	case strings.HasPrefix(line, ";") || strings.HasPrefix(line, "//"):
		message += "; comments start with #"
	case strings.ContainsAny(line, "“”‘’"):
		message += `; use straight quotes (")`
	case strings.Contains(line, "\u00a0"):
		message += "; the line has a no-break space"
	case bytes.ContainsRune(markBadBytes(code), badByte):
		message = badByteAdvice
	case isKey && !strings.ContainsAny(value, `"'`) && !strings.Contains(message, "already"):
		message += "; text needs quotes, and true and false are lower case"
	}
	return fmt.Errorf("%s:%d: %s: %s", path, number, wire.Printable(fmt.Sprintf("%.80s", line)), wire.Printable(message))
}
