package wal

import (
	"errors"
	iofs "io/fs"
)

// appender writes the last segment. It belongs to the job of LaneWrite.
type appender struct {
	*directory
	writer *writer // nil before the first segment
}

func (a *appender) write(parts []part) error {
	for _, p := range parts {
		w := a.writer
		if p.head == nil {
			if len(parts) > 1 {
				w.expectEnd()
			}
			w.records(&p.batch)
			w.sync()
		} else {
			if w != nil {
				if w.close(); w.err != nil {
					return w.err
				}
			}
			w = create(a.fs, p.number.name(logSuffix), a.saltOf(p.number), p.format)
			a.writer = w
			w.inBlocks(false)
			w.batch(p.head)
			w.records(&p.batch)
			if w.publish() == nil {
				w.file, w.err = a.fs.Edit(w.name)
				w.inBlocks(true)
			}
		}
		if w.err != nil {
			return w.err
		}
	}
	return nil
}

// close saves a last batch, if there is one, and puts an empty one behind it, so that damage
// to it cannot be taken for a torn write.
func (a *appender) close(last *batch) error {
	w := a.writer
	if last != nil {
		w.records(last)
		w.sync()
	}
	w.batch(newBatch(nil))
	w.sync()
	w.close()
	// A sync is worth nothing if the file has lost its name.
	if _, _, err := firstBatch(a.fs, w.name); errors.Is(err, iofs.ErrNotExist) {
		return Displaced(w.name, "deleted or moved")
	}
	return w.err
}
