//go:build linux

package upgrade

import (
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/internal/test/lab/labtest"
	past "github.com/urgc/urgc/internal/test/release"
)

// releases are what today's code must work with. Every test runs against each.
var releases = []*release{
	released("first", past.First),
}

func TestMain(m *testing.M) { harness.Main(m) }

// release is one version of the code. Its programs are built when a test first
// asks for them.
type release struct {
	name         string
	commit       past.Commit
	unpack       func() error
	buildNode    func() error
	buildService func() error
}

const serviceSource = "internal/test/upgrade/testdata/service"

// today is the checkout, committed or not.
var today = &release{name: "today", buildService: sync.OnceValue(func() error {
	return harness.Compile("build", "-o", harness.BuildPath("today", "service"), "./"+serviceSource)
})}

func released(name string, commit past.Commit) *release {
	r := &release{name: name, commit: commit}
	r.unpack = sync.OnceValue(r.extract)
	build := func(program, source string) func() error {
		return sync.OnceValue(func() error {
			return past.Build(r.source(), source, harness.BuildPath(name, program))
		})
	}
	r.buildNode, r.buildService = build("urgcnode", "cmd/urgcnode"), build("service", serviceSource)
	return r
}

// source is the release's tree, with the service of testdata added.
func (r *release) source() string { return harness.BuildPath(r.name, "source") }

func (r *release) extract() error {
	if err := r.commit.Unpack(harness.ModuleRoot, r.source()); err != nil {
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
			if err := old.commit.Find(harness.ModuleRoot); err != nil {
				labtest.Skip(t, err.Error())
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
