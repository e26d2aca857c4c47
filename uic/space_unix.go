//go:build linux || darwin || freebsd

package uic

import (
	"errors"

	"golang.org/x/sys/unix"
)

func isFull(err error) bool { return errors.Is(err, unix.ENOSPC) }

func freeSpace(dir string) (free int64, known bool) {
	var fs unix.Statfs_t
	// A file system that has no size, such as ramfs, reports no blocks.
	if unix.Statfs(dir, &fs) != nil || fs.Blocks == 0 {
		return 0, false
	}
	return int64(fs.Bavail) * int64(fs.Bsize), true //nolint:gosec,unconvert // The types differ by system, and no disk has 2^63 bytes.
}
