package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	iofs "io/fs"
	"strings"

	"github.com/urgc/urgc/internal/wire"
)

// directory is what never changes in a Log, so a job may use it beside the rest.
type directory struct {
	fs  FS
	opt Options
}

func (d *directory) saltOf(n Number) salt { return salt(d.opt.Salt) + salt(n) }

func (d *directory) writeCheckpoint(n Number, order wire.Order, checkpoint ...[]byte) (size int64, err error) {
	w := create(d.fs, n.name(checkpointSuffix), d.saltOf(n), format1)
	w.batch(newBatch(binary.BigEndian.AppendUint64(nil, uint64(order))))
	whole := wire.Parts(checkpoint).Size()
	_, _ = io.CopyBuffer(w, io.NewSectionReader(wire.Parts(checkpoint), 0, whole), make([]byte, min(blobBatch, whole+1))) // publish reports it
	err = w.publish()
	return w.offset, err
}

// readCheckpoint returns the checkpoint at the start of a segment that has a checkpoint.
func readCheckpoint(fs FS, s *Segment) (*wire.Checkpoint, error) {
	if s.founding() {
		return &wire.Checkpoint{Point: s.Head.Point, Partials: make([][]byte, len(s.Head.Members))}, nil
	}
	cp, err := loadCheckpoint(fs, s.Number)
	if err == nil && (cp.Final != s.Head.Final || cp.View != s.Head.View) {
		return nil, damaged(s.Number.name(checkpointSuffix), 0, "it is not the checkpoint of its segment")
	}
	return cp, err
}

func loadCheckpoint(fs FS, n Number) (*wire.Checkpoint, error) {
	name := n.name(checkpointSuffix)
	blob, err := openBlob(fs, name)
	if err != nil {
		return nil, err
	}
	defer blob.Close()
	blob.next() // the order number, which the checkpoint repeats
	data, err := io.ReadAll(blob)
	if err != nil {
		return nil, err
	}
	var cp wire.Checkpoint
	if cp.Decode(data) != nil {
		return nil, damaged(name, 0, "it is not a checkpoint")
	}
	return &cp, nil
}

func checkBlob(fs FS, name string) error {
	blob, err := openBlob(fs, name)
	if err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, blob)
	return errors.Join(err, blob.Close())
}

func removeFiles(fs FS, names []string) error {
	for i, name := range names {
		if err := fs.Remove(name); err != nil && !errors.Is(err, iofs.ErrNotExist) {
			return err
		}
		if i+1 < len(names) && strings.HasSuffix(name, logSuffix) {
			if err := fs.Sync(); err != nil {
				return err
			}
		}
	}
	return fs.Sync()
}

func unwritable(cause error) error {
	return fmt.Errorf("cannot write to the data directory: %w: make room or mend the disk, and start the member again", cause)
}
