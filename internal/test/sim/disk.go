package sim

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

var (
	errDiskFull = errors.New("no space left on device")
	errSync     = errors.New("input/output error")
	errHalted   = errors.New("the process is dead")
)

// sector is the unit that a power cut tears a write into. It is small, so that
// short batches are torn too.
const sector = 32

// Disk is one directory, which forgets at a power cut what was not synced.
type Disk struct {
	// Full makes writes fail, after some of their bytes.
	Full bool
	// Failing makes a file's sync fail as on Linux: what it could not save can still
	// be read, and no later sync saves it unless it is written again.
	Failing bool
	// Damaged says that a test has changed a file, so its process may fail.
	Damaged bool
	// StallUntil is when the jobs that are under way can end.
	StallUntil wire.Time
	// Written counts the bytes that files have grown by.
	Written int64

	rand    *rand.Rand
	names   map[string]*inode
	stable  map[string]*inode
	changes []func(map[string]*inode) // since the directory was synced
	// fuse, if positive, counts the calls until the process dies in the middle of a job.
	fuse int
	dead bool
	lost error // what Verify says
}

type inode struct {
	disk   *Disk
	data   []byte
	synced int
	// A failed sync has given up the bytes between these.
	dropFrom, dropTo int
}

var (
	_ wal.FS       = (*Disk)(nil)
	_ wal.Verifier = (*Disk)(nil)
)

func newDisk(r *rand.Rand) *Disk {
	return &Disk{rand: r, names: map[string]*inode{}, stable: map[string]*inode{}}
}

func (d *Disk) call() error {
	if d.fuse--; d.fuse == 0 {
		d.dead = true
	}
	if d.dead {
		return errHalted
	}
	return nil
}

// PowerCut keeps any subset of the directory's unsynced changes, and loses, cuts
// short, zeroes or garbles each file's.
func (d *Disk) PowerCut() {
	for _, change := range d.changes {
		if d.rand.IntN(2) == 0 {
			change(d.stable)
		}
	}
	d.names, d.changes = maps.Clone(d.stable), nil
	for _, name := range slices.Sorted(maps.Keys(d.names)) {
		f := d.names[name]
		clear(f.data[f.dropFrom:f.dropTo])
		f.dropFrom, f.dropTo = 0, 0
		tail, harm := f.data[f.synced:], d.rand.IntN(5)
		for part := range slices.Chunk(tail, sector) {
			if harm == 0 || harm == 1 && d.rand.IntN(4) == 0 {
				clear(part)
			} else if harm == 2 && d.rand.IntN(4) == 0 {
				copy(part, pattern(d.rand.Uint64(), len(part)))
			}
		}
		f.synced += pick(d.rand, 0, len(tail), len(tail), d.rand.IntN(len(tail)+1))
		f.data = f.data[:f.synced]
	}
}

// Bytes returns the contents of a file, which a test may change.
func (d *Disk) Bytes(name string) []byte { return d.names[name].data }

// OldFiles lists the files whose damage a member must outlive: all that are whole, but
// for the last segment's log.
func (d *Disk) OldFiles() []string {
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(d.names)), func(name string) bool { return strings.HasSuffix(name, ".tmp") })
	// A power cut may make a segment the last again.
	for i, name := range slices.Backward(names) {
		if !strings.HasSuffix(name, ".log") {
			continue
		}
		if names = slices.Delete(names, i, i+1); d.stable[name] != nil {
			break
		}
	}
	return names
}

// FlipBit damages one of OldFiles at random, and returns its name, or "" if there is none.
func (d *Disk) FlipBit() string {
	names := d.OldFiles()
	if len(names) == 0 {
		return ""
	}
	name := pick(d.rand, names...)
	data := d.Bytes(name)
	data[d.rand.IntN(len(data))] ^= 1 << d.rand.IntN(8)
	d.Damaged = true
	return name
}

// Delete takes a file away, as an operator might, whether or not a process is running.
func (d *Disk) Delete(name string) {
	delete(d.names, name)
	delete(d.stable, name)
	d.Damaged, d.lost = true, wal.Displaced(name, "deleted or moved")
}

// Verify fails once a file was deleted under the process.
func (d *Disk) Verify() error { return d.lost }

// Size is that of all files.
func (d *Disk) Size() (total int) {
	for _, f := range d.names {
		total += len(f.data)
	}
	return total
}

func (d *Disk) change(name string, must bool, do func(map[string]*inode)) error {
	if err := d.call(); err != nil {
		return err
	} else if must && d.names[name] == nil {
		return os.ErrNotExist
	}
	do(d.names)
	d.changes = append(d.changes, do)
	return nil
}

func (d *Disk) List() ([]string, error) { return slices.Sorted(maps.Keys(d.names)), nil }

func (d *Disk) Create(name string) (wal.File, error) {
	f := &inode{disk: d}
	if err := d.change(name, false, func(names map[string]*inode) { names[name] = f }); err != nil {
		return nil, err
	}
	return f, nil
}

func (d *Disk) Edit(name string) (wal.File, error) {
	f, _, err := d.Open(name)
	return f, err
}

func (d *Disk) Open(name string) (wal.File, int64, error) {
	if f := d.names[name]; f != nil {
		return f, int64(len(f.data)), nil
	}
	return nil, 0, os.ErrNotExist
}

func (d *Disk) Rename(from, to string) error {
	f := d.names[from]
	return d.change(from, true, func(names map[string]*inode) {
		delete(names, from)
		names[to] = f
	})
}

func (d *Disk) Remove(name string) error {
	return d.change(name, true, func(names map[string]*inode) { delete(names, name) })
}

func (d *Disk) Sync() error {
	err := d.call()
	if err == nil {
		for _, change := range d.changes {
			change(d.stable)
		}
		d.changes = nil
	}
	return err
}

func (f *inode) ReadAt(p []byte, offset int64) (int, error) {
	return bytes.NewReader(f.data).ReadAt(p, offset)
}

func (f *inode) WriteAt(p []byte, offset int64) (int, error) {
	err := f.disk.call()
	switch {
	case err != nil:
		return 0, err
	case bytes.HasPrefix(f.data[offset:], p):
		if int(offset) <= f.dropFrom && f.dropTo <= int(offset)+len(p) && f.dropTo != 0 {
			f.synced, f.dropFrom, f.dropTo = f.dropFrom, 0, 0
		}
		return len(p), nil
	case int(offset) != len(f.data):
		return 0, io.ErrShortWrite // the log changes no byte
	case f.disk.Full:
		p, err = p[:f.disk.rand.IntN(len(p))], errDiskFull
	}
	f.data, f.disk.Written = append(f.data, p...), f.disk.Written+int64(len(p))
	return len(p), err
}

func (f *inode) Truncate(size int64) error {
	f.data, f.synced = f.data[:size], min(f.synced, int(size))
	f.dropFrom, f.dropTo = min(f.dropFrom, int(size)), min(f.dropTo, int(size))
	return nil
}

func (f *inode) Sync() error {
	err := f.disk.call()
	if err != nil {
		return err
	}
	if f.disk.Failing && f.synced < len(f.data) {
		f.dropFrom, f.dropTo, err = f.synced, len(f.data), errSync
	}
	f.synced = len(f.data)
	return err
}

func (f *inode) Close() error { return nil }
