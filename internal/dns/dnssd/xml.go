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

// rule is what Avahi's parser allows in one element. Unlike its DTD, it minds
// neither order nor repeats.
type rule struct {
	required, optional []string
	attribute          string
	// values is nil if any will do.
	values []string
}

var rules = map[string]rule{
	"service-group": {required: []string{"name", "service"}},
	"name":          {attribute: "replace-wildcards"},
	"service": {
		required: []string{"type"}, optional: []string{"subtype", "domain-name", "host-name", "port", "txt-record"},
		attribute: "protocol", values: []string{"ipv4", "ipv6", "any"},
	},
	"txt-record": {attribute: "value-format", values: []string{"text", "binary-hex", "binary-base64"}},
}

// element is a node of an XML file. Its errors start with the line.
type element struct {
	name       string
	line       int
	attributes []xml.Attr
	text       []byte
	children   []*element
}

// parseXML returns the outermost element, and notes of what it left out.
func parseXML(text string) (*element, []error, error) {
	doc, err := preprocess(text)
	if err != nil {
		return nil, nil, err
	}
	root, err := doc.parse()
	return root, doc.notes, err
}

func (d *document) parse() (*element, error) {
	text := d.body.String()
	decoder := xml.NewDecoder(strings.NewReader(text))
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
			e.addDefaults(d.defaults[e.name])
			inner.children, open = append(inner.children, e), append(open, e)
		case xml.EndElement:
			open = open[:len(open)-1]
		case xml.CharData:
			inner.text = append(inner.text, t...)
		}
	}
}

// addDefaults adds those that e lacks. The first of a name counts.
func (e *element) addDefaults(defaults []xml.Attr) {
	for _, a := range defaults {
		if _, ok := e.rawAttribute(a.Name.Local); !ok {
			e.attributes = append(e.attributes, a)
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
		if r.values != nil && !slices.Contains(r.values, e.attribute(r.attribute)) {
			return e.errorf("%s must be one of %s", r.attribute, strings.Join(r.values, ", "))
		}
	}
	for _, child := range e.children {
		if !slices.Contains(r.required, child.name) && !slices.Contains(r.optional, child.name) {
			return child.errorf("does not belong in <%s>", e.name)
		}
		if err := child.check(); err != nil {
			return err
		}
	}
	for _, name := range r.required {
		if len(e.all(name)) == 0 {
			return e.errorf("has no <%s>", name)
		}
	}
	return nil
}

func (e *element) errorf(format string, args ...any) error {
	return fmt.Errorf("%d: <%.40s>: %w", e.line, e.name, fmt.Errorf(format, args...))
}

func (e *element) value() string { return strings.TrimSpace(string(e.text)) }

func (e *element) rawAttribute(name string) (value string, ok bool) {
	for _, a := range e.attributes {
		if strings.EqualFold(a.Name.Local, name) {
			return a.Value, true
		}
	}
	return "", false
}

func (e *element) attribute(name string) string {
	value, _ := e.rawAttribute(name)
	return strings.ToLower(strings.TrimSpace(value))
}

func (e *element) all(name string) []*element {
	return slices.DeleteFunc(slices.Clone(e.children), func(child *element) bool { return child.name != name })
}
