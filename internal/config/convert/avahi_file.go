package convert

import (
	"strings"

	"dotlocal/internal/base/textfile"
)

// avahiFile holds the settings of avahi-daemon.conf by "group/key", in lower case.
type avahiFile map[string]Setting

// parseAvahi reads what avahi-daemon does, and also lines on which that would not
// start: an admin who has just made such a slip still means the rest.
func parseAvahi(d *dropIn, text string) avahiFile {
	file, group := avahiFile{}, ""
	for i, line := range strings.Split(text, "\n") {
		line, _ = textfile.CutNUL(line)
		line = strings.Trim(line, " \t")
		key, value, isAssignment := strings.Cut(line, "=")
		s := Setting{File: avahiConf, Line: i + 1, Key: strings.TrimSpace(key), Value: value}
		if s.Key != key {
			s.Value = strings.TrimSpace(value)
		}
		id := group + "/" + strings.ToLower(s.Key)
		first, repeated := file[id]
		switch {
		case line == "" || beginsWithAny(line, "#%;"):
		case line[0] == '[':
			group, _, _ = strings.Cut(strings.ToLower(line[1:]), "]")
			group = strings.TrimSpace(group)
		case !isAssignment || group == "":
			d.drop(Setting{File: avahiConf, Line: s.Line, Value: line}, "avahi-daemon too takes only KEY=VALUE, below a [group]")
		case !repeated:
			file[id] = s
		case id == "server/browse-domains":
			d.drop(s, noBrowseDomains)
		case first.Value != s.Value:
			d.drop(s, "avahi-daemon too goes by the first of two, on line %d", first.Line)
		}
	}
	return file
}

// take removes a setting, so that those which nothing has used are left.
func (f avahiFile) take(id string) (Setting, bool) {
	s, ok := f[id]
	delete(f, id)
	return s, ok
}

// isYes goes by the first character alone, as avahi-daemon does.
func isYes(value string) bool { return beginsWithAny(value, "yYtT1") }

func beginsWithAny(text, characters string) bool { return strings.IndexAny(text, characters) == 0 }

// looksLikeYes is also true of some values that avahi-daemon takes for no.
func looksLikeYes(value string) bool {
	value = strings.Trim(value, " \t\"'")
	return isYes(value) || strings.EqualFold(value, "on")
}
