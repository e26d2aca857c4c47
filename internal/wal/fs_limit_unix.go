//go:build unix

package wal

import (
	"errors"

	"golang.org/x/sys/unix"
)

// FileLimit is how many files and sockets this process may have open. It can change
// while the process runs.
func FileLimit() int {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return ampleFiles
	}
	return int(min(limit.Cur, ampleFiles))
}

func outOfFiles(err error) bool { return errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) }
