//go:build unix

package main

import (
	"errors"
	"io"
	"os"
	"os/signal"
	"time"

	"golang.org/x/sys/unix"
)

// notifyForce relays the operator's order to found a new group.
func notifyForce(c chan<- os.Signal) { signal.Notify(c, unix.SIGUSR2) }

// awaitInput blocks until a read of r would not, and takes nothing from it.
// Errors are left for that read to report.
func awaitInput(r io.Reader) {
	file, ok := r.(*os.File)
	if !ok {
		return
	}
	fds := []unix.PollFd{{Fd: int32(file.Fd()), Events: unix.POLLIN}} //nolint:gosec // Descriptors are C ints.
	for {
		_, err := unix.Poll(fds, -1)
		if err == nil && inBackground(int(fds[0].Fd)) {
			time.Sleep(foregroundPoll)
		} else if !errors.Is(err, unix.EINTR) {
			return
		}
	}
}

// foregroundPoll is how often a background job looks whether it has the terminal again.
const foregroundPoll = 100 * time.Millisecond

// inBackground reports whether a read would bring SIGTTIN. That would stop a member that
// was started with &, and have it excluded, as soon as somebody typed at the shell.
func inBackground(fd int) bool {
	front, err := unix.IoctlGetInt(fd, unix.TIOCGPGRP)
	own, ownErr := unix.Getpgid(0)
	// The kernel writes 32 bits, which a big-endian processor has in the upper half.
	return err == nil && ownErr == nil && front != 0 && front != own && int64(front)>>32 != int64(own)
}
