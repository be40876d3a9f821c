package layout

import (
	"go/ast"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"dotlocal/tests/lab"
)

var (
	citedTest = regexp.MustCompile("`((?:Test|Fuzz|Benchmark)[A-Z]\\w*)`")
	citedPath = regexp.MustCompile("`((?:internal|tests|cmd|cgo|stub|nss|policy|client)/[\\w./-]*)`")
	link      = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`)
	heading   = regexp.MustCompile(`(?m)^#+ (.*)$`)
	// notInAnchor is what GitHub and others drop from a heading.
	notInAnchor = regexp.MustCompile(`[^\w -]`)
)

func TestDocsNameOnlyWhatExists(t *testing.T) {
	functions := map[string]bool{}
	for _, f := range sources(t) {
		for _, decl := range f.Decls {
			if function, ok := decl.(*ast.FuncDecl); ok {
				functions[function.Name.Name] = true
			}
		}
	}
	docs, anchors := map[string]string{}, map[string]bool{}
	walk(t, ".md", func(name string, data []byte) {
		docs[name] = string(data)
		for _, m := range heading.FindAllStringSubmatch(docs[name], -1) {
			anchors[name+"#"+strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(m[1]), ""), " ", "-")] = true
		}
	})
	exists := func(name string) bool {
		_, err := os.Stat(filepath.Join(lab.Root(t), name))
		return err == nil
	}
	for name, text := range docs {
		for _, m := range citedTest.FindAllStringSubmatch(text, -1) {
			if !functions[m[1]] {
				t.Errorf("%s: no test %s", name, m[1])
			}
		}
		for _, m := range citedPath.FindAllStringSubmatch(text, -1) {
			if !exists(m[1]) {
				t.Errorf("%s: no file %s", name, m[1])
			}
		}
		for _, m := range link.FindAllStringSubmatch(text, -1) {
			target := name
			if m[1] != "" {
				target = path.Join(path.Dir(name), m[1])
			}
			if !exists(target) || m[2] != "" && !anchors[target+"#"+m[2]] {
				t.Errorf("%s: the link %s leads nowhere", name, m[0][1:])
			}
		}
	}
}
