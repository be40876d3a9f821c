package responder

import (
	"encoding/json"
	"maps"
	"path/filepath"

	"github.com/google/renameio/v2"

	"dotlocal/internal/base/statefile"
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
	if _, err := statefile.Read(path, maxStoreSize, storeVersion, &s); err != nil {
		return nil, err
	}
	maps.DeleteFunc(s.Numbers, func(_ string, number int) bool { return number < 1 || number > maxNumber })
	return s.Numbers, nil
}

// Save replaces the file whole, or not at all.
func Save(path string, memory Memory) error { return writeStore(path, stored{storeVersion, memory}) }

func writeStore(path string, content any) error {
	data, err := json.MarshalIndent(content, "", "  ")
	if err != nil {
		return err
	}
	return renameio.WriteFile(path, append(data, '\n'), 0o644, renameio.WithTempDir(filepath.Dir(path)))
}
