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
	"github.com/urgc/urgc/internal/wire"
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

// reader is the application's end of the inbox. Only the one reading loop uses it.
type reader struct {
	loop  *loop
	batch batch
	read  int

	// The row that is being read: its latest message, and the records after that.
	message Indication
	records []byte
}

func (r *reader) next(ctx context.Context) (*Indication, error) {
	for {
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		if m := &r.message; len(r.records) != 0 {
			if m.Order++; m.Ticket != 0 {
				m.Ticket++
			}
			return r.unpack(), nil
		}
		if r.read == len(r.batch.items) {
			if err := r.refill(ctx); err != nil {
				return nil, err
			}
			continue
		}
		ind := &r.batch.items[r.read]
		switch r.read++; ind.Kind {
		case kindSnapshot:
			r.snapshot(wire.MemberID(ind.GapFrom), clag.SnapshotID(ind.Order))
		case kindRow:
			r.message, r.records = *ind, ind.Data
			r.message.Kind = KindMessage
			return r.unpack(), nil
		default:
			ind.More = r.more()
			return ind, nil
		}
	}
}

func (r *reader) unpack() *Indication {
	r.message.Data, r.records = wire.NextMessage(r.records)
	r.message.More = len(r.records) != 0 || r.more()
	return &r.message
}

// more reports whether an indication waits behind the items that have been read.
func (r *reader) more() bool {
	if r.read < len(r.batch.items) {
		return r.batch.items[r.read].Kind != kindSnapshot
	}
	// With State, what waits may be a request for a snapshot and no more.
	return r.loop.inbox.waiting.Load() && r.loop.cfg.State == nil
}

// refill waits until there may be more, and takes it.
func (r *reader) refill(ctx context.Context) error {
	l := r.loop
	r.batch.reset()
	r.read, r.message, r.records = 0, Indication{}, nil
	if !l.inbox.waiting.Load() {
		select {
		case <-l.inbox.ready:
		case <-l.done:
		case <-ctx.Done():
			return nil
		}
	}
	l.mu.Lock()
	wasFull := l.inbox.filling.full()
	snapshot := l.inbox.take(&r.batch)
	if wasFull || l.life.ended || l.inbox.err != nil {
		l.step()
	}
	stopped := l.err
	if stopped != nil && l.inbox.err != nil {
		stopped = l.inbox.err // it may have come after a graceful leave
	}
	l.mu.Unlock()
	if snapshot != nil {
		r.restore(snapshot)
		return nil
	}
	if len(r.batch.items) != 0 {
		return nil
	}
	return stopped
}

func (r *reader) restore(s *restore) {
	err := errors.New("it panicked")
	defer func() {
		_ = s.file.Close() // it was only read
		l := r.loop
		l.mu.Lock()
		defer l.mu.Unlock()
		// Damage is the cause, whatever Restore made of it.
		if err, l.inbox.busy = cmp.Or(s.file.Err(), err), false; err != nil {
			l.inbox.fail(fmt.Errorf("cannot restore the state: %w", err))
			l.step()
			return
		}
		r.batch.items = append(r.batch.items, Indication{Kind: KindRestored, Order: s.last})
	}()
	from := bufio.NewReaderSize(s.file, snapshotBuffer)
	if failure := r.loop.restoreReplies(from); failure != nil {
		err = failure
		return
	}
	err = r.loop.cfg.State.Restore(from)
}

func (r *reader) snapshot(asker wire.MemberID, id clag.SnapshotID) {
	l := r.loop
	l.mu.Lock()
	if l.err != nil || l.life.self.ID != asker {
		l.mu.Unlock()
		return
	}
	l.inbox.busy = true
	replies := l.life.entity.Agent().Saved()
	l.step()
	l.mu.Unlock()

	var snapshot clag.Snapshot
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.inbox.busy = false
		if l.life.self.ID == asker {
			l.life.entity.ProvideSnapshot(id, snapshot)
		} else if snapshot != nil {
			_ = snapshot.Close() // nobody waits for it any more
		}
	}()
	file, err := writeSnapshot(replies, l.cfg.State, l.cfg.TempDir)
	if err != nil {
		l.tell(note{kind: noteNoSnapshot, err: err})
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
	if err = state.Snapshot(w); err == nil {
		err = w.Flush()
	}
	if err != nil {
		return nil, err
	}
	return file, nil
}
