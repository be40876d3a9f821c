package dnssd

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"
)

// rule is what Avahi's DTD allows in one element.
type rule struct {
	required, optional []string
	repeats            bool
	attribute          string
	values             []string
}

var rules = map[string]rule{
	"service-group": {required: []string{"name", "service"}},
	"name":          {attribute: "replace-wildcards", values: []string{"yes", "no"}},
	"service": {
		required: []string{"type", "port"}, optional: []string{"subtype", "domain-name", "host-name", "txt-record"},
		repeats: true, attribute: "protocol", values: []string{"ipv4", "ipv6", "any"},
	},
	"subtype":    {repeats: true},
	"txt-record": {repeats: true, attribute: "value-format", values: []string{"text", "binary-hex", "binary-base64"}},
}

// element is a node of an XML file. Its errors start with the line.
type element struct {
	name       string
	line       int
	attributes []xml.Attr
	text       []byte
	children   []*element
}

func parseXML(text string) (*element, error) {
	decoder := xml.NewDecoder(strings.NewReader(text))
	decoder.CharsetReader = func(charset string, rest io.Reader) (io.Reader, error) {
		// UTF-16 is decoded by now, and an editor that converts a file to UTF-8
		// leaves its declaration as it was.
		if utf8.ValidString(text) || !strings.EqualFold(charset, "ISO-8859-1") {
			return rest, nil
		}
		latin1, err := io.ReadAll(rest)
		var converted strings.Builder
		for _, c := range latin1 {
			converted.WriteRune(rune(c))
		}
		return strings.NewReader(converted.String()), err
	}
	open := []*element{{}}
	for {
		token, err := decoder.Token()
		line, _ := decoder.InputPos()
		inner := open[len(open)-1]
		if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
			if !utf8.ValidString(text) && strings.Contains(syntax.Msg, "UTF-8") {
				syntax.Msg += "; save the file as UTF-8"
			}
			return nil, fmt.Errorf("%d: bad XML: %s", syntax.Line, syntax.Msg)
		}
		switch {
		case errors.Is(err, io.EOF) && len(inner.children) == 1:
			return inner.children[0], nil
		case errors.Is(err, io.EOF):
			return nil, fmt.Errorf("%d: the file must hold one <service-group>", line)
		case err != nil:
			return nil, fmt.Errorf("%d: bad XML: %w", line, err)
		}
		switch t := token.(type) {
		case xml.StartElement:
			e := &element{name: strings.ToLower(t.Name.Local), line: line, attributes: t.Attr}
			inner.children, open = append(inner.children, e), append(open, e)
		case xml.EndElement:
			open = open[:len(open)-1]
		case xml.CharData:
			inner.text = append(inner.text, t...)
		}
	}
}

// check holds e and all in it to the rules, so that a slip is never ignored.
func (e *element) check() error {
	r := rules[e.name]
	for _, a := range e.attributes {
		if !strings.EqualFold(a.Name.Local, r.attribute) {
			return e.errorf("unknown attribute %.40q", a.Name.Local)
		}
		if !slices.Contains(r.values, e.attribute(r.attribute)) {
			return e.errorf("%s must be one of %s", r.attribute, strings.Join(r.values, ", "))
		}
	}
	for _, child := range e.children {
		if !slices.Contains(r.required, child.name) && !slices.Contains(r.optional, child.name) {
			return child.errorf("does not belong in <%s>", e.name)
		}
		if !rules[child.name].repeats && e.first(child.name) != child {
			return child.errorf("may appear only once")
		}
		if err := child.check(); err != nil {
			return err
		}
	}
	for _, name := range r.required {
		if e.first(name) == nil {
			return e.errorf("has no <%s>", name)
		}
	}
	return nil
}

func (e *element) errorf(format string, args ...any) error {
	return fmt.Errorf("%d: <%.40s>: %w", e.line, e.name, fmt.Errorf(format, args...))
}

func (e *element) value() string { return strings.TrimSpace(string(e.text)) }

func (e *element) attribute(name string) string {
	for _, a := range e.attributes {
		if strings.EqualFold(a.Name.Local, name) {
			return strings.ToLower(strings.TrimSpace(a.Value))
		}
	}
	return ""
}

func (e *element) first(name string) *element {
	if i := slices.IndexFunc(e.children, func(child *element) bool { return child.name == name }); i >= 0 {
		return e.children[i]
	}
	return nil
}

func (e *element) all(name string) []*element {
	return slices.DeleteFunc(slices.Clone(e.children), func(child *element) bool { return child.name != name })
}
