package dnssd

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"dotlocal/internal/base/textfile"
)

const (
	// maxServices bounds the services of a directory, and maxInFile those of a file.
	maxServices, maxInFile = 2048, 256
	maxFiles               = 2048
	maxFileSize            = 64 << 10
)

// ReadDir reads the *.service files in dir. A bad file gives a problem that names
// it. What it gave in previous stays, so that a slip in an edit withdraws nothing.
// A problem that is a Warning concerns a file that was read.
func ReadDir(dir string, previous []Service) (services []Service, problems []error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return previous, []error{err}
	}
	entries = slices.DeleteFunc(entries, func(e fs.DirEntry) bool {
		return strings.HasPrefix(e.Name(), ".") || !strings.EqualFold(filepath.Ext(e.Name()), ".service")
	})
	if len(entries) > maxFiles {
		entries, problems = entries[:maxFiles], []error{fmt.Errorf("%s: only the first %d files are read", dir, maxFiles)}
	}
	for _, e := range entries {
		path := filepath.Join(dir, e.Name())
		found, warnings, err := readFile(path)
		for _, w := range warnings {
			problems = append(problems, w)
		}
		if err != nil {
			problems = append(problems, err)
			found = slices.DeleteFunc(slices.Clone(previous), func(s Service) bool { return s.Origin != path })
		}
		if len(services)+len(found) > maxServices {
			return services, append(problems, fmt.Errorf("%s: this file and later ones are past the limit of %d services", path, maxServices))
		}
		services = append(services, found...)
	}
	return services, problems
}

func readFile(path string) ([]Service, []Warning, error) {
	text, err := readRegular(path, maxFileSize)
	if err != nil {
		return nil, nil, err
	}
	return ParseFile(path, text)
}

func readRegular(path string, limit int64) (string, error) {
	// Opening a pipe would wait for ever.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return "", fmt.Errorf("%s: not a regular file", path)
	}
	return textfile.Read(path, limit)
}
