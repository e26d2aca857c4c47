package clag

import (
	"github.com/urgc/urgc/history"
	"github.com/urgc/urgc/internal/wire"
)

// chunkLog is the log in memory: every chunk that is held, and the ring of the
// latest final entries.
type chunkLog struct {
	capacity  history.Bytes
	perMember int // slots

	store
	ring    history.Ring[*roster]
	own     *stream    // nil outside the view
	start   wire.Index // where this incarnation began to follow the log
	finalAt wire.Time
}

func newChunkLog(cfg *Config) *chunkLog {
	return &chunkLog{capacity: history.Bytes(cfg.HistoryBytes), perMember: cfg.K}
}

func (l *chunkLog) slots() int { return l.perMember * len(l.held) }

// restart forgets all that is ordered up to a point.
func (l *chunkLog) restart(at *wire.Point) {
	l.skipTo(at.Frontier)
	l.ring.Reset(at.Final.Index)
	l.start = at.Final.Index
}

// need notes that these chunks exist.
func (l *chunkLog) need(cuts []wire.Cut) {
	for _, c := range cuts {
		source := l.roster.streams[c.Source]
		source.known = max(source.known, c.UpTo)
	}
}

// finalize moves the next entry, whose chunks are all here, into the ring.
func (l *chunkLog) finalize(now wire.Time, entry *wire.Entry) {
	var size history.Bytes
	for _, c := range entry.Cuts {
		size += l.roster.streams[c.Source].finalize(now, c.UpTo)
	}
	l.ring.Append(entry, l.roster, size)
	l.finalAt = now
}

// trim makes the ring fit its bounds, but keeps every entry after an index.
func (l *chunkLog) trim(spare wire.Index) { l.ring.Trim(l.slots(), l.capacity, spare, l.forget) }

func (l *chunkLog) lastEntry() *wire.Entry {
	if l.ring.Last() < l.ring.Oldest() {
		return nil
	}
	return l.entry(l.ring.Last())
}

var _ entrySource = (*chunkLog)(nil)

func (l *chunkLog) entry(i wire.Index) *wire.Entry {
	entry, _ := l.ring.At(i)
	return entry
}

// read gives as many chunks as lie end to end in memory.
func (l *chunkLog) read(s *stream, upTo wire.Seq) []byte {
	run := s.get(s.read)
	for whole := len(run) != 0; whole && s.read < upTo; {
		if run, whole = joined(run, s.get(s.read+1)); whole {
			s.read++
		}
	}
	return run
}

func (l *chunkLog) rosterAfter(entry *wire.Entry, _ *roster) *roster { return l.rosterAt(entry.Index) }

// rosterAt is the view after an entry that the ring has, or that comes just before it.
func (l *chunkLog) rosterAt(i wire.Index) *roster {
	if i == l.ring.Last() {
		return l.roster
	}
	_, next := l.ring.At(i + 1)
	return next
}
