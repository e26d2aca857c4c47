//go:build linux

package e2e

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

const moduleRoot = "../../.."

var buildDir string

func TestMain(m *testing.M) {
	// These tests mostly wait for timeouts, so more of them fit than there are
	// cores. The command line is parsed later and still has the last word.
	err := flag.Set("test.parallel", "4")
	if err == nil {
		buildDir, err = os.MkdirTemp("", "urgc-e2e-")
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer func() { _ = os.RemoveAll(buildDir) }()
	m.Run()
}

// build compiles urgcnode, with the race detector if the tests have it.
var build = sync.OnceValues(func() (string, error) {
	// The test cache knows only of what the test itself opens. Listing the
	// sources makes a change to any of them run these tests again.
	if err := filepath.WalkDir(moduleRoot, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() && path != moduleRoot && strings.HasPrefix(d.Name(), ".") {
			return fs.SkipDir
		}
		return err
	}); err != nil {
		return "", err
	}
	info, ok := debug.ReadBuildInfo()
	race := ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
	path := filepath.Join(buildDir, "urgcnode")
	out, err := exec.Command("go", "build", "-buildvcs=false", fmt.Sprint("-race=", race), "-o", path, moduleRoot+"/cmd/urgcnode").CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("build urgcnode: %w\n%s", err, out)
	}
	return path, nil
})

func urgcnode(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	path, err := build()
	require.NoError(t, err)
	cmd := exec.CommandContext(t.Context(), path, args...)
	cmd.Env = append(os.Environ(), "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	return cmd
}

// slow marks a test that has to sit out several timeouts.
func slow(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("slow, and -short is set")
	}
}
