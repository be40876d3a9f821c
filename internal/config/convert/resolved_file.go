package convert

import (
	"maps"
	"slices"
	"strings"
	"unicode/utf8"
)

// systemdDirs are in order of precedence. Before version 256, only /etc had a main file.
var systemdDirs = []string{"/etc/systemd", "/run/systemd", "/usr/local/lib/systemd", "/usr/lib/systemd"}

func (m Machine) systemdFiles(dir, suffix string) ([]string, error) {
	return m.layeredFiles(systemdDirs, dir, suffix)
}

// layeredFiles returns the paths of the files in dir under each of parents, in the
// order of their names. Of two with one name, only the earlier parent's counts.
func (m Machine) layeredFiles(parents []string, dir, suffix string) ([]string, error) {
	byName := map[string]string{}
	for _, parent := range slices.Backward(parents) {
		names, err := m.ReadDir(parent + "/" + dir)
		if err != nil && !isAbsent(err) {
			return nil, err
		}
		for _, name := range names {
			if strings.HasSuffix(name, suffix) && !strings.HasPrefix(name, ".") {
				byName[name] = parent + "/" + dir + "/" + name
			}
		}
	}
	var paths []string
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		paths = append(paths, byName[name])
	}
	return paths, nil
}

// readResolved returns the assignments of resolved.conf and its drop-ins, in order.
func readResolved(m Machine, d *dropIn) ([]Setting, error) {
	paths, err := m.systemdFiles("resolved.conf.d", ".conf")
	if err != nil {
		return nil, err
	}
	for _, dir := range systemdDirs {
		if _, err := m.ReadFile(dir + "/resolved.conf"); !isAbsent(err) {
			paths = slices.Insert(paths, 0, dir+"/resolved.conf")
			break
		}
	}
	var all []Setting
	for _, path := range paths {
		text, err := m.readText(path)
		if err != nil && !isAbsent(err) {
			return nil, err
		}
		settings, ok := parseResolved(d, path, text)
		all = slices.Concat(builtIn(path, text), all, settings)
		if !ok {
			break
		}
	}
	return all, nil
}

// builtIn returns DNSSEC's default where that is to validate, whose loss must not go
// unmentioned. It depends on the build, and a stock file shows it as a comment.
func builtIn(path, text string) (settings []Setting) {
	if !strings.Contains(text, "show the compile time defaults") {
		return nil
	}
	for i, line := range strings.Split(text, "\n") {
		if line == "#DNSSEC=allow-downgrade" {
			settings = append(settings, Setting{File: path, Line: i + 1, Key: "DNSSEC", Value: "allow-downgrade"})
		}
	}
	return settings
}

// parseResolved returns false at a fault after which systemd-resolved reads no further.
func parseResolved(d *dropIn, path, text string) (settings []Setting, ok bool) {
	const stops = "; systemd-resolved too reads nothing after this line, in any file"
	section := ""
	for _, line := range logicalLines(path, text) {
		key, value, isAssignment := strings.Cut(line.Value, "=")
		switch {
		case !utf8.ValidString(line.Value):
			d.drop(line, "it is not UTF-8"+stops)
			return settings, false
		case line.Value[0] == '[' && (!strings.HasSuffix(line.Value, "]") || strings.ContainsAny(line.Value, `"'\`)):
			d.drop(line, "it is not a [Section]"+stops)
			return settings, false
		case line.Value[0] == '[':
			section = line.Value[1 : len(line.Value)-1]
		case strings.HasPrefix(section, "X-") || strings.HasPrefix(key, "X-"):
		case section != "Resolve":
			d.drop(line, "it is not below [Resolve], in that letter case"+ignoredToo)
		case !isAssignment || key == "":
			d.drop(line, "it is not KEY=VALUE"+ignoredToo)
		default:
			line.Key, line.Value = strings.Trim(key, " \t"), strings.Trim(value, " \t")
			settings = append(settings, line)
		}
	}
	return settings, true
}

// logicalLines leaves out comments and empty lines, and joins a line that ends in a
// backslash to the next. For systemd a NUL byte ends a line too.
func logicalLines(path, text string) []Setting {
	var lines []Setting
	var joined strings.Builder
	first := 0
	for i, physical := range strings.Split(text+"\n", "\n") {
		for line := range strings.SplitSeq(physical, "\x00") {
			if trimmed := strings.TrimLeft(line, " \t"); strings.HasPrefix(trimmed, "#") || strings.HasPrefix(trimmed, ";") {
				continue
			}
			if joined.Len() == 0 {
				first = i + 1
			}
			if backslashes := len(line) - len(strings.TrimRight(line, `\`)); backslashes%2 == 1 {
				joined.WriteString(line[:len(line)-1] + " ")
				continue
			}
			if whole := strings.Trim(joined.String()+line, " \t"); whole != "" {
				lines = append(lines, Setting{File: path, Line: first, Value: whole})
			}
			joined.Reset()
		}
	}
	return lines
}

// words splits a value at blanks. A backslash protects the next character, and so
// do any of quotes what is between them. ok is false if a quote is left open.
func words(value, quotes string) (list []string, ok bool) {
	var word strings.Builder
	var quote rune
	escaped := false
	for _, c := range value + " " {
		switch {
		case escaped:
			word.WriteRune(c)
			escaped = false
		case c == '\\':
			escaped = true
		case quote != 0 && c == quote:
			quote = 0
		case quote == 0 && strings.ContainsRune(quotes, c):
			quote = c
		case quote != 0 || c != ' ' && c != '\t':
			word.WriteRune(c)
		case word.Len() > 0:
			list = append(list, word.String())
			word.Reset()
		}
	}
	return list, quote == 0
}

// parseMode returns "yes" or "no" for a boolean, one of others, or "" for the rest.
func parseMode(value string, others []string) string {
	switch strings.ToLower(value) {
	case "1", "yes", "y", "true", "t", "on":
		return "yes"
	case "0", "no", "n", "false", "f", "off":
		return "no"
	}
	if slices.Contains(others, value) {
		return value
	}
	return ""
}
