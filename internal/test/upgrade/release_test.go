//go:build linux

package upgrade

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/internal/test/lab/labtest"
)

// releases are what today's code must work with. Every test runs against each.
var releases = []*release{
	released("first", "8488bb9df4aa73be8d60d654b1c2f54ea856b297"),
}

func TestMain(m *testing.M) { harness.Main(m) }

// release is one version of the code. Its programs are built when a test first
// asks for them.
type release struct {
	name, commit string
	unpack       func() error
	buildNode    func() error
	buildService func() error
}

const serviceSource = "internal/test/upgrade/testdata/service"

// today is the checkout, committed or not.
var today = &release{name: "today", buildService: sync.OnceValue(func() error {
	return harness.Compile("build", "-o", harness.BuildPath("today", "service"), "./"+serviceSource)
})}

func released(name, commit string) *release {
	r := &release{name: name, commit: commit}
	r.unpack = sync.OnceValue(r.extract)
	build := func(program, source string) func() error {
		return sync.OnceValue(func() error {
			return harness.Go(r.source(), "build", "-buildvcs=false", "-o", harness.BuildPath(name, program), "./"+source)
		})
	}
	r.buildNode, r.buildService = build("urgcnode", "cmd/urgcnode"), build("service", serviceSource)
	return r
}

// source is the release's tree, with the service of testdata added.
func (r *release) source() string { return harness.BuildPath(r.name, "source") }

func git(args ...string) error {
	return run(exec.Command("git", append([]string{"-C", harness.ModuleRoot}, args...)...))
}

func run(cmd *exec.Cmd) error {
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%v: %w: %s", cmd.Args, err, bytes.TrimSpace(out))
	}
	return nil
}

func (r *release) extract() error {
	archive := r.source() + ".tar"
	if err := os.MkdirAll(r.source(), 0o700); err != nil {
		return err
	}
	if err := git("archive", "-o", archive, r.commit); err != nil {
		return err
	}
	if err := run(exec.Command("tar", "-xf", archive, "-C", r.source())); err != nil {
		return err
	}
	// A release may have an older service of its own.
	service := filepath.Join(r.source(), serviceSource)
	if err := os.RemoveAll(service); err != nil {
		return err
	}
	return os.CopyFS(service, os.DirFS(filepath.Join(harness.ModuleRoot, serviceSource)))
}

func (r *release) urgcnode(t *testing.T) harness.Program {
	t.Helper()
	if r == today {
		return harness.Today(t)
	}
	require.NoError(t, r.buildNode())
	return harness.Program(harness.BuildPath(r.name, "urgcnode"))
}

func (r *release) service(t *testing.T) harness.Program {
	t.Helper()
	require.NoError(t, r.buildService())
	return harness.Program(harness.BuildPath(r.name, "service"))
}

// eachRelease runs a test against every release, side by side with the others.
func eachRelease(t *testing.T, test func(t *testing.T, old *release)) {
	t.Parallel()
	for _, old := range releases {
		t.Run(old.name, func(t *testing.T) {
			t.Parallel()
			if err := git("cat-file", "-e", old.commit+"^{commit}"); err != nil {
				labtest.Skip(t, fmt.Sprintf("this release is built from history, which takes git and a full clone (git fetch --unshallow): %v", err))
			}
			require.NoError(t, old.unpack())
			test(t, old)
		})
	}
}

func slow(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("slow, and -short is set")
	}
}
