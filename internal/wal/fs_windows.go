package wal

import (
	"errors"
	"os"
	"slices"

	"golang.org/x/sys/windows"
)

// RenameFile replaces any file at to, and returns once the new name is on the disk.
// os.Rename does not ask for that.
func RenameFile(from, to string) error {
	source, sourceErr := windows.UTF16PtrFromString(from)
	target, targetErr := windows.UTF16PtrFromString(to)
	err := errors.Join(sourceErr, targetErr)
	if err == nil {
		err = windows.MoveFileEx(source, target, windows.MOVEFILE_REPLACE_EXISTING|windows.MOVEFILE_WRITE_THROUGH)
	}
	if err != nil {
		return &os.LinkError{Op: "rename", Old: from, New: to, Err: err}
	}
	return nil
}

// cannotFlush is how a file system or a share says that it does not flush directories,
// or not for this user. Renames are written through even there.
var cannotFlush = []error{
	windows.ERROR_INVALID_FUNCTION, windows.ERROR_NOT_SUPPORTED, windows.ERROR_INVALID_PARAMETER, windows.ERROR_ACCESS_DENIED,
}

// SyncDir makes what was created and removed in a directory safe from a power cut. Windows
// flushes a directory only through a handle that may write, which os.Open does not give.
func SyncDir(path string) error {
	name, err := windows.UTF16PtrFromString(path)
	if err != nil {
		return &os.PathError{Op: "sync", Path: path, Err: err}
	}
	const share = windows.FILE_SHARE_READ | windows.FILE_SHARE_WRITE | windows.FILE_SHARE_DELETE
	dir, err := windows.CreateFile(name, windows.GENERIC_WRITE, share, nil, windows.OPEN_EXISTING, windows.FILE_FLAG_BACKUP_SEMANTICS, 0)
	if err == nil {
		err = windows.FlushFileBuffers(dir)
		_ = windows.CloseHandle(dir) // nothing was written through it
	}
	if err == nil || slices.Contains(cannotFlush, err) {
		return nil
	}
	return &os.PathError{Op: "sync", Path: path, Err: err}
}
