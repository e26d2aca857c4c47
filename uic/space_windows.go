package uic

import (
	"errors"

	"golang.org/x/sys/windows"
)

func isFull(err error) bool { return errors.Is(err, windows.ERROR_DISK_FULL) }

func freeSpace(dir string) (free int64, known bool) {
	var available uint64
	path, err := windows.UTF16PtrFromString(dir)
	if err != nil || windows.GetDiskFreeSpaceEx(path, &available, nil, nil) != nil {
		return 0, false
	}
	return int64(available), true //nolint:gosec // No disk has 2^63 bytes.
}
