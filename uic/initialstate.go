package uic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
)

// begin comes before the application's first event. If that is the first of a log on
// disk, the state is saved as it is now. A later member on this directory so has a
// snapshot to restore, and cannot apply the log to a value that has had it already.
// No event is shown unless that has succeeded.
func (r *reader) begin() {
	d, m := r.driver, r.machine
	first := slices.IndexFunc(r.batch.items, func(it item) bool { return it.Order != 0 })
	if first < 0 {
		return
	}
	it, needed := &r.batch.items[first], false
	if r.begun = true; m.disk != nil && m.cfg.State != nil && it.Kind == KindView && it.Order == 1 {
		d.do(func() {
			if needed = m.disk.log.Segments.NeedsInitialState() != nil; needed {
				m.receiveQueue.busy = true
				d.step()
			}
		})
	}
	if !needed {
		return
	}
	var file *tempFile
	err := errors.New("it panicked")
	defer d.do(func() {
		if err != nil {
			m.receiveQueue.fail(fmt.Errorf("cannot take a snapshot of the initial state: %w", err))
		} else if err = r.saveInitialState(file); err != nil {
			m.receiveQueue.fail(err)
		}
		if m.receiveQueue.busy = false; err != nil {
			r.batch.reset()
		}
		d.step()
	})
	file, err = writeSnapshot(nil, m.cfg.State, m.cfg.TempDir)
}

// saveInitialState lets go of the driver's lock until the file is in the log.
func (r *reader) saveInitialState(file *tempFile) error {
	d, log := r.driver, r.machine.disk.log
	segment := log.Segments.NeedsInitialState()
	if segment == nil || d.err != nil {
		_ = file.Close() // the member has stopped, or has begun another log
		return d.err
	}
	done := false
	log.Checkpoints.SaveState(segment, io.NewSectionReader(file, 0, file.Size()), func() {
		done, _ = true, file.Close() // it was only read
	})
	d.step()
	if d.await(context.Background(), func() bool { return done }); segment.StateSize == 0 {
		return cmp.Or(d.err, log.Err())
	}
	return nil
}
