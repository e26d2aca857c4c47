package uic_test

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const module = "github.com/urgc/urgc"

func TestImportsStayLight(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", module+"/uic").Output()
	require.NoError(t, err)
	packages := strings.Fields(string(out))
	require.Contains(t, packages, module+"/clag")
	for _, p := range packages {
		assert.NotRegexp(t, `cobra|pflag|netlink|netns|testify|^testing$|^`+module+`/(cmd|bench|internal/(lab|sim))`, p)
	}
}

// A rule says what is wrong with a node, or nothing. Imports maps the names that
// the file uses to their paths.
type rule func(node ast.Node, imports map[string]string) string

func breaches(t *testing.T, name string, source []byte, broken rule) (found []string) {
	t.Helper()
	var text any
	if source != nil {
		text = source
	}
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, name, text, parser.SkipObjectResolution)
	require.NoError(t, err)
	imports := map[string]string{}
	for _, spec := range file.Imports {
		if p := importPath(spec); spec.Name != nil {
			imports[spec.Name.Name] = p
		} else {
			imports[path.Base(p)] = p
		}
	}
	for node := range ast.Preorder(file) {
		if what := broken(node, imports); what != "" {
			found = append(found, fmt.Sprintf("%v: %s", files.Position(node.Pos()), what))
		}
	}
	return found
}

func importPath(spec *ast.ImportSpec) string {
	p, _ := strconv.Unquote(spec.Path.Value)
	return p
}

func assertObeyed(t *testing.T, dir string, broken rule) {
	t.Helper()
	names, err := filepath.Glob(filepath.Join("..", dir, "*.go"))
	require.NoError(t, err)
	require.NotEmpty(t, names, dir)
	for _, name := range names {
		if !strings.HasSuffix(name, "_test.go") {
			assert.Empty(t, breaches(t, name, nil, broken))
		}
	}
}

// fromTime returns X if the node is time.X.
func fromTime(node ast.Node, imports map[string]string) string {
	if selector, ok := node.(*ast.SelectorExpr); ok {
		if x, ok := selector.X.(*ast.Ident); ok && imports[x.Name] == "time" {
			return selector.Sel.Name
		}
	}
	return ""
}

var spans = []string{"", "Duration", "Nanosecond", "Microsecond", "Millisecond", "Second", "Minute", "Hour"}

func impure(node ast.Node, imports map[string]string) string {
	switch node := node.(type) {
	case *ast.GoStmt, *ast.SelectStmt, *ast.ChanType:
		return "concurrency"
	case *ast.ImportSpec:
		p := importPath(node)
		parts := strings.Split(p, "/")
		if p == "net" || p == "hash/maphash" || slices.ContainsFunc(parts, func(part string) bool {
			return slices.Contains([]string{"sync", "atomic", "rand", "os", "context", "runtime", "syscall", "sys", "log"}, part)
		}) {
			return "imports " + p
		}
	}
	if name := fromTime(node, imports); !slices.Contains(spans, name) {
		return "time." + name
	}
	return ""
}

func TestStateMachinesArePure(t *testing.T) {
	for _, dir := range []string{"urgc", "clag", "history", "groupview", "internal/net/link", "internal/net/rtt", "internal/wire"} {
		assertObeyed(t, dir, impure)
	}
	sample := `package p; import ("math/rand/v2"; "sync"; clock "time"); func f(chan int) { go clock.Now(); _ = clock.Second }`
	assert.Len(t, breaches(t, "sample.go", []byte(sample), impure), 5)
}

// readsWallClock finds the ways to make a time.Time that has no monotonic reading,
// and to get the wall clock's reading out of one. What is left, such as Now, Since
// and timers, is blind to a step of the wall clock.
func readsWallClock(node ast.Node, imports map[string]string) string {
	monotonic := []string{"Time", "Now", "Since", "Until", "After", "AfterFunc", "Sleep", "Timer", "NewTimer", "Ticker", "NewTicker"}
	if name := fromTime(node, imports); !slices.Contains(spans, name) && !slices.Contains(monotonic, name) {
		return "time." + name
	}
	wall := []string{
		"Unix", "UnixMilli", "UnixMicro", "UnixNano", "UTC", "Local", "In", "Round", "Truncate", "AddDate",
		"Date", "Clock", "Year", "YearDay", "Hour", "Minute", "Second", "Nanosecond", "Format", "AppendFormat",
	}
	if call, ok := node.(*ast.CallExpr); ok {
		if method, ok := call.Fun.(*ast.SelectorExpr); ok && slices.Contains(wall, method.Sel.Name) {
			return "calls " + method.Sel.Name
		}
	}
	return ""
}

func TestWallClockIsNeverRead(t *testing.T) {
	for _, dir := range []string{"uic", "uic/transport"} {
		assertObeyed(t, dir, readsWallClock)
	}
	sample := `package p; import "time"; var a, b, c = time.Now().UnixNano(), time.Parse, time.Since(time.Now().Round(0))`
	assert.Len(t, breaches(t, "sample.go", []byte(sample), readsWallClock), 3)
}
