// Package release takes a released version of the code out of the repository's history.
package release

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
)

// Commit names a release in the history.
type Commit string

// First is the oldest release, which has none of the features.
const First Commit = "8488bb9df4aa73be8d60d654b1c2f54ea856b297"

// Find says why a checkout cannot give the release, if it cannot.
func (c Commit) Find(checkout string) error {
	if err := run("git", "-C", checkout, "cat-file", "-e", string(c)+"^{commit}"); err != nil {
		return fmt.Errorf("this release is built from history, which takes git and a full clone (git fetch --unshallow): %w", err)
	}
	return nil
}

// Unpack writes the release's tree into dir, which is an absolute path.
func (c Commit) Unpack(checkout, dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	archive := dir + ".tar"
	if err := run("git", "-C", checkout, "archive", "-o", archive, string(c)); err != nil {
		return err
	}
	return run("tar", "-xf", archive, "-C", dir)
}

// Build compiles one package of an unpacked release.
func Build(dir, source, program string) error {
	return run("go", "-C", dir, "build", "-buildvcs=false", "-o", program, "./"+source)
}

func run(program string, args ...string) error {
	cmd := exec.Command(program, args...)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%v: %w: %s", cmd.Args, err, bytes.TrimSpace(out))
	}
	return nil
}
