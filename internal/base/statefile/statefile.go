// Package statefile reads the JSON files in which state outlasts a process.
package statefile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"

	"dotlocal/internal/base/textfile"
)

// Read decodes a file of at most limit bytes, whose key "version" must have the given
// value. No file is no error, and leaves content as it is.
func Read(path string, limit int64, version int, content any) (found bool, err error) {
	text, err := textfile.Read(path, limit)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	// The version comes first, as another may give the same keys other types.
	var head struct {
		Version int `json:"version"`
	}
	data := []byte(text)
	if err := json.Unmarshal(data, &head); err != nil {
		return false, fmt.Errorf("%s: %w", path, err)
	}
	if head.Version != version {
		return false, fmt.Errorf("%s: version %d is not known", path, head.Version)
	}
	if err := json.Unmarshal(data, content); err != nil {
		return false, fmt.Errorf("%s: %w", path, err)
	}
	return true, nil
}
