//go:build linux

package main

import (
	"errors"
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// capUDPBuffers shrinks the buffers of a child's UDP sockets to what it would
// have got if net.core.rmem_max and wmem_max were limit. Corosync has no setting
// for them, and asks for megabytes. It returns the largest receive buffer left.
func capUDPBuffers(pid, limit int) (room int, err error) {
	process, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(process)
	files, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	if err != nil {
		return 0, err
	}
	for _, file := range files {
		number, err := strconv.Atoi(file.Name())
		if err != nil {
			return 0, err
		}
		fd, err := unix.PidfdGetfd(process, number, 0)
		if errors.Is(err, unix.EBADF) {
			continue // It was closed meanwhile.
		} else if err != nil {
			return 0, fmt.Errorf("borrow a socket of the daemon: %w", err)
		}
		if protocol, errKind := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PROTOCOL); errKind == nil && protocol == unix.IPPROTO_UDP {
			errCap := errors.Join(capBuffer(fd, unix.SO_RCVBUF, limit), capBuffer(fd, unix.SO_SNDBUF, limit))
			size, errSize := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF)
			room, err = max(room, size), errors.Join(errCap, errSize)
		}
		if err := errors.Join(err, unix.Close(fd)); err != nil {
			return 0, err
		}
	}
	return room, nil
}

func capBuffer(fd, option, limit int) error {
	// The kernel doubles what it is asked for.
	size, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, option)
	if err != nil || size <= 2*limit {
		return err
	}
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, option, limit)
}
