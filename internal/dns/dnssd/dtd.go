package dnssd

import (
	"encoding/xml"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

const (
	space = " \t\r\n"
	// maxExpansion bounds the text of all entity references together, and
	// maxDefaults the attributes that a DTD adds to an element.
	maxExpansion = 4 * maxFileSize
	maxNesting   = 64
	maxDefaults  = 8
)

// document is a file made fit for encoding/xml, which reads neither XML 1.1 nor a
// DTD. Avahi's parser, Expat, ignores the version and applies the part of the DTD
// that is in the file (XML 1.0 section 5.1). Other files are never opened.
type document struct {
	// body is the text with its entities replaced, and its lines where they were.
	body strings.Builder
	line int
	// entities has the replacement texts, and defaults the attributes by element.
	entities map[string]string
	defaults map[string][]xml.Attr
	// partial: declarations may be missing, so an unknown entity is no error
	// (section 4.1), unless the file says that it is standalone.
	partial, standalone bool
	expanded            int
	notes               []error
}

func preprocess(text string) (*document, error) {
	d := &document{line: 1, entities: map[string]string{}, defaults: map[string][]xml.Attr{}}
	// UTF-16 is decoded by now, and an editor that converts a file to UTF-8
	// leaves its declaration as it was.
	if first, _ := cutToken(strings.TrimLeft(text, space)); !utf8.ValidString(text) && strings.EqualFold(declared(first, "encoding"), "ISO-8859-1") {
		runes := make([]rune, len(text))
		for i := range len(text) {
			runes[i] = rune(text[i])
		}
		text = string(runes)
	}
	for text != "" {
		token, rest := cutToken(text)
		var err error
		switch {
		case isXMLDeclaration(token):
			d.standalone = declared(token, "standalone") == "yes"
			d.skip(token)
		case strings.HasPrefix(token, "<!DOCTYPE"):
			rest, err = d.readDoctype(token, rest)
		default:
			err = d.expand(&d.body, token, nil)
			d.line += strings.Count(token, "\n")
		}
		if err != nil {
			return nil, fmt.Errorf("%d: bad XML: %w", d.line, err)
		}
		text = rest
	}
	return d, nil
}

func (d *document) skip(token string) {
	lines := strings.Count(token, "\n")
	d.line += lines
	d.body.WriteString(strings.Repeat("\n", lines))
}

// cutToken takes off a piece of markup, a reference, or text up to the next of
// either. Markup ends at ">", or at the "[" that opens a DOCTYPE's declarations.
func cutToken(text string) (token, rest string) {
	if isVerbatim(text) {
		for _, pair := range verbatim {
			if inner, ok := strings.CutPrefix(text, pair[0]); ok {
				_, rest, _ = strings.Cut(inner, pair[1])
			}
		}
		return text[:len(text)-len(rest)], rest
	}
	if !strings.HasPrefix(text, "<") {
		return cutReference(text, "<&]")
	}
	var quote byte
	for i := range len(text) {
		switch c := text[i]; {
		case quote == 0 && (c == '>' || c == '['):
			return text[:i+1], text[i+1:]
		case quote == 0 && (c == '"' || c == '\''):
			quote = c
		case c == quote:
			quote = 0
		}
	}
	return text, ""
}

// verbatim lists the markup in which nothing has a meaning but its end.
var verbatim = [...][2]string{{"<!--", "-->"}, {"<![CDATA[", "]]>"}, {"<?", "?>"}}

func isVerbatim(text string) bool {
	return slices.ContainsFunc(verbatim[:], func(pair [2]string) bool { return strings.HasPrefix(text, pair[0]) })
}

// cutReference takes off a reference, or else text up to the next of stops.
func cutReference(text, stops string) (token, rest string) {
	if text == "" {
		return "", ""
	}
	if text[0] == '&' {
		if i := 1 + strings.IndexAny(text[1:], `;&<>"'`+space); text[i] == ';' {
			return text[:i+1], text[i+1:]
		}
	}
	if i := 1 + strings.IndexAny(text[1:], stops); i > 0 {
		return text[:i], text[i:]
	}
	return text, ""
}

// referenceName returns the "x" of "&x;".
func referenceName(token string) (string, bool) {
	name, starts := strings.CutPrefix(token, "&")
	name, ends := strings.CutSuffix(name, ";")
	return name, starts && ends && name != "" && !strings.ContainsAny(name, space)
}

// fields splits a declaration into its words and its literals, with their quotes.
func fields(markup string) (list []string) {
	const separators = space + "=>[?"
	for {
		markup = strings.TrimLeft(markup, separators)
		if markup == "" {
			return list
		}
		end := strings.IndexAny(markup, separators+`"'`)
		if end == 0 {
			end = 2 + strings.IndexByte(markup[1:], markup[0])
		} else if end < 0 {
			end = len(markup)
		}
		list, markup = append(list, markup[:end]), markup[end:]
	}
}

func unquote(field string) (text string, quoted bool) {
	if len(field) < 2 || field[0] != '"' && field[0] != '\'' {
		return "", false
	}
	return field[1 : len(field)-1], true
}

func isXMLDeclaration(token string) bool {
	rest, ok := strings.CutPrefix(token, "<?xml")
	return ok && strings.IndexAny(rest, space) == 0 && strings.HasSuffix(rest, "?>")
}

// declared returns a setting of the XML declaration, or "".
func declared(token, key string) (value string) {
	list := fields(token)
	if i := slices.Index(list, key); i >= 0 && i+1 < len(list) && isXMLDeclaration(token) {
		value, _ = unquote(list[i+1])
	}
	return value
}

// readDoctype takes in the declarations that follow head, and returns what is after them.
func (d *document) readDoctype(head, text string) (string, error) {
	d.partial = len(fields(head)) > 2 && !d.standalone
	d.skip(head)
	if strings.HasSuffix(head, ">") {
		return text, nil
	}
	ignored := false
	for text != "" {
		if after, ok := strings.CutPrefix(text, "]"); ok {
			if rest, ok := strings.CutPrefix(strings.TrimLeft(after, space), ">"); ok {
				d.skip(text[:len(text)-len(rest)])
				return rest, nil
			}
		}
		token, rest := cutToken(text)
		var err error
		switch word := strings.Trim(token, space); {
		case strings.HasPrefix(word, "%"):
			// Expat does not expand parameter entities, and so trusts no later declaration.
			ignored, d.partial = !d.standalone, !d.standalone
		case word != "" && word[0] != '<':
			err = fmt.Errorf("%.20q does not belong in the DOCTYPE", word)
		case ignored:
		case strings.HasPrefix(word, "<!ENTITY"):
			err = d.declareEntity(fields(word)[1:])
		case strings.HasPrefix(word, "<!ATTLIST"):
			err = d.declareAttributes(fields(word)[1:])
		}
		if err != nil {
			return "", err
		}
		d.skip(token)
		text = rest
	}
	return "", errors.New("the DOCTYPE has no end")
}

// declareEntity replaces character references at once, and others on use (section
// 4.5). An entity that is another file stays empty.
func (d *document) declareEntity(list []string) error {
	if len(list) < 2 {
		return errors.New("an entity needs a name and a value")
	}
	if _, again := d.entities[list[0]]; again || list[0] == "%" {
		return nil
	}
	literal, internal := unquote(list[1])
	if !internal {
		d.notef("the entity %.20q is another file, which is not read", list[0])
	}
	var value strings.Builder
	for literal != "" {
		var token string
		token, literal = cutReference(literal, "&")
		if c, ok := character(token); ok {
			token = string(c)
		}
		value.WriteString(token)
	}
	d.entities[list[0]] = value.String()
	return nil
}

// character reads a reference such as "&#x41;".
func character(token string) (rune, bool) {
	name, isReference := referenceName(token)
	digits, numeric := strings.CutPrefix(name, "#")
	base := 10
	if hex, ok := strings.CutPrefix(digits, "x"); ok {
		digits, base = hex, 16
	}
	code, err := strconv.ParseUint(digits, base, 21)
	return rune(code), isReference && numeric && err == nil
}

// declareAttributes takes an element's name and then, for each attribute, its
// name, its type, and a default or a word that there is none.
func (d *document) declareAttributes(list []string) error {
	start := 1
	for i := start; i < len(list); i++ {
		literal, quoted := unquote(list[i])
		if owner := strings.ToLower(list[0]); quoted && len(d.defaults[owner]) < maxDefaults {
			var tag strings.Builder
			var parsed struct {
				Value string `xml:"v,attr"`
			}
			quote := list[i][:1]
			if err := d.expand(&tag, "<a v="+quote+literal+quote+"/>", nil); err != nil {
				return err
			}
			if xml.Unmarshal([]byte(tag.String()), &parsed) != nil {
				return fmt.Errorf("%.20q cannot be the value of an attribute", literal)
			}
			d.defaults[owner] = append(d.defaults[owner], xml.Attr{Name: xml.Name{Local: list[start]}, Value: parsed.Value})
		}
		if quoted || list[i] == "#IMPLIED" || list[i] == "#REQUIRED" {
			start = i + 1
		}
	}
	return nil
}

// expand writes text with its entities replaced. open lists those that it is inside.
func (d *document) expand(out *strings.Builder, text string, open []string) error {
	for text != "" {
		var token string
		token, text = cutToken(text)
		inTag := token[0] == '<'
		if isVerbatim(token) {
			out.WriteString(token)
		} else if err := d.expandToken(out, token, inTag, open); err != nil {
			return err
		}
	}
	return nil
}

func (d *document) expandToken(out *strings.Builder, token string, inTag bool, open []string) error {
	for token != "" {
		var piece string
		piece, token = cutReference(token, "&")
		name, isReference := referenceName(piece)
		value, known := d.entities[name]
		switch {
		case !isReference && len(open) > 0: // an entity's line breaks are not the file's
			lineBreak := "&#10;"
			if inTag {
				lineBreak = " "
			}
			out.WriteString(strings.ReplaceAll(piece, "\n", lineBreak))
		case !isReference, name[0] == '#', slices.Contains([]string{"amp", "lt", "gt", "quot", "apos"}, name), !known && !d.partial:
			out.WriteString(piece) // for encoding/xml to replace, or to refuse
		case !known:
			d.notef("the entity %.20q is not declared, and is left out", name)
		default:
			if err := d.expandEntity(out, name, value, inTag, open); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *document) expandEntity(out *strings.Builder, name, value string, inTag bool, open []string) error {
	d.expanded += len(value)
	switch {
	case slices.Contains(open, name):
		return fmt.Errorf("the entity %.20q refers to itself", name)
	case d.expanded > maxExpansion || len(open) == maxNesting:
		return fmt.Errorf("the entities take more than %d bytes or %d levels", maxExpansion, maxNesting)
	case inTag:
		value = strings.ReplaceAll(strings.ReplaceAll(value, `"`, "&quot;"), "'", "&apos;")
		return d.expandToken(out, value, inTag, append(open, name))
	}
	return d.expand(out, value, append(open, name))
}

func (d *document) notef(format string, args ...any) {
	if len(d.notes) <= maxWarnings {
		d.notes = append(d.notes, fmt.Errorf("%d: %w", d.line, fmt.Errorf(format, args...)))
	}
}
