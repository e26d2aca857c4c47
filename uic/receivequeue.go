package uic

import (
	"cmp"
	"fmt"
	"io"
	"slices"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/replica"
	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/internal/wire"
)

// A batch is full at either bound. The receive queue has one, and the reader another.
const (
	maxBatchItems = 4096
	maxBatchBytes = 512 << 10
)

// item is an indication, a row of them, or a request for a snapshot.
type item struct {
	Indication
	// row marks messages that the reader shows one by one. Data is their records, and
	// Order and Ticket are those of the first.
	row bool
	// snapshot, if set, is all that the item holds. It is never shown.
	snapshot *snapshotRequest
}

// snapshotRequest asks for the state as it is at this place in the queue.
type snapshotRequest struct {
	asker wire.MemberID // the incarnation, which may have ended by then
	id    clag.SnapshotID
}

// batch is items and the bytes that they point to.
type batch struct {
	items []item
	arena []byte
	bytes int
}

func (b *batch) full() bool { return len(b.items) >= maxBatchItems || b.bytes >= maxBatchBytes }

func (b *batch) reset() {
	clear(b.items)
	if cap(b.arena) > 4*maxBatchBytes {
		b.arena = nil
	}
	*b = batch{items: b.items[:0], arena: b.arena[:0]}
}

// keep returns data in a form that lasts as long as the batch.
func (b *batch) keep(data []byte, given bool) []byte {
	if b.bytes += len(data); given {
		return data
	}
	start := len(b.arena)
	b.arena = append(b.arena, data...)
	return b.arena[start:len(b.arena):len(b.arena)]
}

// receiveQueue holds what is delivered until the application reads it: first the
// spool, then the batch that is filling. All but ready and waiting is under the
// driver's lock.
type receiveQueue struct {
	ready   wake.Signal
	waiting atomic.Bool

	dir     string
	lost    bool // the majority, as the application was last told
	filling batch
	takes   uint64 // by the reader so far
	err     error  // a state transfer has failed: nothing more is shown, and the member must go

	// While the application cannot read because of a state transfer, full
	// batches go to disk and the group need not wait. Afterwards one may for
	// every two that are read, so that the spool empties.
	spool  spool
	busy   bool
	credit int

	// A joiner's indications are held back until it is admitted, since a join
	// that starts again starts from another snapshot.
	held    bool
	restore *restore
}

// restore is a snapshot that comes before all else in the queue.
type restore struct {
	file snapshotSource
	last Order
}

func newReceiveQueue(dir string) *receiveQueue {
	return &receiveQueue{dir: dir, ready: wake.NewSignal()}
}

func (q *receiveQueue) empty() bool {
	return len(q.filling.items) == 0 && q.spool.empty() && q.restore == nil
}

func (q *receiveQueue) add(kind Kind, order Order) *item {
	// The items beyond the length are zero, so only two fields need writing.
	n := len(q.filling.items)
	q.filling.items = slices.Grow(q.filling.items, 1)[:n+1]
	it := &q.filling.items[n]
	it.Kind, it.Order = kind, order
	return it
}

// keep returns data in a form that lasts as long as the item just added.
func (q *receiveQueue) keep(data []byte, given bool) []byte { return q.filling.keep(data, given) }

func (q *receiveQueue) addGap(gap replica.Gap) {
	if gap != (replica.Gap{}) {
		q.add(KindGap, Order(gap.Last)).GapFrom = Order(gap.First)
	}
}

func (q *receiveQueue) addSnapshotRequest(r snapshotRequest) {
	q.filling.items = append(q.filling.items, item{snapshot: &r})
}

// addMajority reports whether it had a change to tell of, and room for it. A full
// queue is told later, and then only of the latest state.
func (q *receiveQueue) addMajority(lost bool) bool {
	if lost == q.lost || !q.room() {
		return false
	}
	if q.lost = lost; lost {
		q.add(KindMajorityLost, 0)
	} else {
		q.add(KindMajorityRegained, 0)
	}
	return true
}

func (q *receiveQueue) room() bool { return !q.filling.full() || q.spill() }

// fail drops all that waits. The step drops what follows.
func (q *receiveQueue) fail(err error) {
	q.err = cmp.Or(q.err, err)
	q.discard()
}

func (q *receiveQueue) spill() bool {
	if q.err != nil {
		q.filling.reset()
		return true
	}
	transferring := q.busy || q.restore != nil
	if !transferring && (q.credit < 2 || q.spool.empty()) {
		return false
	}
	if err := q.spool.push(q.dir, &q.filling); err != nil {
		// Anyone else can simply hold the group back, but a joiner would never
		// reach the view that admits it.
		if q.held {
			q.err = fmt.Errorf("cannot store what arrives during the state transfer: %w", err)
		}
		return false
	}
	q.credit = max(q.credit-2, 0)
	q.filling.reset()
	return true
}

func (q *receiveQueue) announce() {
	if !q.held && !q.empty() && !q.waiting.Swap(true) {
		q.ready.Raise()
	}
}

// startWith has the reader restore a snapshot of the state after the event last.
func (q *receiveQueue) startWith(file snapshotSource, last Order) { q.restore = &restore{file, last} }

// hold starts a state transfer, and returns where the snapshot goes.
func (q *receiveQueue) hold(last Order) io.Writer {
	file, err := newTempFile(q.dir)
	if err != nil {
		q.err = err
		return io.Discard
	}
	q.held = true
	q.startWith(&tempSource{file: file}, last)
	return file
}

// release ends a hold, and reports whether there was one.
func (q *receiveQueue) release() bool {
	held := q.held
	q.held = false
	return held
}

func (q *receiveQueue) cancelHold() {
	if q.release() {
		q.discard()
	}
}

func (q *receiveQueue) discard() {
	if q.restore != nil {
		_ = q.restore.file.Close() // its contents are void
		q.restore = nil
	}
	q.spool.close()
	q.filling = batch{}
}

// close frees the files. What follows them goes too, or it would be read with a gap.
func (q *receiveQueue) close() {
	if q.restore != nil || !q.spool.empty() {
		q.discard()
	}
}

// take gives the reader what comes next: a snapshot, or items in b.
func (q *receiveQueue) take(b *batch) (snapshot *restore) {
	switch q.takes++; {
	case q.held:
	case q.restore != nil:
		snapshot, q.restore, q.busy = q.restore, nil, true
	case !q.spool.empty():
		q.credit = min(q.credit+1, 2)
		if err := q.spool.pop(b); err != nil {
			q.fail(fmt.Errorf("cannot read back what arrived during a state transfer: %w", err))
			b.reset()
		}
	default:
		*b, q.filling = q.filling, *b
	}
	q.waiting.Store(!q.held && !q.empty())
	return snapshot
}
