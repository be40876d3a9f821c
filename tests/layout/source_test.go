// Package layout holds the source to the rules of docs/architecture.md.
package layout

import (
	"bytes"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"dotlocal/tests/lab"
)

type source struct {
	*ast.File
	// path and dir are from the module's root.
	path, dir string
}

func (f source) isTest() bool { return strings.HasSuffix(f.path, "_test.go") }

// isForTests reports whether only tests may import pkg.
func isForTests(pkg string) bool { return within(pkg, "tests") || strings.HasSuffix(pkg, "test") }

var positions = token.NewFileSet()

// walk calls visit with each of the project's files that has the extension.
func walk(t *testing.T, extension string, visit func(name string, data []byte)) {
	t.Helper()
	root := os.DirFS(lab.Root(t))
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains([]string{".git", "build", "testdata"}, entry.Name()):
			return fs.SkipDir
		case path.Ext(name) == extension:
			data, err := fs.ReadFile(root, name)
			visit(name, data)
			return err
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

func sources(t *testing.T) (all []source) {
	t.Helper()
	walk(t, ".go", func(name string, data []byte) {
		file, err := parser.ParseFile(positions, name, data, parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		all = append(all, source{file, name, path.Dir(name)})
	})
	return all
}

func TestEveryPackageHasTests(t *testing.T) {
	// The modules are tested through glibc, in tests/nss.
	tested := map[string]bool{"cgo": true}
	for _, f := range sources(t) {
		tested[f.dir] = tested[f.dir] || f.isTest() || isForTests(f.dir)
	}
	for dir, ok := range tested {
		if !ok {
			t.Errorf("%s has no test", dir)
		}
	}
}

// outlasts reports whether a statement in a header has an effect beyond its block.
func outlasts(header ast.Stmt) bool {
	assignment, ok := header.(*ast.AssignStmt)
	if !ok {
		return header != nil
	}
	return assignment.Tok != token.DEFINE && slices.ContainsFunc(assignment.Lhs, func(e ast.Expr) bool {
		name, ok := e.(*ast.Ident)
		return !ok || name.Name != "err" && name.Name != "_"
	})
}

func TestNoLastingAssignmentHidesInAHeader(t *testing.T) {
	for _, f := range sources(t) {
		for node := range ast.Preorder(f.File) {
			var header ast.Stmt
			switch node := node.(type) {
			case *ast.IfStmt:
				header = node.Init
			case *ast.SwitchStmt:
				header = node.Init
			}
			if outlasts(header) {
				t.Errorf("%s: give this its own line", positions.Position(header.Pos()))
			}
		}
	}
}

// A reachable call of MethodByName, as in text/template, makes the linker keep
// every exported method. That is a fifth more binary.
func TestTheLinkerCanDropUnusedMethods(t *testing.T) {
	binary, err := os.ReadFile(filepath.Join(lab.Root(t), "build", "dotlocal"))
	if err != nil {
		lab.Unavailable(t, "run make build first: %v", err)
	}
	if !bytes.Contains(binary, []byte("reflect.Value.Interface")) {
		t.Fatal("the binary names no method of reflect.Value, so this shows nothing")
	}
	if bytes.Contains(binary, []byte("reflect.Value.MethodByName")) {
		t.Error("the binary can call methods by name; go build -ldflags=-dumpdep shows who does")
	}
}
