//go:build linux

package compat

import (
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestGoAPI(t *testing.T) {
	exports := map[string]string{}
	for line := range strings.Lines(output(t, "go", "list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}", module+"/uic/...",
		module+"/primary", module+"/object", module+"/tree")) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[path] = file
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	var lines []string
	for path := range exports {
		if isAPI(path) {
			pkg, err := compiled.Import(path)
			require.NoError(t, err)
			lines = append(lines, describe(pkg)...)
		}
	}
	for _, line := range lines {
		assert.NotContains(t, line, module, "users cannot name this type, or it is in a layer that is no API")
	}
	hold(t, "go.txt", lines)
}

func isAPI(path string) bool {
	dir, ours := strings.CutPrefix(path, module+"/")
	top, _, _ := strings.Cut(dir, "/")
	return ours && slices.Contains([]string{"uic", "primary", "object", "tree"}, top) && !strings.Contains(dir, "/internal")
}

func qualifier(p *types.Package) string {
	if isAPI(p.Path()) {
		return p.Name()
	}
	return p.Path()
}

func spell(t types.Type) string { return types.TypeString(unnamed(t), qualifier) }

// unnamed leaves out the names of parameters, which are free to change.
func unnamed(t types.Type) types.Type {
	s, ok := t.(*types.Signature)
	if !ok {
		return t
	}
	each := func(tuple *types.Tuple) *types.Tuple {
		var all []*types.Var
		for v := range tuple.Variables() {
			all = append(all, types.NewParam(token.NoPos, nil, "", unnamed(v.Type())))
		}
		return types.NewTuple(all...)
	}
	return types.NewSignatureType(nil, nil, nil, each(s.Params()), each(s.Results()), s.Variadic())
}

func describe(pkg *types.Package) (lines []string) {
	for _, name := range pkg.Scope().Names() {
		object := pkg.Scope().Lookup(name)
		if !object.Exported() {
			continue
		}
		name = pkg.Name() + "." + name
		switch object := object.(type) {
		case *types.TypeName:
			lines = append(lines, describeType(name, object.Type())...)
		case *types.Const:
			lines = append(lines, fmt.Sprintf("%s const %s = %s", name, spell(object.Type()), object.Val().ExactString()))
		case *types.Var:
			lines = append(lines, name+" var "+spell(object.Type()))
		default:
			lines = append(lines, name+" "+spell(object.Type()))
		}
	}
	return lines
}

func describeType(name string, t types.Type) (lines []string) {
	switch u := t.Underlying().(type) {
	case *types.Struct:
		if lines = append(lines, name+" struct"); types.Comparable(t) && hasExportedField(u) {
			lines = append(lines, name+" is comparable")
		}
		lines = append(lines, describeFields(name, u)...)
	case *types.Interface:
		// One line, since a further method breaks those who implement it.
		var methods []string
		for m := range u.Methods() {
			if m.Exported() {
				methods = append(methods, m.Name()+strings.TrimPrefix(spell(m.Type()), "func"))
			}
		}
		if len(methods) < u.NumMethods() {
			methods = append(methods, "unexported methods")
		}
		return []string{name + " interface { " + strings.Join(methods, "; ") + " }"}
	default:
		lines = append(lines, name+" type "+spell(u))
	}
	for receiver, t := range map[string]types.Type{"pointer": types.NewPointer(t), "value": t} {
		for m := range types.NewMethodSet(t).Methods() {
			if m.Obj().Exported() {
				lines = append(lines, fmt.Sprintf("%s.%s %s method %s", name, m.Obj().Name(), receiver, spell(m.Type())))
			}
		}
	}
	return lines
}

// hasExportedField tells values from handles, which nobody compares but by address.
func hasExportedField(s *types.Struct) bool { return len(describeFields("", s)) > 0 }

func describeFields(name string, s *types.Struct) (lines []string) {
	for f := range s.Fields() {
		if f.Exported() {
			lines = append(lines, name+"."+f.Name()+" field "+spell(f.Type()))
		}
		if inner, ok := f.Type().Underlying().(*types.Struct); ok && f.Embedded() {
			lines = append(lines, describeFields(name, inner)...)
		}
	}
	return lines
}

func TestWhichChangesBreakTheGoAPI(t *testing.T) {
	const before = `package p; const C = 1; var V int; type N uint64; type I interface{ M() }
		type S struct{ F int }; func (S) A(x int) {}; func (*S) B() {}; func G(y ...int) {}`
	api := func(source string) []string {
		files := token.NewFileSet()
		file, err := parser.ParseFile(files, "p.go", source, 0)
		require.NoError(t, err)
		pkg, err := new(types.Config).Check("p", files, []*ast.File{file}, nil)
		require.NoError(t, err)
		return describe(pkg)
	}
	for change, breaks := range map[string]bool{
		"C = 1>C = 2": true, "V int>v int": true, "uint64>uint32": true, "M()>M(); O()": true, "F int>F uint": true,
		"F int>F int; h []int": true, "(S) A>(*S) A": true, "x int>x, z int": true, "...int>[]int": true,
		"x int>z int": false, "F int>F, H int": false, "(*S) B>(S) B": false, "var V>var W, V": false,
	} {
		from, to, _ := strings.Cut(change, ">")
		assert.Equal(t, breaks, len(missing(api(before), api(strings.Replace(before, from, to, 1)))) > 0, change)
	}
}
