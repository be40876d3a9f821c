package config

import (
	"slices"
	"strings"
)

// GeneratedMark begins the first comment of a drop-in that the installer has written.
const GeneratedMark = "Written by dotlocal install"

// hiddenByInstaller names the keys of the main file that such a drop-in replaces. The
// installer leaves out those that are set, but the admin may set one afterwards.
func (c *Config) hiddenByInstaller() []error {
	isGenerated := func(s Source) bool { return strings.HasPrefix(s.Text, "# "+GeneratedMark) }
	if !slices.ContainsFunc(c.sources, isGenerated) || c.sources[0].Path != c.main {
		return nil
	}
	alone := Default()
	if alone.merge(c.main, c.sources[0].Text) != nil {
		return nil
	}
	inForce := map[string]string{}
	for _, s := range c.Settings() {
		inForce[s.Key] = s.Value
	}
	var errs []error
	for _, s := range alone.Settings() {
		by := c.Origin(s.Key)
		if s.Origin != "" && s.Value != inForce[s.Key] && slices.ContainsFunc(c.sources, func(s Source) bool { return s.Path == by.File && isGenerated(s) }) {
			errs = append(errs, alone.Errorf(s.Key, "has no effect, as the installer has set it at %s; remove it there", by))
		}
	}
	return errs
}
