//go:build !windows

package wal

import (
	"errors"
	"os"
)

// RenameFile replaces any file at to. The new name is safe after SyncDir.
func RenameFile(from, to string) error { return os.Rename(from, to) }

// SyncDir makes the names in a directory safe from a power cut.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
