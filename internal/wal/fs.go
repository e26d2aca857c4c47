package wal

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"

	"github.com/gofrs/flock"
)

// FS is one directory. Nothing in it is safe from a power cut until it is synced:
// a file's bytes by the file, and its name by the directory.
type FS interface {
	List() ([]string, error)
	// Create makes an empty file, in place of any other of that name.
	Create(name string) (File, error)
	// Open opens a file to read, and gives its size.
	Open(name string) (File, int64, error)
	// Edit opens a file to write.
	Edit(name string) (File, error)
	Rename(from, to string) error
	Remove(name string) error
	Sync() error
}

// File is an open file of an FS.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Truncate(size int64) error
	Sync() error
}

// Dir is a real directory, which this process has to itself until Close.
type Dir struct {
	path string
	lock *flock.Flock
}

const lockName = "lock"

// OpenDir makes a directory if need be, and locks it.
func OpenDir(path string) (*Dir, error) {
	if err := makeDir(filepath.Clean(path)); err != nil {
		return nil, fmt.Errorf("%w: %w: name a directory that this user can write to", ErrRefused, err)
	}
	return lockDir(path, (*flock.Flock).TryLock)
}

// ReadDir opens a directory that no member is using, and writes nothing to it.
func ReadDir(path string) (*Dir, error) {
	if _, err := os.ReadDir(path); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrRefused, err)
	}
	if _, err := os.Stat(filepath.Join(path, lockName)); errors.Is(err, os.ErrNotExist) {
		return &Dir{path: path}, nil
	}
	return lockDir(path, (*flock.Flock).TryRLock)
}

func lockDir(path string, try func(*flock.Flock) (bool, error)) (*Dir, error) {
	d := &Dir{path, flock.New(filepath.Join(path, lockName))}
	switch locked, err := try(d.lock); {
	case err != nil:
		return nil, fmt.Errorf("%w: %w: name a directory that this user can write to", ErrRefused, err)
	case !locked:
		return nil, fmt.Errorf("%w: another process is using %s: stop it, or give each member a directory of its own", ErrRefused, path)
	}
	return d, nil
}

// makeDir syncs each directory that it adds to, or a power cut could take the
// whole log away with its name.
func makeDir(path string) error {
	parent := filepath.Dir(path)
	if _, err := os.Stat(path); !errors.Is(err, os.ErrNotExist) || parent == path {
		return err
	}
	if err := makeDir(parent); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	return syncDir(parent)
}

func syncDir(path string) error {
	if runtime.GOOS == "windows" {
		return nil // it has no such call
	}
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// Close unlocks the directory.
func (d *Dir) Close() error {
	if d.lock == nil {
		return nil
	}
	return d.lock.Close()
}

func (d *Dir) List() (names []string, err error) {
	entries, err := os.ReadDir(d.path)
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names, err
}

func (d *Dir) open(name string, flags int) (File, error) {
	f, err := os.OpenFile(filepath.Join(d.path, name), flags, 0o600)
	if err != nil {
		return nil, err
	}
	return &dataFile{File: f}, nil
}

func (d *Dir) Create(name string) (File, error) {
	return d.open(name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC)
}

func (d *Dir) Edit(name string) (File, error) { return d.open(name, os.O_WRONLY) }

func (d *Dir) Open(name string) (File, int64, error) {
	info, err := os.Stat(filepath.Join(d.path, name))
	if err != nil {
		return nil, 0, err
	}
	f, err := d.open(name, os.O_RDONLY)
	return f, info.Size(), err
}

func (d *Dir) Rename(from, to string) error {
	return os.Rename(filepath.Join(d.path, from), filepath.Join(d.path, to))
}

func (d *Dir) Remove(name string) error { return os.Remove(filepath.Join(d.path, name)) }

func (d *Dir) Sync() error { return syncDir(d.path) }

// dataFile syncs with fdatasync where there is one.
type dataFile struct {
	*os.File
	written  int64 // the end of the latest write
	uncached int64 // the kernel was told to forget the bytes before this
}

func (f *dataFile) WriteAt(p []byte, offset int64) (int, error) {
	f.written = offset + int64(len(p))
	return f.File.WriteAt(p, offset)
}
