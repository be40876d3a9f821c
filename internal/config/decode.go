package config

import (
	"cmp"
	"encoding"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"

	"dotlocal/internal/dns/wire"
)

// decoder stores one file's values in a Config. The TOML library's own decoding
// cannot merge files, nor name the line and key of every bad value.
//
// A field takes the key in its toml tag. With a oneof tag it takes only the
// words listed there.
type decoder struct {
	config *Config
	lines  map[string]Origin
	errs   []error
}

// place is a value's path as the file has it, and as the merged Config does.
type place struct{ written, merged string }

func (d *decoder) fail(at place, format string, args ...any) {
	d.errs = append(d.errs, keyError(nearest(d.lines, at.written), wire.Printable(at.written), fmt.Errorf(format, args...)))
}

func (d *decoder) table(dst reflect.Value, values map[string]any, at place) {
	line := func(key string) int { return d.lines[join(at.written, key)].Line }
	seen := map[string]bool{}
	for _, key := range slices.SortedFunc(maps.Keys(values), func(a, b string) int { return cmp.Or(line(a)-line(b), cmp.Compare(a, b)) }) {
		name := strings.ToLower(key)
		here := place{join(at.written, key), join(at.merged, name)}
		field, ok := fieldsOf(dst.Type())[name]
		_, isTable := values[key].(map[string]any)
		switch {
		case !ok:
			d.fail(here, "unknown key%s", suggestKey(name, dst.Type()))
		case seen[name] && !isTable && !isTableType(elemOf(field.Type)):
			d.fail(here, "is set twice, in different letter case")
		default:
			seen[name] = true
			d.value(dst.FieldByIndex(field.Index), field.Tag.Get("oneof"), values[key], here)
		}
	}
}

func (d *decoder) value(dst reflect.Value, oneOf string, value any, at place) {
	d.config.origins[at.merged] = nearest(d.lines, at.written)
	switch v := value.(type) {
	case string:
		if strings.ContainsRune(v, badByte) {
			d.fail(at, badByteAdvice)
			return
		}
		if d.text(dst, oneOf, strings.TrimSpace(v), at) {
			return
		}
	case bool:
		if dst.Kind() == reflect.Bool {
			dst.SetBool(v)
			return
		}
	case int64:
		if dst.CanInt() && !dst.OverflowInt(v) {
			dst.SetInt(v)
			return
		}
	case map[string]any:
		if isTableType(dst.Type()) {
			d.table(dst, v, at)
			return
		}
	case []any:
		if dst.Kind() == reflect.Slice {
			d.list(dst, v, at)
			return
		}
	}
	d.fail(at, "must be %s", describe(dst.Type(), at.merged))
}

// text reports whether dst is of a type that is written as text.
func (d *decoder) text(dst reflect.Value, oneOf, text string, at place) bool {
	if u, ok := dst.Addr().Interface().(encoding.TextUnmarshaler); ok {
		if err := u.UnmarshalText([]byte(text)); err != nil {
			if dst.Type() == reflect.TypeFor[netip.AddrPort]() {
				err = fmt.Errorf("%q is not an IP address with a port, such as 127.0.0.1:9153", text)
			} else if strings.HasPrefix(text, ".") {
				err = fmt.Errorf("%w; leave out the first dot", err)
			}
			d.fail(at, "%w", err)
		}
		return true
	}
	if dst.Kind() != reflect.String {
		return false
	}
	if words := strings.Fields(oneOf); len(words) > 0 {
		text = strings.ToLower(text)
		if !slices.Contains(words, text) {
			d.fail(at, "%q is not one of %s%s", text, strings.Join(words, ", "), suggest(text, words))
		}
	}
	dst.SetString(text)
	return true
}

func (d *decoder) list(dst reflect.Value, values []any, at place) {
	if !isTableType(dst.Type().Elem()) {
		dst.SetZero()
	}
	for i, v := range values {
		dst.Set(reflect.Append(dst, reflect.Zero(dst.Type().Elem())))
		last := dst.Len() - 1
		d.value(dst.Index(last), "", v, place{element(at.written, i), element(at.merged, last)})
	}
}

func elemOf(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Slice {
		return t.Elem()
	}
	return t
}

func isTableType(t reflect.Type) bool {
	return t.Kind() == reflect.Struct && !reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
}

func fieldsOf(t reflect.Type) map[string]reflect.StructField {
	fields := map[string]reflect.StructField{}
	for f := range t.Fields() {
		if key := f.Tag.Get("toml"); key != "" {
			fields[key] = f
		}
	}
	return fields
}

func describe(t reflect.Type, path string) string {
	switch {
	case t == reflect.TypeFor[Duration]():
		return `a duration in quotes, such as "1.5s"`
	case t.Kind() == reflect.Bool:
		return "true or false, without quotes"
	case reflect.Zero(t).CanInt():
		return "a whole number, without quotes"
	case isTableType(t):
		return fmt.Sprintf("a table, written [%s]", path)
	case t.Kind() != reflect.Slice:
		return "text in quotes"
	case isTableType(t.Elem()):
		return fmt.Sprintf("an array of tables, each written [[%s]]", path)
	}
	return `a list in brackets, such as ["a", "b"]`
}

// suggest returns a hint at the word that was probably meant, or "".
func suggest(word string, known []string) string {
	const longestKey = 64
	best, least := "", 2+len(word)/4
	for _, k := range known {
		if len(word) > longestKey {
			break
		}
		distance := levenshtein.ComputeDistance(word, k)
		if len(word) > 2 && strings.HasPrefix(k, word) || strings.HasPrefix(word, k) {
			distance = 1
		}
		if distance < least {
			best, least = k, distance
		}
	}
	if best == "" {
		return ""
	}
	return fmt.Sprintf("; did you mean %q?", best)
}

// suggestKey also looks in the other sections, for a key under the wrong heading.
func suggestKey(key string, table reflect.Type) string {
	keys := slices.Sorted(maps.Keys(fieldsOf(table)))
	if strings.HasPrefix(key, "disable") && slices.Contains(keys, "enabled") {
		return "; to turn it off, write enabled = false"
	}
	sections := fieldsOf(reflect.TypeFor[Config]())
	var homes []string
	for _, name := range slices.Sorted(maps.Keys(sections)) {
		t := sections[name].Type
		if _, ok := fieldsOf(elemOf(t))[key]; ok && t.Kind() == reflect.Slice {
			homes = append(homes, "[["+name+"]]")
		} else if ok {
			homes = append(homes, "["+name+"]")
		}
	}
	if len(homes) > 0 {
		return "; it belongs under " + strings.Join(homes, " or ")
	}
	return cmp.Or(suggest(key, keys), "; the keys here are "+strings.Join(keys, ", "))
}
