//go:build linux

package harness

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

// ModuleRoot is the checkout, as seen from a package in internal/test.
const ModuleRoot = "../../.."

var buildDir string

// Main is the TestMain of a package that uses the harness.
func Main(m *testing.M) {
	// These tests mostly wait for timeouts, so more of them fit than there are
	// cores. The command line is parsed later and still has the last word.
	err := flag.Set("test.parallel", "4")
	if err == nil {
		buildDir, err = os.MkdirTemp("", "urgc-test-")
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer func() { _ = os.RemoveAll(buildDir) }()
	m.Run()
}

// BuildPath names a file that lasts until the package's last test has ended.
func BuildPath(elem ...string) string { return filepath.Join(buildDir, filepath.Join(elem...)) }

// Program is the path of urgcnode, or of a program that takes the same arguments.
type Program string

// Command returns a command that is killed when the test ends.
func (p Program) Command(t *testing.T, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), string(p), args...)
	cmd.Env = append(os.Environ(), "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	return cmd
}

// The test cache knows only of what the test itself opens. Listing the sources
// makes a change to any of them run the tests again.
var listSources = sync.OnceValue(func() error {
	return filepath.WalkDir(ModuleRoot, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() && path != ModuleRoot && strings.HasPrefix(d.Name(), ".") {
			return fs.SkipDir
		}
		return err
	})
})

// Compile runs "go build" or "go test -c" on the checkout, with the race detector
// if the tests have it.
func Compile(verb string, args ...string) error {
	if err := listSources(); err != nil {
		return err
	}
	info, ok := debug.ReadBuildInfo()
	race := ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
	return Go(ModuleRoot, append([]string{verb, "-buildvcs=false", fmt.Sprint("-race=", race)}, args...)...)
}

// Go runs the go command in a directory. The error has its output.
func Go(dir string, args ...string) error {
	cmd := exec.Command("go", args...)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%v in %s: %w\n%s", cmd.Args, dir, err, out)
	}
	return nil
}

var buildUrgcnode = sync.OnceValue(func() error { return Compile("build", "-o", BuildPath("urgcnode"), "./cmd/urgcnode") })

// Today is the urgcnode of the checkout.
func Today(t *testing.T) Program {
	t.Helper()
	require.NoError(t, buildUrgcnode())
	return Program(BuildPath("urgcnode"))
}

// Urgcnode is a command of today's urgcnode.
func Urgcnode(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	return Today(t).Command(t, args...)
}
