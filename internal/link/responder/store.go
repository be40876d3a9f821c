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
	text, err := textfile.Read(path, maxStoreSize)
	if errors.Is(err, fs.ErrNotExist) {
		return Memory{}, nil
	} else if err != nil {
		return nil, err
	}
	var s stored
	if err := json.Unmarshal([]byte(text), &s); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if s.Version != storeVersion {
		return nil, fmt.Errorf("%s: version %d is not known", path, s.Version)
	}
	maps.DeleteFunc(s.Numbers, func(_ string, number int) bool { return number < 1 || number > maxNumber })
	return s.Numbers, nil
}

// Save replaces the file whole, or not at all.
func Save(path string, memory Memory) error {
	data, err := json.MarshalIndent(stored{storeVersion, memory}, "", "  ")
	if err != nil {
		return err
	}
	return renameio.WriteFile(path, append(data, '\n'), 0o644, renameio.WithTempDir(filepath.Dir(path)))
}
