package config

import (
	"crypto/sha256"
	"encoding"
	"fmt"
	"reflect"
	"strconv"
	"strings"
)

// Setting is the value of one key.
type Setting struct {
	Key string `json:"key"`
	// Value is written as in TOML.
	Value string `json:"value"`
	// Origin is "FILE:LINE", or "" for a default.
	Origin string `json:"origin"`
}

// Settings lists every key with the value in force.
func (c *Config) Settings() []Setting { return c.appendSettings(nil, "", reflect.ValueOf(*c)) }

func (c *Config) appendSettings(list []Setting, path string, v reflect.Value) []Setting {
	switch {
	case isTableType(v.Type()):
		for field, value := range v.Fields() {
			if key := field.Tag.Get("toml"); key != "" {
				list = c.appendSettings(list, join(path, key), value)
			}
		}
	case isTableType(elemOf(v.Type())):
		for i := range v.Len() {
			list = c.appendSettings(list, element(path, i), v.Index(i))
		}
	default:
		list = append(list, Setting{path, literal(v), c.Origin(path).String()})
	}
	return list
}

func literal(v reflect.Value) string {
	switch value := v.Interface().(type) {
	case encoding.TextMarshaler:
		if v.IsZero() {
			return `""`
		}
		text, _ := value.MarshalText()
		return strconv.Quote(string(text))
	case fmt.Stringer:
		return strconv.Quote(value.String())
	}
	if v.Kind() != reflect.Slice {
		return fmt.Sprintf("%#v", v.Interface())
	}
	items := make([]string, v.Len())
	for i := range items {
		items[i] = literal(v.Index(i))
	}
	return "[" + strings.Join(items, ", ") + "]"
}

// Digest is the same for configurations whose values are, however they are written.
func (c *Config) Digest() string {
	sum := sha256.New()
	for _, s := range c.Settings() {
		fmt.Fprintln(sum, s.Key, s.Value)
	}
	return fmt.Sprintf("%.8x", sum.Sum(nil))
}
