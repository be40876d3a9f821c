// Package convert turns the settings of avahi-daemon and systemd-resolved into
// drop-ins for conf.d, and names what it cannot carry over.
//
// Only what a file says is carried over. A key that it leaves out keeps
// dotlocal's default, as nobody chose the other program's.
package convert

import (
	"errors"
	"fmt"
	"io/fs"

	"dotlocal/internal/base/textfile"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/wire"
)

// The drop-ins' names. Avahi's is read second, since with both replaced it decides
// about multicast DNS, and an admin's own files are read after both.
const (
	ResolvedDropIn = "00-resolved.toml"
	AvahiDropIn    = "01-avahi.toml"
)

const maxFileSize = 1 << 20

// AvahiState says what becomes of avahi-daemon on a machine.
type AvahiState int

// The states.
const (
	NoAvahi AvahiState = iota
	AvahiStays
	AvahiReplaced
)

// Machine is a running system or an image. Paths are absolute within it.
type Machine struct {
	// ReadFile follows symlinks, and takes /dev/null for an empty file. Its error,
	// and ReadDir's, matches fs.ErrNotExist for what is absent.
	ReadFile func(path string) ([]byte, error)
	ReadDir  func(path string) (names []string, err error)
	// Config is dotlocal's configuration as it is on disk, or nil.
	Config *config.Config
	// Avahi matters only to [Resolved].
	Avahi AvahiState
}

func (m Machine) readText(path string) (string, error) {
	data, err := m.ReadFile(path)
	if err != nil {
		return "", err
	}
	if len(data) > maxFileSize {
		return "", fmt.Errorf("%s: larger than the limit of %d bytes", path, maxFileSize)
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

func isAbsent(err error) bool { return errors.Is(err, fs.ErrNotExist) }

// Setting is a line of a file, with what is to be said about it.
type Setting struct {
	File string
	// Line is 0 when the whole file is meant.
	Line int
	// Key is "" for a line that sets nothing; Value is then all of it.
	Key, Value string
	Why        string
}

// String returns one line of printable text.
func (s Setting) String() string {
	if s.Line == 0 {
		return wire.Printable(s.File + ": " + s.Why)
	}
	text := s.Value
	if s.Key != "" {
		text = s.Key + "=" + s.Value
	}
	return wire.Printable(fmt.Sprintf("%s: %.120s: %s", s.place(), text, s.Why))
}

func (s Setting) place() string { return config.Origin{File: s.File, Line: s.Line}.String() }

func (s Setting) withValue(value string) Setting {
	s.Value = value
	return s
}

// Result is the outcome of a conversion.
type Result struct {
	// DropIn passes the configuration's checks beside the admin's files, and sets no
	// key that those do.
	DropIn string
	// Dropped are the settings that are lost, in whole or in part.
	Dropped []Setting
	// Refused are those that the machine must not lose.
	Refused []Setting
	// TLS says that resolved asked its servers over TLS only.
	TLS bool
}

// Err returns the refusals, or nil.
func (r Result) Err() error {
	var errs []error
	for _, s := range r.Refused {
		errs = append(errs, errors.New(s.String()))
	}
	return errors.Join(errs...)
}
