package layers

import (
	"fmt"
	"go/ast"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A layer's packages may import each other, and those of the layers that it uses.
type layer struct {
	name     string
	packages patterns
	uses     string
}

// layers is the tree, from the bottom up. A package is in the first that has it.
// A layer uses only those before it, and files of tests may import anything.
var layers = []layer{
	{"wire", "internal/wire/... internal/paged internal/site internal/sitehost", ""},
	{"wake", "internal/wake", ""},
	{"transport", "uic/transport", ""},
	// The log records views, so this one of the paper's layers lies under it.
	{"groupview", "groupview", "wire"},

	{"net", "internal/net/...", "wire transport"},
	{"wal", "internal/wal/...", "wire groupview"},
	{"client", "internal/client/...", "wire net"},

	{"deflect", "deflect", ""},
	{"history", "history", "wire"},
	{"urgc", "urgc", "wire groupview net"},
	{"clag", "clag/...", "wire groupview net wal client history urgc"},

	{"replica", "internal/replica/...", "wire groupview wal client clag"},
	{"uic", "uic uic/internal/...", "wire wake transport groupview net wal client clag replica"},
	{"services", "uic/uictest primary/... object/... tree/...", "wire wake transport uic"},

	{"cli", "internal/cli/...", "wire transport uic"},
	{"cmd", "cmd/...", "wire transport net wal client deflect clag replica uic services cli"},
	{"examples", "examples/counter examples/kv examples/linda examples/bank examples/travel examples/lottery", "transport uic services"},

	// Nothing from here on ships.
	{"test", "internal/test/... examples/internal/... model", shipped},
	{"bench", "bench/...", shipped + " test"},
}

const shipped = "wire wake transport groupview net wal client deflect history urgc clag replica uic services cli"

// layerOf returns nil for a directory that has no place in the tree.
func layerOf(dir string) *layer {
	if i := slices.IndexFunc(layers, func(l layer) bool { return l.packages.has(dir) }); i >= 0 {
		return &layers[i]
	}
	return nil
}

func misplaced(f file, node ast.Node) string {
	switch node := node.(type) {
	case *ast.File:
		if layerOf(f.dir()) == nil {
			return f.dir() + " is in no layer: move it into one, or add it to the table in internal/test/layers"
		}
	case *ast.ImportSpec:
		from := layerOf(f.dir())
		dir, ok := ours(importPath(node))
		if !ok || from == nil || f.isTest() {
			return ""
		}
		if to := layerOf(dir); to != from && (to == nil || !slices.Contains(strings.Fields(from.uses), to.name)) {
			return fmt.Sprintf("the layer %s may not import %s", from.name, dir)
		}
	}
	return ""
}

func TestImportsPointDown(t *testing.T) {
	require.True(t, slices.ContainsFunc(tree(t), func(f file) bool { return f.dir() == "uic" }), "the tree was not found")
	rule(misplaced).assertObeyed(t)
	rule(misplaced).assertJudges(t, []example{
		{"clag/part/x.go", `import ("MODULE/urgc"; "MODULE/clag/other"; "fmt")`, ""},
		{"internal/wire/x.go", `import "MODULE/internal/net/rtt"`, "wire may not import"},
		{"internal/wal/x_windows.go", `import "MODULE/clag"`, "wal may not import"},
		{"clag/x.go", `import "MODULE/internal/replica"`, "clag may not import"},
		{"uic/x.go", `import "MODULE/internal/cli/config"`, "uic may not import"},
		{"cmd/urgcnode/x.go", `import _ "MODULE/internal/test/lab"`, "cmd may not import"},
		{"cmd/urgcnode/x_test.go", `import _ "MODULE/internal/test/lab"`, ""},
		{"examples/kv/x.go", `import "MODULE/internal/wire"`, "examples may not import"},
		{"uic/x.go", `import "MODULE/internal/util"`, "uic may not import"},
		{"internal/util/x.go", ``, "in no layer"},
		{"internal/wirex/x_test.go", ``, "in no layer"},
		{"x.go", ``, "in no layer"},
	})
}

// With this, no edit of the table can make a cycle, or let what ships import a test rig.
func TestLayersUseOnlyThoseBelow(t *testing.T) {
	var below []string
	for _, l := range layers {
		assert.Subset(t, below, strings.Fields(l.uses), l.name)
		below = append(below, l.name)
	}
	assert.Equal(t, []string{"test", "bench"}, below[len(below)-2:])
}

// light is all that a program takes on by importing uic, apart from the standard
// library and the layers below.
const light patterns = "golang.org/x/net/... golang.org/x/sys/... go.uber.org/atomic github.com/gofrs/flock github.com/vishvananda/..."

func heavyImports(t *testing.T, system, dir string) []string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "go", "list", "-deps", module+"/"+dir)
	cmd.Env, cmd.Stderr = append(os.Environ(), "GOOS="+system), t.Output()
	out, err := cmd.Output()
	require.NoError(t, err)
	packages := strings.Fields(string(out))
	require.Contains(t, packages, module+"/clag")
	return slices.DeleteFunc(packages, func(p string) bool {
		if dir, ok := ours(p); ok {
			return !patterns("internal/cli/... cmd/... bench/... internal/test/...").has(dir)
		}
		return standard(p) && p != "testing" || light.has(p)
	})
}

func TestImportsStayLight(t *testing.T) {
	tree(t) // so that the test cache sees a change to any source
	for _, system := range []string{"linux", "darwin", "windows"} {
		assert.Empty(t, heavyImports(t, system, "uic"), system)
	}
	assert.Subset(t, heavyImports(t, "linux", "cmd/urgcnode"), []string{"github.com/spf13/cobra", module + "/internal/cli/config"})
}
