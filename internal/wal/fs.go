package wal

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/gofrs/flock"
	"go.uber.org/atomic"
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
	path   string
	lock   *flock.Flock
	spares spares

	mu    sync.Mutex
	known map[string]os.FileInfo // what each name stood for when we found or gave it; nil if we only read
	last  *dataFile              // that is being written
	turn  int                    // the first name that Verify looks at next
}

const (
	lockName  = "lock"
	ownerCure = "if another user, such as root, has run or restored a member here, give the files back with chown -R"
)

// OpenDir makes a directory if need be, and locks it.
func OpenDir(path string) (*Dir, error) {
	if err := makeDir(filepath.Clean(path)); err != nil {
		return nil, refusePath(err)
	}
	d, err := lockDir(path, (*flock.Flock).TryLock)
	if err != nil {
		return nil, err
	}
	d.known = map[string]os.FileInfo{}
	names, err := d.List()
	for _, name := range append(names, ".") {
		if _, _, ours := parseName(name); ours || name == lockName || name == "." {
			err = errors.Join(err, d.learn(name))
		}
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%w: %w", ErrRefused, err), d.Close())
	}
	d.spares.keep(spareFiles)
	return d, nil
}

// refusePath refuses a directory that cannot be made or locked.
func refusePath(err error) error {
	cure := ownerCure
	if errors.Is(err, syscall.EROFS) {
		cure = "under systemd, list it in the unit's ReadWritePaths"
	}
	return fmt.Errorf("%w: %w: name a directory that this user can write to, or %s", ErrRefused, err, cure)
}

// learn notes which file a name stands for. It needs the mutex, once the Dir is shared.
func (d *Dir) learn(name string) error {
	if d.known == nil || strings.HasSuffix(name, tempSuffix) {
		return nil
	}
	info, err := os.Stat(filepath.Join(d.path, name))
	if err == nil {
		os.SameFile(info, info) // Windows looks a file's identity up at the first use
		d.known[name] = info
	}
	return err
}

// maxVerified bounds the old files that one call of Verify looks at.
const maxVerified = 2048

// Verify fails if somebody else has deleted, moved or replaced the directory or a file
// of the log. An open file goes on taking writes after any of that.
func (d *Dir) Verify() error {
	d.mu.Lock()
	names, last := slices.Collect(maps.Keys(d.known)), d.last
	turn := d.turn % max(len(names), 1)
	d.turn = turn + maxVerified
	d.mu.Unlock()
	slices.Sort(names)
	names = slices.Concat(names[turn:], names[:turn])[:min(len(names), maxVerified)]
	first := []string{".", lockName}
	if last != nil {
		first = append(first, filepath.Base(last.Name()))
	}
	for _, name := range append(first, names...) {
		if err := d.verifyName(name); err != nil {
			return err
		}
	}
	return nil
}

func (d *Dir) verifyName(name string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	was, path := d.known[name], filepath.Join(d.path, name)
	if was == nil {
		return nil
	}
	var written int64
	if d.last != nil && d.last.Name() == path {
		written = d.last.size.Load()
	}
	if name == "." {
		name = "the directory"
	}
	switch info, err := os.Stat(path); {
	case errors.Is(err, os.ErrNotExist):
		return Displaced(name, "deleted or moved")
	case err != nil:
		return Displaced(name, fmt.Sprintf("put out of reach (%v)", err))
	case !os.SameFile(was, info):
		return Displaced(name, "replaced")
	case info.Size() < written:
		return Displaced(name, "cut short or overwritten")
	}
	return nil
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
	d := &Dir{path: path, lock: flock.New(filepath.Join(path, lockName))}
	switch locked, err := try(d.lock); {
	case err != nil:
		return nil, refusePath(err)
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
	return SyncDir(parent)
}

// Close unlocks the directory.
func (d *Dir) Close() error {
	if d.spares.keep(0); d.lock == nil {
		return nil
	}
	return d.lock.Close()
}

func (d *Dir) List() (names []string, err error) {
	defer d.spares.refill()
	var entries []os.DirEntry
	err = d.spares.with(func() (err error) {
		entries, err = os.ReadDir(d.path)
		return err
	})
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names, err
}

func (d *Dir) open(name string, flags int) (*dataFile, error) {
	f := &dataFile{spares: &d.spares}
	err := d.spares.with(func() (err error) {
		f.File, err = os.OpenFile(filepath.Join(d.path, name), flags, 0o600)
		return err
	})
	if errors.Is(err, os.ErrPermission) {
		err = fmt.Errorf("%w: %s", err, ownerCure)
	}
	return f, err
}

func (d *Dir) Create(name string) (File, error) {
	f, err := d.open(name, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (d *Dir) Edit(name string) (File, error) {
	f, err := d.open(name, os.O_RDWR)
	if err != nil {
		return nil, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.last = f
	return f, nil
}

func (d *Dir) Open(name string) (File, int64, error) {
	f, err := d.open(name, os.O_RDONLY)
	if err != nil {
		return nil, 0, err
	}
	info, err := f.Stat()
	if err != nil {
		return nil, 0, errors.Join(err, f.Close())
	}
	return f, info.Size(), nil
}

func (d *Dir) Rename(from, to string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	path := filepath.Join(d.path, to)
	if err := RenameFile(filepath.Join(d.path, from), path); err != nil {
		return err
	}
	if d.last != nil && d.last.Name() == path {
		d.last = nil
	}
	return d.learn(to)
}

func (d *Dir) Remove(name string) error {
	d.mu.Lock()
	delete(d.known, name)
	d.mu.Unlock()
	return os.Remove(filepath.Join(d.path, name))
}

func (d *Dir) Sync() error {
	defer d.spares.refill()
	return d.spares.with(func() error { return SyncDir(d.path) })
}

// dataFile syncs with fdatasync where there is one.
type dataFile struct {
	*os.File
	spares   *spares
	written  int64        // the end of the latest write
	uncached int64        // the kernel was told to forget the bytes before this
	size     atomic.Int64 // written, for Verify
}

func (f *dataFile) Close() error {
	defer f.spares.refill()
	return f.File.Close()
}

func (f *dataFile) WriteAt(p []byte, offset int64) (int, error) {
	n, err := f.File.WriteAt(p, offset)
	f.written = offset + int64(n)
	f.size.Store(f.written)
	return n, err
}
