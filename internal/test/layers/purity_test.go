package layers

import (
	"go/ast"
	"path"
	"slices"
	"strings"
	"testing"
)

// pure is the packages with no goroutine, lock, socket, file, clock or global
// randomness. That is what lets a simulator run them, and replay a seed.
const pure patterns = `urgc clag/... history groupview deflect internal/paged internal/site
	internal/wire/... internal/net/link internal/net/rtt internal/client/... internal/wal/... internal/replica/... primary/internal/core object/internal/...`

// touchesDisk is the files of the log that put its interface on a real directory.
func touchesDisk(f file) bool {
	name := path.Base(f.name)
	return f.dir() == "internal/wal" && (name == "fs.go" || strings.HasPrefix(name, "fs_") || strings.HasPrefix(name, "sync_"))
}

// outsideWorld is the parts of the standard library that a pure package may not import.
const outsideWorld patterns = `context crypto/rand hash/maphash io/ioutil log/... math/rand/... net/... os/...
	path/filepath runtime/... sync/... syscall/...`

func mayImport(f file, p string) bool {
	if dir, ok := ours(p); ok {
		// The link names the transport's packets, and calls nothing there.
		return pure.has(dir) || dir == "uic/transport" && f.dir() == "internal/net/link"
	}
	// A switch deflects at random, from the seed in its settings.
	seeded := p == "math/rand/v2" && f.dir() == "deflect"
	return seeded || p == "net/netip" || standard(p) && !outsideWorld.has(p)
}

// from returns X if the node is X of the package with this import path.
func from(importPath string, f file, node ast.Node) string {
	if selector, ok := node.(*ast.SelectorExpr); ok {
		if x, ok := selector.X.(*ast.Ident); ok && f.imports[x.Name] == importPath {
			return selector.Sel.Name
		}
	}
	return ""
}

var spans = []string{"", "Duration", "Nanosecond", "Microsecond", "Millisecond", "Second", "Minute", "Hour"}

func impure(f file, node ast.Node) string {
	if what := impurity(f, node); what != "" && pure.has(f.dir()) && !f.isTest() && !touchesDisk(f) {
		return what
	}
	return ""
}

func impurity(f file, node ast.Node) string {
	switch node := node.(type) {
	case *ast.GoStmt, *ast.SelectStmt, *ast.ChanType:
		return "concurrency in a pure package"
	case *ast.ImportSpec:
		if p := importPath(node); !mayImport(f, p) {
			return "a pure package imports " + p
		}
	}
	if name := from("time", f, node); !slices.Contains(spans, name) {
		return "a pure package uses time." + name
	}
	if name := from("math/rand/v2", f, node); !slices.Contains([]string{"", "Rand", "New", "NewPCG"}, name) {
		return "a pure package uses rand." + name
	}
	if name := from(module+"/internal/wal", f, node); strings.HasSuffix(name, "Dir") {
		return "a pure package uses the real directory, wal." + name
	}
	return ""
}

func TestStateMachinesArePure(t *testing.T) {
	rule(impure).assertObeyed(t)
	rule(impure).assertJudges(t, []example{
		{"urgc/x.go", `import ("time"; "net/netip"; "io/fs"); var d = time.Second`, ""},
		{"urgc/x.go", `func f() { go f() }`, "concurrency"},
		{"history/x.go", `func f() { select {} }`, "concurrency"},
		{"groupview/x.go", `var c chan int`, "concurrency"},
		{"clag/part/x.go", `import "sync"`, "imports sync"},
		{"clag/x.go", `import "go.uber.org/atomic"`, "imports go.uber.org/atomic"},
		{"clag/x.go", `import "math/rand/v2"`, "imports math/rand/v2"},
		{"clag/x.go", `import "MODULE/internal/net/udp"`, "internal/net/udp"},
		{"clag/x_test.go", `import "sync"`, ""},
		{"internal/wire/x.go", `import "crypto/rand"`, "imports crypto/rand"},
		{"internal/net/link/x.go", `import "net"`, "imports net"},
		{"internal/net/rtt/x.go", `import clock "time"; var t = clock.Now()`, "time.Now"},
		{"internal/client/pipe/x.go", `import "log/slog"`, "imports log/slog"},
		{"internal/replica/x.go", `import "MODULE/internal/wal"; var open = wal.OpenDir`, "real directory"},
		{"internal/wal/x.go", `import "os"`, "imports os"},
		{"internal/wal/sync_darwin.go", `import "os"`, ""},
		{"deflect/x.go", `import "math/rand/v2"; var r = rand.New(rand.NewPCG(1, 2))`, ""},
		{"deflect/x.go", `import "math/rand/v2"; var n = rand.IntN(2)`, "rand.IntN"},
	})
}

// A package that moved would otherwise go unchecked.
func TestPurePackagesExist(t *testing.T) {
	for pattern := range strings.FieldsSeq(string(pure)) {
		if !slices.ContainsFunc(tree(t), func(f file) bool { return patterns(pattern).has(f.dir()) }) {
			t.Errorf("no package fits %s", pattern)
		}
	}
}

// readsWallClock finds the ways to make a time.Time that has no monotonic reading,
// and to get the wall clock's reading out of one. What is left, such as Now, Since
// and timers, is blind to a step of the wall clock. One file reads it, for ordered time.
func readsWallClock(f file, node ast.Node) string {
	if !patterns("uic/...").has(f.dir()) || f.isTest() || f.name == "uic/wallclock.go" {
		return ""
	}
	monotonic := []string{"Time", "Now", "Since", "Until", "After", "AfterFunc", "Sleep", "Timer", "NewTimer", "Ticker", "NewTicker"}
	if name := from("time", f, node); !slices.Contains(spans, name) && !slices.Contains(monotonic, name) {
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
	rule(readsWallClock).assertObeyed(t)
	rule(readsWallClock).assertJudges(t, []example{
		{"uic/x.go", `import "time"; var d = time.Since(time.Now())`, ""},
		{"uic/x.go", `import "time"; var n = time.Now().UnixNano()`, "calls UnixNano"},
		{"uic/x.go", `import "time"; var d = time.Since(time.Now().Round(0))`, "calls Round"},
		{"uic/transport/x.go", `import "time"; var parse = time.Parse`, "time.Parse"},
	})
}
