package wal

import (
	"cmp"
	"encoding/binary"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxBacklog bounds what waits to be written, but for what one step adds.
	maxBacklog = 32 << 20
	// laterBy is how long a record of AddFinalLater waits for a write that comes anyway.
	laterBy = 2 * time.Millisecond
)

// Position counts the writes of one Log, each of which ends with a sync.
type Position uint64

// Backlog gathers records for the last segment, and counts the writes that save them.
type Backlog struct {
	segment *Segment // whose Size it keeps
	salt    salt
	grown   int64 // the segment, since it was begun
	carried int64 // of that, what it was begun with

	parts   []part
	later   []wire.Stamp // final entries that the next batch begins with
	laterAt wire.Time    // when they get one of their own, or zero
	unsaved int          // bytes
	peak    int          // the size of the largest recent write; it fades with each one
	taken   Position
	saved   Position
	// How far the records that are added, and those that are saved, say the log is final.
	added, final wire.Index

	pages        pagePool
	joiner       wire.CRCJoiner
	head, record []byte
}

// part is a batch that waits, and the segment to begin for it, if any.
type part struct {
	number Number
	format format
	head   []byte
	batch  batch
}

// Position is the write that will save all that has been added so far, but for what
// AddFinalLater has put off.
func (q *Backlog) Position() Position {
	if len(q.parts) != 0 {
		return q.taken + 1
	}
	return q.taken
}

// Saved is the last write that is synced.
func (q *Backlog) Saved() Position { return q.saved }

// Final is the last entry that a restart would find final, even after a power cut.
func (q *Backlog) Final() wire.Index { return q.final }

// Choked reports whether so much waits for the disk that no more may be added.
func (q *Backlog) Choked() bool { return q.unsaved > maxBacklog }

// begin turns to a new segment.
func (q *Backlog) begin(s *Segment, key salt) {
	q.Flush()
	p := part{number: s.Number, format: format1, head: s.Head.Append(newBatch(nil))}
	if s.Head.Pledged != 0 {
		p.format = format2
	}
	p.batch = q.pages.begin(int64(preambleSize+len(p.head)), key)
	s.Size, s.bornAt = int64(preambleSize+len(p.head)+2*batchHeader), q.taken+1
	q.added = s.Head.Final.Index
	q.segment, q.salt, q.grown, q.parts = s, key, 0, append(q.parts, p)
}

// add adds a record up to the last rest bytes of its body, which the caller must append.
func (q *Backlog) add(kind recordKind, body []byte, rest int) *batch {
	q.head = append(binary.AppendUvarint(append(q.head[:0], byte(kind)), uint64(len(body)+rest)), body...)
	q.record = body[:0]
	size := len(q.head) + rest
	if len(q.parts) == 0 {
		q.parts, size = append(q.parts, part{batch: q.pages.begin(q.segment.Size, q.salt)}), size+batchHeader
	}
	q.unsaved += size
	q.grown += int64(size)
	q.segment.Size += int64(size)
	b := &q.parts[len(q.parts)-1].batch
	q.pages.add(b, q.head)
	return b
}

// AddChunk adds the next chunk of a source.
func (q *Backlog) AddChunk(source wire.Rank, seq wire.Seq, chunk []byte) {
	q.Flush()
	q.pages.add(q.add(recordChunk, appendChunkHead(q.record, source, seq), len(chunk)), chunk)
}

// AddSummedChunk is AddChunk for one whose CRC-32C is known.
func (q *Backlog) AddSummedChunk(source wire.Rank, seq wire.Seq, chunk []byte, sum uint32) {
	q.Flush()
	b := q.add(recordChunk, appendChunkHead(q.record, source, seq), len(chunk))
	b.sum = q.joiner.Update(b.sum, chunk, sum)
	q.pages.copy(b, chunk)
}

// AddEntry adds an entry whose chunks have been added.
func (q *Backlog) AddEntry(e *wire.Entry) {
	q.Flush()
	q.add(recordEntry, e.Append(q.record), 0)
}

// AddVote adds a vote whose entries have been added.
func (q *Backlog) AddVote(v wire.Vote) {
	q.Flush()
	q.add(recordVote, v.Append(q.record), 0)
}

// AddFinal says that an entry which has been added is the next of the final log.
func (q *Backlog) AddFinal(at wire.Stamp) {
	q.AddFinalLater(at)
	q.Flush()
}

// AddFinalLater is AddFinal with no write of its own, behind which the next vote would wait.
func (q *Backlog) AddFinalLater(at wire.Stamp) {
	if q.later = append(q.later, at); len(q.parts) != 0 {
		q.Flush()
	}
}

// Flush adds what AddFinalLater has put off.
func (q *Backlog) Flush() {
	for _, at := range q.later {
		q.add(recordFinal, at.AppendStamp(q.record), 0)
		q.added = at.Index
	}
	q.later, q.laterAt = q.later[:0], 0
}

// FlushBy flushes what has been put off for long enough, and returns when to call it again.
func (q *Backlog) FlushBy(now wire.Time) wire.Time {
	if q.laterAt != 0 && now >= q.laterAt {
		q.Flush()
	}
	if len(q.later) == 0 {
		return wire.Never
	}
	q.laterAt = cmp.Or(q.laterAt, now+laterBy)
	return q.laterAt
}

// take hands over all that waits, for one write. Call done once that is synced.
func (q *Backlog) take() (parts []part, done func()) {
	parts, size, end := q.parts, q.unsaved, q.added
	q.parts, q.peak = nil, max(size, q.peak-q.peak/8)
	q.taken++
	return parts, func() {
		q.saved, q.unsaved, q.final = q.taken, q.unsaved-size, end
		for i := range parts {
			q.pages.free(&parts[i].batch)
		}
	}
}

// end gives up all that waits, but for the last batch of the segment that is being written.
func (q *Backlog) end() (last *batch) {
	q.Flush()
	if len(q.parts) != 0 && q.parts[0].head == nil {
		last = &q.parts[0].batch
	}
	q.parts = nil
	return last
}
