package responder

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"

	"github.com/google/renameio/v2"

	"dotlocal/internal/base/textfile"
)

const (
	storeVersion = 1
	maxStoreSize = 1 << 20
	// maxNumber keeps a damaged file from making a name of nothing but digits.
	maxNumber = 1_000_000
)

type stored struct {
	Version int    `json:"version"`
	Numbers Memory `json:"numbers"`
}

// Load reads what Save wrote. No file is no error.
func Load(path string) (Memory, error) {
	s := stored{Numbers: Memory{}}
	if err := readStore(path, maxStoreSize, &s, &s.Version); err != nil {
		return nil, err
	}
	maps.DeleteFunc(s.Numbers, func(_ string, number int) bool { return number < 1 || number > maxNumber })
	return s.Numbers, nil
}

// Save replaces the file whole, or not at all.
func Save(path string, memory Memory) error { return writeStore(path, stored{storeVersion, memory}) }

// readStore leaves content as it is if there is no file. version points into content.
func readStore(path string, limit int64, content any, version *int) error {
	text, err := textfile.Read(path, limit)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if err := json.Unmarshal([]byte(text), content); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if *version != storeVersion {
		return fmt.Errorf("%s: version %d is not known", path, *version)
	}
	return nil
}

func writeStore(path string, content any) error {
	data, err := json.MarshalIndent(content, "", "  ")
	if err != nil {
		return err
	}
	return renameio.WriteFile(path, append(data, '\n'), 0o644, renameio.WithTempDir(filepath.Dir(path)))
}
