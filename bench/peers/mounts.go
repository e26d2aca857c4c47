//go:build linux

package main

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// hideDirs puts empty directories in memory over the machine's, for this process
// and its children alone. They vanish with the process, even after kill -9.
func hideDirs(dirs ...string) error {
	own, errOwn := os.Readlink("/proc/self/ns/mnt")
	parent, errParent := os.Readlink(fmt.Sprintf("/proc/%d/ns/mnt", os.Getppid()))
	if err := errors.Join(errOwn, errParent); err != nil {
		return err
	}
	if own == parent {
		return errors.New("this worker must be started in a mount namespace of its own, as the harness does")
	}
	for _, dir := range dirs {
		if err := unix.Mount("tmpfs", dir, "tmpfs", 0, ""); err != nil {
			return fmt.Errorf("mount a tmpfs on %s: %w", dir, err)
		}
	}
	return nil
}
