package uic

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/client/sessions"
)

const snapshotBuffer = 256 << 10

// Indications yields every event in the total order, and the notices between
// them. It ends by yielding an error: that of ctx, or Err once all that was
// delivered has been read.
//
// One loop may read at a time. The next resumes where the last broke off.
func (m *Member) Indications(ctx context.Context) iter.Seq2[Indication, error] {
	return func(yield func(Indication, error) bool) {
		if m.reading.Swap(true) {
			yield(Indication{}, ErrSecondReader)
			return
		}
		defer m.reading.Store(false)
		defer m.reader.pause()
		for {
			ind, err := m.reader.next(ctx)
			if err != nil {
				yield(Indication{}, err)
				return
			}
			if !yield(*ind, nil) {
				return
			}
		}
	}
}

// reader is the application's end of the receive queue. Only the one reading loop
// uses it.
type reader struct {
	driver  *driver
	machine *memberMachine

	batch batch
	read  int
	begun bool // the application has had a snapshot or an item

	row row
}

func (r *reader) next(ctx context.Context) (*Indication, error) {
	for {
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		if r.row.more() {
			ind := r.row.next()
			if !ind.More {
				ind.More = r.more()
			}
			return ind, nil
		}
		if r.read == len(r.batch.items) {
			if err := r.refill(ctx); err != nil {
				return nil, err
			}
			continue
		}
		it := &r.batch.items[r.read]
		switch r.read++; {
		case it.row:
			r.row.begin(&it.Indication)
		case it.snapshot != nil:
			r.snapshot(*it.snapshot)
		default:
			it.More = r.more()
			return &it.Indication, nil
		}
	}
}

// more reports whether an indication waits behind the items that have been read.
func (r *reader) more() bool {
	if r.read < len(r.batch.items) {
		return r.batch.items[r.read].snapshot == nil
	}
	// With State, what waits may be a request for a snapshot and no more.
	return r.machine.receiveQueue.waiting.Load() && r.machine.cfg.State == nil
}

// refill waits until there may be more, and takes it.
func (r *reader) refill(ctx context.Context) (stopped error) {
	d, q := r.driver, r.machine.receiveQueue
	r.batch.reset()
	r.read = 0
	r.row.reset()
	if r.machine.fences.finish(d, q); !q.waiting.Load() {
		select {
		case <-q.ready:
		case <-d.done:
		case <-ctx.Done():
			return nil
		}
	}
	var snapshot *restore
	d.do(func() {
		wasFull := q.filling.full()
		if snapshot = q.take(&r.batch); wasFull || r.machine.current.ended || q.err != nil {
			d.step()
		}
		if stopped = d.err; stopped != nil && q.err != nil {
			stopped = q.err // it may have come after a graceful leave
		}
	})
	switch {
	case snapshot != nil:
		r.begun = true
		r.restore(snapshot)
	case len(r.batch.items) == 0:
		return stopped
	case !r.begun:
		r.begin()
	}
	return nil
}

func (r *reader) restore(s *restore) {
	d, m := r.driver, r.machine
	err := errors.New("it panicked")
	defer func() {
		_ = s.file.Close() // it was only read
		d.do(func() {
			// Damage is the cause, whatever Restore made of it.
			if err, m.receiveQueue.busy = cmp.Or(s.file.Err(), err), false; err != nil {
				m.receiveQueue.fail(fmt.Errorf("cannot restore the state: %w", err))
				d.step()
				return
			}
			if s.last != 0 { // the initial state reflects no event
				r.batch.items = append(r.batch.items, item{Indication: Indication{Kind: KindRestored, Order: s.last}})
			}
		})
	}()
	from := bufio.NewReaderSize(s.file, snapshotBuffer)
	failure := readReplies(from, func(saved sessions.Saved) {
		d.do(func() { m.current.entity.Agent().Reply(saved, true) })
	})
	if d.wake.Raise(); failure != nil {
		err = failure
		return
	}
	if err = checkProgram(from, programOf(m.cfg.State)); err == nil {
		err = m.cfg.State.Restore(from)
	}
}

func (r *reader) snapshot(request snapshotRequest) {
	d, m := r.driver, r.machine
	var wanted bool
	var replies []sessions.Saved
	d.do(func() {
		if wanted = d.err == nil && m.current.self == request.asker; wanted {
			m.receiveQueue.busy, replies = true, m.current.entity.Agent().Saved()
			d.step()
		}
	})
	if !wanted {
		return
	}
	var snapshot clag.Snapshot
	defer d.do(func() {
		m.receiveQueue.busy = false
		if m.current.self == request.asker {
			m.current.entity.ProvideSnapshot(request.id, snapshot)
		} else if snapshot != nil {
			_ = snapshot.Close() // nobody waits for it any more
		}
	})
	file, err := writeSnapshot(replies, m.cfg.State, m.cfg.TempDir)
	if err != nil {
		m.notes.add(note{kind: noteNoSnapshot, err: err})
		return
	}
	snapshot = file
}

func writeSnapshot(replies []sessions.Saved, state State, dir string) (whole *tempFile, err error) {
	file, err := newTempFile(dir)
	if err != nil {
		return nil, err
	}
	defer func() {
		if whole == nil { // Snapshot failed or panicked
			err = errors.Join(err, file.Close())
		}
	}()
	w := bufio.NewWriterSize(file, snapshotBuffer)
	writeReplies(w, replies)
	markProgram(w, programOf(state))
	if err = state.Snapshot(w); err == nil {
		err = w.Flush()
	}
	if err != nil {
		return nil, err
	}
	return file, nil
}
