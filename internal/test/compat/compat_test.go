//go:build linux

package compat

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

const module = "github.com/urgc/urgc"

var record = flag.Bool("record", false, "write the record anew")

func output(t *testing.T, name string, args ...string) string {
	t.Helper()
	var log strings.Builder
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Stderr = &log
	out, err := cmd.Output()
	require.NoError(t, err, log.String())
	return string(out)
}

var build = sync.OnceValue(func() error {
	return harness.Go(harness.ModuleRoot, "build", "-buildvcs=false", "-o", harness.BuildPath(), "./cmd/urgcnode", "./cmd/meshemu")
})

// built gives the directory that has the programs.
func built(t *testing.T) string {
	t.Helper()
	require.NoError(t, build())
	return harness.BuildPath()
}

// missing lists the promises that are not kept. Each line is one promise, written
// so that an incompatible change alters it and a compatible one adds another.
func missing(promised, present []string) []string {
	return slices.DeleteFunc(slices.Clone(promised), func(line string) bool { return slices.Contains(present, line) })
}

func hold(t *testing.T, name string, present []string) {
	t.Helper()
	require.NotEmpty(t, present)
	path := filepath.Join("..", "..", "..", "api", name)
	if *record {
		lines := slices.Compact(slices.Sorted(slices.Values(present)))
		require.NoError(t, os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o600))
	}
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	promised := strings.Split(strings.TrimSpace(string(text)), "\n")
	added := strings.Join(missing(present, promised), "\n")
	if broken := missing(promised, present); len(broken) > 0 {
		t.Errorf("api/%s promises what is now gone or changed:\n%s\n\nNot in the record:\n%s\n\nRestore it, or if it was never released, run scripts/record.",
			name, strings.Join(broken, "\n"), added)
	} else if added != "" {
		t.Logf("new, and not protected until scripts/record is run:\n%s", added)
	}
}

// findInSource gives the submatches of a pattern in the code of one package.
func findInSource(t *testing.T, dir string, pattern *regexp.Regexp) (matches [][]string) {
	files, err := filepath.Glob(filepath.Join(dir, "*.go"))
	require.NoError(t, err)
	for _, path := range files {
		if strings.HasSuffix(path, "_test.go") || filepath.Base(path) == "page.go" { // The status page is no API.
			continue
		}
		source, err := os.ReadFile(path)
		require.NoError(t, err)
		matches = append(matches, pattern.FindAllStringSubmatch(string(source), -1)...)
	}
	require.NotEmpty(t, matches, "%s in %s", pattern, dir)
	return matches
}

// requireShown fails if the source names something that no line has, in the given form.
func requireShown(t *testing.T, lines []string, dir string, pattern *regexp.Regexp, form string) {
	t.Helper()
	all := strings.Join(lines, "\n") + "\n"
	for _, m := range findInSource(t, dir, pattern) {
		if !strings.Contains(all, fmt.Sprintf(form, m[1])) {
			t.Errorf("make this test show %s, so that it is recorded", m[0])
		}
	}
}

func TestMissing(t *testing.T) {
	assert.Equal(t, []string{"a"}, missing([]string{"a", "b"}, []string{"b", "c"}))
}
