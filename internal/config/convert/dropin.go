package convert

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"dotlocal/internal/config"
	"dotlocal/internal/dns/wire"
)

// nssOnlyDropIn is the installer's too, and goes when a daemon is replaced in full.
const nssOnlyDropIn = "nss-only.toml"

// dropIn collects the keys of one drop-in, and what could not become one.
type dropIn struct {
	name, header string
	// admin is the configuration without the installer's files, and current with them.
	admin, current *config.Config
	entries        []entry
	result         Result
}

type entry struct {
	key, literal string
	from         Setting
}

func newDropIn(m Machine, name, flag string) (*dropIn, error) {
	d := &dropIn{name: name, current: cmp.Or(m.Config, config.Default())}
	d.header = "# " + config.GeneratedMark + " " + flag + ". The keys here replace those of\n# config.toml, and files with later names replace these.\n"
	var err error
	d.admin, err = AdminConfig(d.current)
	return d, err
}

// AdminConfig returns what c would be without the installer's drop-ins.
func AdminConfig(c *config.Config) (*config.Config, error) {
	own := slices.DeleteFunc(slices.Clone(c.Sources()), func(s config.Source) bool {
		return slices.Contains([]string{AvahiDropIn, ResolvedDropIn, nssOnlyDropIn}, filepath.Base(s.Path))
	})
	return config.FromSources(c.MainFile(), own)
}

func (d *dropIn) drop(s Setting, format string, args ...any) {
	s.Why = fmt.Sprintf(format, args...)
	d.result.Dropped = append(d.result.Dropped, s)
}

func (d *dropIn) refuse(s Setting, format string, args ...any) {
	s.Why = fmt.Sprintf(format, args...)
	d.result.Refused = append(d.result.Refused, s)
}

// set gives a key a value, unless the admin has given it another. from is zero for
// what the replacement itself needs.
func (d *dropIn) set(key string, value any, from Setting) {
	if obstacle, ok := d.try(entry{key, literal(value), from}); !ok {
		d.result.Dropped = append(d.result.Dropped, obstacle)
	}
}

// require turns on a key without which the replacement must not go ahead.
func (d *dropIn) require(key string, from Setting) {
	if obstacle, ok := d.try(entry{key, literal(true), from}); !ok {
		obstacle.Why += "; remove that line first"
		d.result.Refused = append(d.result.Refused, obstacle)
	}
}

func (d *dropIn) try(e entry) (obstacle Setting, ok bool) {
	entries := append(slices.Clone(d.entries), e)
	with, err := config.FromSources(d.admin.MainFile(), append(slices.Clone(d.admin.Sources()), config.Source{Path: d.name, Text: d.text(entries)}))
	at, own := d.admin.Origin(e.key), valueOf(d.admin, e.key)
	obstacle = e.from
	switch {
	case err == nil && valueOf(with, e.key) == own && (at.File != "" || !d.current.Sets(e.key)):
		// Repeating a value would only hide the admin's later changes to it.
		return Setting{}, true
	case at.File != "" && e.from.File == "":
		obstacle = Setting{at.File, at.Line, e.key, own, "dotlocal's own setting stays, though the replacement needs " + e.literal}
	case at.File != "":
		obstacle.Why = fmt.Sprintf("dotlocal's own setting stays: %s has %s = %s", at, e.key, own)
	case err != nil:
		obstacle.File, obstacle.Why = cmp.Or(obstacle.File, d.name), "dotlocal cannot use it: "+err.Error()
	default:
		d.entries = entries
		return Setting{}, true
	}
	return obstacle, false
}

func valueOf(c *config.Config, key string) string {
	settings := c.Settings()
	return settings[slices.IndexFunc(settings, func(s config.Setting) bool { return s.Key == key })].Value
}

func (d *dropIn) text(entries []entry) string {
	var tables []string
	lines := map[string]string{}
	for _, e := range entries {
		table, key, _ := strings.Cut(e.key, ".")
		if lines[table] == "" {
			tables = append(tables, table)
		}
		if e.from.File != "" {
			lines[table] += "# " + wire.Printable(e.from.Key+" in "+e.from.File) + "\n"
		}
		lines[table] += key + " = " + e.literal + "\n"
	}
	var text strings.Builder
	text.WriteString(d.header)
	for _, table := range tables {
		text.WriteString("\n[" + table + "]\n" + lines[table])
	}
	return text.String()
}

func (d *dropIn) finish() Result {
	d.result.DropIn = d.text(d.entries)
	slices.SortStableFunc(d.result.Dropped, func(a, b Setting) int { return cmp.Or(cmp.Compare(a.File, b.File), a.Line-b.Line) })
	return d.result
}

// literal writes a bool, a number, a string or a list of strings as TOML.
func literal(value any) string {
	switch v := value.(type) {
	case string:
		return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(v) + `"`
	case []string:
		items := make([]string, len(v))
		for i, item := range v {
			items[i] = literal(item)
		}
		return "[" + strings.Join(items, ", ") + "]"
	}
	return fmt.Sprint(value)
}
