package outside

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"dotlocal/tests/lab"
)

// surface is all that another module can reach from the public packages.
type surface struct {
	// lines has one for each declaration, field and method.
	lines []string
	// reached holds our named types, and nameable those with a public name.
	reached, nameable map[*types.TypeName]bool
}

func readSurface(t *testing.T, root string, packages []string) *surface {
	t.Helper()
	exports := map[string]string{}
	list := goCommand(t, root, append([]string{"list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}"}, packages...)...)
	for line := range strings.Lines(list) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[path] = file
	}
	loader := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })

	s := &surface{reached: map[*types.TypeName]bool{}, nameable: map[*types.TypeName]bool{}}
	for _, path := range packages {
		pkg, err := loader.Import(path)
		must(t, err)
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				s.declare(pkg.Name()+"."+name, pkg.Scope().Lookup(name))
			}
		}
	}
	slices.Sort(s.lines)
	return s
}

func (s *surface) add(kind, name, definition string) {
	s.lines = append(s.lines, kind+" "+name+" "+definition)
}

func (s *surface) declare(name string, object types.Object) {
	definition := s.describe(object.Type())
	switch o := object.(type) {
	case *types.Const:
		s.add("const", name, definition+" = "+o.Val().ExactString())
	case *types.Var:
		s.add("var", name, definition)
	case *types.Func:
		s.add("func", name, definition)
	case *types.TypeName:
		s.add("name", name, definition)
		if named, ok := types.Unalias(o.Type()).(*types.Named); ok {
			s.nameable[named.Obj()] = true
		}
	}
}

// describe spells a type without what a caller cannot depend on: the names of
// parameters, aliases, and the internal package that holds it.
func (s *surface) describe(typ types.Type) string {
	switch t := types.Unalias(typ).(type) {
	case *types.Named:
		return s.describeNamed(t)
	case *types.Pointer:
		return "*" + s.describe(t.Elem())
	case *types.Slice:
		return "[]" + s.describe(t.Elem())
	case *types.Array:
		return fmt.Sprintf("[%d]%s", t.Len(), s.describe(t.Elem()))
	case *types.Map:
		return "map[" + s.describe(t.Key()) + "]" + s.describe(t.Elem())
	case *types.Chan:
		return [...]string{"chan ", "chan<- ", "<-chan "}[t.Dir()] + s.describe(t.Elem())
	case *types.Signature:
		params := s.describeAll(t.Params())
		if t.Variadic() {
			params += "..."
		}
		return "func(" + params + ") (" + s.describeAll(t.Results()) + ")"
	default:
		return t.String()
	}
}

func (s *surface) describeAll(tuple *types.Tuple) string {
	var all []string
	for v := range tuple.Variables() {
		all = append(all, s.describe(v.Type()))
	}
	return strings.Join(all, ", ")
}

func (s *surface) describeNamed(t *types.Named) string {
	o := t.Obj()
	name := o.Name()
	switch {
	case o.Pkg() == nil: // error
		return name
	case isInternal(o.Pkg().Path()):
		name = "internal." + name
	default:
		name = o.Pkg().Name() + "." + name
	}
	if strings.HasPrefix(o.Pkg().Path(), "dotlocal/") && !s.reached[o] {
		s.reached[o] = true
		s.addMembers(name, t)
	}
	for argument := range t.TypeArgs().Types() {
		name += "[" + s.describe(argument) + "]"
	}
	return name
}

func (s *surface) addMembers(name string, t *types.Named) {
	switch u := t.Underlying().(type) {
	case *types.Struct:
		s.add("type", name, fmt.Sprint("struct, comparable: ", types.Comparable(u)))
		for i := range u.NumFields() {
			if f := u.Field(i); f.Exported() {
				s.add("field", name+"."+f.Name(), strings.TrimSpace(s.describe(f.Type())+" "+u.Tag(i)))
			}
		}
	case *types.Interface:
		// One line for all, since a new method breaks whoever implements it.
		var methods []string
		for m := range u.Methods() {
			methods = append(methods, m.Name()+" "+s.describe(m.Type()))
		}
		s.add("type", name, "interface{"+strings.Join(methods, "; ")+"}")
		return
	default:
		s.add("type", name, s.describe(u))
	}
	for prefix, receiver := range map[string]types.Type{"": t, "*": types.NewPointer(t)} {
		for m := range types.NewMethodSet(receiver).Methods() {
			onValue := types.NewMethodSet(t).Lookup(m.Obj().Pkg(), m.Obj().Name()) != nil
			if m.Obj().Exported() && onValue == (prefix == "") {
				s.add("method", prefix+name+"."+m.Obj().Name(), s.describe(m.Type()))
			}
		}
	}
}

func TestEveryTypeInThePublicAPICanBeNamed(t *testing.T) {
	t.Parallel()
	s := readSurface(t, lab.Root(t), publicPackages(t))
	for o := range s.reached {
		if !s.nameable[o] {
			t.Errorf("%s.%s can be reached from a public package, but has no name in one", o.Pkg().Path(), o.Name())
		}
	}
}

// released.txt is the surface of the released packages. Lines are only ever added.
func TestReleasedAPIIsStillThere(t *testing.T) {
	t.Parallel()
	released, err := os.ReadFile(filepath.Join(lab.Root(t), "tests/outside/testdata/released.txt"))
	must(t, err)
	s := readSurface(t, lab.Root(t), publicPackages(t))
	for line := range strings.SplitSeq(strings.TrimSpace(string(released)), "\n") {
		if !slices.Contains(s.lines, line) {
			t.Errorf("gone or changed: %s", line)
		}
	}
}
