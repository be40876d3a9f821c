package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"dotlocal/internal/textfile"
	"dotlocal/internal/wire"
)

const (
	// DefaultPath is the main file; it need not exist.
	DefaultPath = "/etc/dotlocal/config.toml"
	maxFileSize = 1 << 20
	maxErrors   = 10
)

// Load reads the main file and then, in the order of their names, conf.d/*.toml
// beside it. A later file replaces the keys that it sets, and adds to arrays of
// tables. An empty path means DefaultPath.
func Load(path string) (*Config, error) {
	if path == "" {
		path = DefaultPath
	}
	dir := filepath.Join(filepath.Dir(path), "conf.d")
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	paths := []string{path}
	for _, e := range entries {
		// Editors keep their locks and swap files under names with a leading dot.
		if strings.EqualFold(filepath.Ext(e.Name()), ".toml") && !strings.HasPrefix(e.Name(), ".") {
			paths = append(paths, filepath.Join(dir, e.Name()))
		}
	}
	c := Default()
	for _, path := range paths {
		text, err := textfile.Read(path, maxFileSize)
		if path == DefaultPath && errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err == nil {
			err = c.merge(path, text)
		}
		if err != nil {
			return nil, err
		}
	}
	return c.checked()
}

// Parse is Load for the text of one file, called path in errors.
func Parse(path, text string) (*Config, error) {
	c := Default()
	if err := c.merge(path, text); err != nil {
		return nil, err
	}
	return c.checked()
}

func (c *Config) merge(path, text string) error {
	var document map[string]any
	if err := toml.Unmarshal([]byte(text), &document); err != nil {
		return syntaxError(path, text, err)
	}
	d := decoder{config: c, lines: keyLines(path, []byte(text))}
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
	_, value, isKey := strings.Cut(line, "=")
	switch {
	case strings.HasPrefix(line, ";") || strings.HasPrefix(line, "//"):
		message += "; comments start with #"
	case strings.ContainsAny(line, "“”‘’"):
		message += `; use straight quotes (")`
	case strings.Contains(line, "\u00a0"):
		message += "; the line has a no-break space"
	case strings.ToValidUTF8(line, "") != line:
		message += "; save the file as UTF-8"
	case isKey && !strings.ContainsAny(value, `"'`) && !strings.Contains(message, "already"):
		message += "; text needs quotes, and true and false are lower case"
	}
	return fmt.Errorf("%s:%d: %s: %s", path, number, wire.Printable(fmt.Sprintf("%.80s", line)), wire.Printable(message))
}
