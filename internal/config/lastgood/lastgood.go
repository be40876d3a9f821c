// Package lastgood stores the configuration that is in force, for a start at
// which the admin's files cannot be used.
//
// The daemon's user can write the file, so only a process that has given up root
// may use this package.
package lastgood

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/google/renameio/v2"

	"dotlocal/internal/base/textfile"
	"dotlocal/internal/config"
	"dotlocal/internal/config/cafile"
	"dotlocal/internal/dns/anchors"
)

const (
	version = 1
	// maxSize holds the largest CA file, and several files of the largest size.
	maxSize = 16 << 20
)

// Store keeps the configuration of one main file.
type Store struct {
	path, main string
}

// Config is what a Store keeps. The certificates and the trust anchors are kept
// too, since their files may be what fails.
type Config struct {
	Config      *config.Config
	Authorities cafile.Authorities
	// Anchors are those of dnssec.trust_anchors, and never the distribution's.
	Anchors anchors.Set
}

// stored is the file's form. It holds the admin's text, which every later
// release can read, and in which keys keep their lines.
type stored struct {
	Version     int             `json:"version"`
	Files       []config.Source `json:"files"`
	Authorities string          `json:"ca_certificates,omitempty"`
	Anchors     string          `json:"trust_anchors,omitempty"`
}

// New returns the store in dir for the main file at the absolute path main. Each
// has its own, so that a trial with --config leaves the machine's alone.
func New(dir, main string) Store {
	name := "last-good-config.json"
	if main != config.DefaultPath {
		name = fmt.Sprintf("last-good-config-%.8x.json", sha256.Sum256([]byte(main)))
	}
	return Store{filepath.Join(dir, name), main}
}

// Save replaces the file whole, or not at all. If that has c already, nothing is written.
func (s Store) Save(c Config) error {
	data, err := json.MarshalIndent(stored{version, append([]config.Source{}, c.Config.Sources()...), c.Authorities.PEM(), c.Anchors.Text()}, "", "  ")
	if err != nil {
		return err
	}
	data = append(data, '\n')
	if len(data) > maxSize {
		return fmt.Errorf("%s: larger than the limit of %d bytes", s.path, maxSize)
	}
	if old, err := textfile.Read(s.path, maxSize); err == nil && old == string(data) {
		return nil
	}
	return renameio.WriteFile(s.path, data, 0o600, renameio.WithTempDir(filepath.Dir(s.path)), renameio.WithStaticPermissions(0o600))
}

// Load returns what Save wrote, and when. It passes the checks of any
// configuration again. The error matches fs.ErrNotExist if there is none.
func (s Store) Load() (c Config, savedAt time.Time, err error) {
	info, err := os.Stat(s.path)
	if err != nil {
		return c, savedAt, err
	}
	text, err := textfile.Read(s.path, maxSize)
	if err != nil {
		return c, savedAt, err
	}
	c, err = s.parse(text)
	if err != nil {
		return Config{}, savedAt, fmt.Errorf("%s: %w", s.path, err)
	}
	return c, info.ModTime(), nil
}

func (s Store) parse(text string) (c Config, err error) {
	var file stored
	err = json.Unmarshal([]byte(text), &file)
	switch {
	case file.Version > version:
		return c, fmt.Errorf("version %d is from a later release", file.Version)
	case err != nil:
		return c, fmt.Errorf("the file is damaged: %w", err)
	case file.Version != version || file.Files == nil:
		return c, errors.New("the file is damaged: it lacks a version or the list of files")
	}
	c.Config, err = config.FromSources(s.main, file.Files)
	if err != nil {
		return c, err
	}
	if c.Config.Upstream.CAFile != "" {
		c.Authorities, err = cafile.Parse(file.Authorities)
	}
	if d := &c.Config.DNSSEC; err == nil && (file.Anchors != "" || d.Validate && len(d.TrustAnchors) > 0) {
		c.Anchors, err = anchors.Parse("the stored trust anchors", file.Anchors)
	}
	return c, err
}
