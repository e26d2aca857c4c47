//go:build linux

package upgrade

import (
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/internal/test/lab/labtest"
)

// userCode is what a release has on top of the library, by directory. The lab is
// here for the examples' rig, at whichever path the release has it.
var userCode = []string{
	"examples/*", "examples/internal/*", "scripts/testdata/outside",
	"internal/lab", "internal/lab/labtest", "internal/test/lab", "internal/test/lab/labtest",
}

// overlay returns a flag that shows the go command the checkout with the release's
// user code, and its Example functions as the only tests of uic.
func overlay(t *testing.T, old *release) string {
	root, err := filepath.Abs(harness.ModuleRoot)
	require.NoError(t, err)
	// The go command knows the checkout by its real path.
	root, err = filepath.EvalSymlinks(root)
	require.NoError(t, err)
	files := make(map[string]string)
	replace := func(hidden, shown string) {
		for _, file := range glob(t, root, hidden) {
			files[filepath.Join(root, file)] = ""
		}
		for _, file := range glob(t, old.source(), shown) {
			files[filepath.Join(root, file)] = filepath.Join(old.source(), file)
		}
	}
	for _, dir := range userCode {
		replace(dir+"/*.go", dir+"/*.go")
	}
	replace("uic/*_test.go", "uic/example*_test.go")

	text, err := json.Marshal(map[string]any{"Replace": files})
	require.NoError(t, err)
	path := filepath.Join(t.TempDir(), "overlay.json")
	require.NoError(t, os.WriteFile(path, text, 0o600))
	return "-overlay=" + path
}

func glob(t *testing.T, root, pattern string) []string {
	files, err := fs.Glob(os.DirFS(root), pattern)
	require.NoError(t, err)
	return files
}

var testFunc = regexp.MustCompile(`(?m)^func ((?:Test|Example)\w*)\((?:t \*testing\.T)?\)`)

// passes runs a package's released tests on today's library. Each must be seen to
// pass, so that a skip, or an overlay that misses, is no success.
func passes(t *testing.T, old *release, dir, files string) {
	binary := filepath.Join(t.TempDir(), "test")
	require.NoError(t, harness.Compile("test", overlay(t, old), "-vet=off", "-c", "-o", binary, "./"+dir))
	cmd := harness.Program(binary).Command(t, "-test.v", "-test.timeout=5m", "-test.parallel=4")
	cmd.Dir = filepath.Join(old.source(), dir)
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)

	var want []string
	for _, file := range glob(t, cmd.Dir, files) {
		source, err := os.ReadFile(filepath.Join(cmd.Dir, file))
		require.NoError(t, err)
		for _, match := range testFunc.FindAllSubmatch(source, -1) {
			want = append(want, string(match[1]))
		}
	}
	var passed []string
	for line := range strings.Lines(string(out)) {
		if rest, ok := strings.CutPrefix(line, "--- PASS: "); ok {
			passed = append(passed, strings.Fields(rest)[0])
		}
	}
	require.NotEmpty(t, want)
	require.ElementsMatch(t, want, passed, "%s", out)
}

func TestReleasedExamplePrograms(t *testing.T) {
	slow(t)
	eachRelease(t, func(t *testing.T, old *release) {
		labtest.New(t, 1).Close() // skips wherever their tests would
		programs := glob(t, old.source(), "examples/*/main.go")
		require.NotEmpty(t, programs)
		for _, program := range programs {
			dir := filepath.Dir(program)
			t.Run(filepath.Base(dir), func(t *testing.T) {
				t.Parallel()
				passes(t, old, dir, "*_test.go")
			})
		}
	})
}

func TestReleasedExampleFunctions(t *testing.T) {
	slow(t)
	eachRelease(t, func(t *testing.T, old *release) { passes(t, old, "uic", "example*_test.go") })
}

func TestReleasedFirstProgram(t *testing.T) {
	slow(t)
	eachRelease(t, func(t *testing.T, old *release) {
		binary := filepath.Join(t.TempDir(), "outside")
		require.NoError(t, harness.Compile("build", overlay(t, old), "-o", binary, "./scripts/testdata/outside"))
		out, err := harness.Program(binary).Command(t).Output()
		require.NoError(t, err)
		require.Equal(t, "hello from a\n", string(out))
	})
}
