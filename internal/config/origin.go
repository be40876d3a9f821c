package config

import (
	"cmp"
	"fmt"
	"strings"
)

// Origin is the place in a file where a key was set. The zero value is a default.
type Origin struct {
	File string
	Line int
}

// String returns "FILE:LINE", or "" for a default.
func (o Origin) String() string {
	if o.File == "" {
		return ""
	}
	return fmt.Sprintf("%s:%d", o.File, o.Line)
}

// Key returns the path of a key in the i-th of an array of tables.
func Key(array string, i int, key string) string { return fmt.Sprintf("%s[%d].%s", array, i, key) }

// Origin returns where a key, such as "mdns.timeout", was set.
func (c *Config) Origin(key string) Origin { return c.origins[key] }

// Sets reports whether any file sets a key.
func (c *Config) Sets(key string) bool { return c.origins[key].File != "" }

// FileFor returns the file in which to change a key: the one that set it, or else
// the main one.
func (c *Config) FileFor(key string) string { return cmp.Or(c.origins[key].File, c.main) }

// MainFile returns the path of the main file, which need not exist.
func (c *Config) MainFile() string { return c.main }

// nearest returns the origin of path or else of the closest thing around it.
func nearest(origins map[string]Origin, path string) Origin {
	for {
		end := strings.LastIndexAny(path, ".[")
		if o, ok := origins[path]; ok || end < 0 {
			return o
		}
		path = path[:end]
	}
}

// Errorf returns an error about a key that names its file and line.
func (c *Config) Errorf(key, format string, args ...any) error {
	return keyError(nearest(c.origins, key), key, fmt.Errorf(format, args...))
}

func keyError(at Origin, path string, err error) error {
	// The line tells the elements of an array apart better than their numbers.
	key := ""
	for part := range strings.SplitSeq(path, "]") {
		part, _, _ = strings.Cut(part, "[")
		key += part
	}
	if at.File == "" {
		return fmt.Errorf("%s: %w", key, err)
	}
	return fmt.Errorf("%s: %s: %w", at, key, err)
}
