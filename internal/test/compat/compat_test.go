//go:build linux

package compat

import (
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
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

func TestMissing(t *testing.T) {
	assert.Equal(t, []string{"a"}, missing([]string{"a", "b"}, []string{"b", "c"}))
}
