package config

import (
	"fmt"
	"sort"

	"github.com/pelletier/go-toml/v2/unstable"
)

// lineIndex finds the line of each key of a document, which the decoder does not tell.
type lineIndex struct {
	file     string
	newlines []int
	origins  map[string]Origin
	// counts holds the length so far of each array of tables.
	counts map[string]int
}

// keyLines maps paths as written, such as "route[1].servers[0]", to their lines.
// The document is known to parse.
func keyLines(file string, document []byte) map[string]Origin {
	x := lineIndex{file: file, origins: map[string]Origin{"": {file, 1}}, counts: map[string]int{}}
	for i, c := range document {
		if c == '\n' {
			x.newlines = append(x.newlines, i)
		}
	}
	var p unstable.Parser
	table := ""
	for p.Reset(document); p.NextExpression(); {
		if n := p.Expression(); n.Kind == unstable.KeyValue {
			x.value(x.key(table, n), n.Value())
		} else {
			table = x.key("", n)
		}
	}
	return x.origins
}

func join(path, key string) string {
	if path == "" {
		return key
	}
	return path + "." + key
}

func element(path string, i int) string { return fmt.Sprintf("%s[%d]", path, i) }

func (x *lineIndex) note(path string, n *unstable.Node) {
	if _, ok := x.origins[path]; !ok && n.Raw.Length > 0 {
		x.origins[path] = Origin{x.file, 1 + sort.SearchInts(x.newlines, int(n.Raw.Offset))}
	}
}

// key follows the dotted key of n from path.
func (x *lineIndex) key(path string, n *unstable.Node) string {
	for parts := n.Key(); parts.Next(); {
		path = join(path, string(parts.Node().Data))
		x.note(path, parts.Node())
		if n.Kind == unstable.ArrayTable && parts.IsLast() {
			x.counts[path]++
		}
		if count := x.counts[path]; count > 0 {
			path = element(path, count-1)
			x.note(path, parts.Node())
		}
	}
	return path
}

func (x *lineIndex) value(path string, n *unstable.Node) {
	x.note(path, n)
	i := 0
	for children := n.Children(); children.Next(); i++ {
		if child := children.Node(); child.Kind == unstable.KeyValue {
			x.value(x.key(path, child), child.Value())
		} else {
			x.value(element(path, i), child)
		}
	}
}
