package wal

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// uncacheStep is how much is dropped from the page cache at a time.
const uncacheStep = 256 << 10

func (f *dataFile) Sync() error {
	for {
		if err := unix.Fdatasync(int(f.Fd())); err == nil {
			f.uncache()
			return nil
		} else if !errors.Is(err, unix.EINTR) {
			return &os.PathError{Op: "fdatasync", Path: f.Name(), Err: err}
		}
	}
}

// uncache drops what is synced from the page cache. The recent log is in the
// history anyway. Left there it would push out the application's pages, and each
// write would go to cold memory. The last page stays, or the next write would
// have to read it back.
func (f *dataFile) uncache() {
	if end := f.written &^ (uncacheStep - 1); end > f.uncached {
		f.uncached = end
		_ = unix.Fadvise(int(f.Fd()), 0, end, unix.FADV_DONTNEED) // it is only advice
	}
}

// forget drops the whole file from the page cache.
func (f *dataFile) forget() {
	_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED) // it is only advice
}
