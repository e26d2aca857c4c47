package layers

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

const (
	module     = "github.com/urgc/urgc"
	moduleRoot = "../../.."
)

// file is one Go file. Its name is relative to the module's root.
type file struct {
	name      string
	syntax    *ast.File
	positions *token.FileSet
	imports   map[string]string // from the name that the file uses to the path
}

func (f file) dir() string { return path.Dir(f.name) }

var majorVersion = regexp.MustCompile(`/v\d+$`)

func parse(name string, source []byte) (f file, err error) {
	f = file{name: name, positions: token.NewFileSet(), imports: make(map[string]string)}
	if f.syntax, err = parser.ParseFile(f.positions, name, source, parser.SkipObjectResolution); err != nil {
		return f, err
	}
	for _, spec := range f.syntax.Imports {
		if p := importPath(spec); spec.Name != nil {
			f.imports[spec.Name.Name] = p
		} else {
			f.imports[path.Base(majorVersion.ReplaceAllString(p, ""))] = p
		}
	}
	return f, nil
}

func importPath(spec *ast.ImportSpec) string {
	p, _ := strconv.Unquote(spec.Path.Value) // it has been parsed
	return p
}

// readTree parses the files themselves, as the go command would leave out those
// for other systems.
var readTree = sync.OnceValues(func() (files []file, err error) {
	root := os.DirFS(moduleRoot)
	err = fs.WalkDir(root, ".", func(name string, d fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case d.IsDir() && name != "." && (d.Name() == "testdata" || strings.HasPrefix(d.Name(), ".")):
			return fs.SkipDir
		case d.IsDir() || !strings.HasSuffix(name, ".go"):
			return nil
		}
		source, err := fs.ReadFile(root, name)
		if err != nil {
			return err
		}
		f, err := parse(name, source)
		files = append(files, f)
		return err
	})
	return files, err
})

// tree is every Go file of the repository, with the tests.
func tree(t *testing.T) []file {
	t.Helper()
	files, err := readTree()
	require.NoError(t, err)
	return files
}

func (f file) isTest() bool { return strings.HasSuffix(f.name, "_test.go") }

// sample is a file that is not in the tree.
func sample(t *testing.T, name, declarations string) file {
	t.Helper()
	f, err := parse(name, []byte("package p; "+strings.ReplaceAll(declarations, "MODULE", module)))
	require.NoError(t, err)
	return f
}

// patterns is a list of directories. As for the go command, "x/..." is x and all below.
type patterns string

func (p patterns) has(dir string) bool {
	return slices.ContainsFunc(strings.Fields(string(p)), func(pattern string) bool {
		top, below := strings.CutSuffix(pattern, "/...")
		return dir == top || below && strings.HasPrefix(dir, top+"/")
	})
}

// ours returns the directory of an import path that is in this module.
func ours(importPath string) (dir string, ok bool) {
	if importPath == module {
		return ".", true
	}
	return strings.CutPrefix(importPath, module+"/")
}

func standard(importPath string) bool {
	first, _, _ := strings.Cut(importPath, "/")
	return !strings.Contains(first, ".")
}

// A rule says what is wrong with a node of a file, or nothing. It sees every node of the
// tree, so it should test the node before it matches the file against patterns.
type rule func(f file, node ast.Node) string

func (broken rule) breaches(f file) (found []string) {
	for node := range ast.Preorder(f.syntax) {
		if what := broken(f, node); what != "" {
			found = append(found, fmt.Sprintf("%v: %s", f.positions.Position(node.Pos()), what))
		}
	}
	return found
}

func (broken rule) assertObeyed(t *testing.T) {
	t.Helper()
	for _, f := range tree(t) {
		for _, breach := range broken.breaches(f) {
			t.Error(breach)
		}
	}
}

// example is a sample, and what a rule must say of it: nothing if want is empty.
type example struct{ name, declarations, want string }

func (broken rule) assertJudges(t *testing.T, examples []example) {
	t.Helper()
	for _, e := range examples {
		found := broken.breaches(sample(t, e.name, e.declarations))
		if e.want == "" && len(found) != 0 || e.want != "" && (len(found) != 1 || !strings.Contains(found[0], e.want)) {
			t.Errorf("%s with %s: want %q, got %q", e.name, e.declarations, e.want, found)
		}
	}
}
