package clag

import (
	"slices"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// minAhead is the least that is worth a write before it is ordered. Less would only
// make the vote for it wait behind that write.
const minAhead = 256 << 10

// diskWriter adds the member's chunks, entries and votes to the log on disk.
type diskWriter struct {
	log      *wal.Log
	self     wire.Member
	standing *standing
	chunks   *chunkLog

	home     wire.GroupID // the group that the directory belongs to
	admitted bool
	closing  bool // a reader waits for the last segment to end
	// settlesAt is the latest write that changes who the member is, or in which view.
	settlesAt wal.Position

	// What the last segment holds.
	vote    wire.Vote
	entries []wire.Stamp // that are not final
}

// catchUp adds all that has changed.
func (w *diskWriter) catchUp() {
	gc := w.standing.gc
	if gc == nil {
		return
	}
	if w.outdated() {
		w.roll(wire.Head{})
		w.settle()
	} else if w.log.Full() || w.closing || w.log.Filling() && w.allFinal() {
		w.roll(wire.Head{})
	}
	w.addVote()
}

func (w *diskWriter) outdated() bool {
	head := &w.log.Segments.Last().Head
	return head.View != w.standing.gc.View().Number || w.standing.outdates(head)
}

// allFinal reports whether a new segment would have to repeat no chunk.
func (w *diskWriter) allFinal() bool {
	return !slices.ContainsFunc(w.chunks.roster.streams, func(s *stream) bool { return s.written > s.final })
}

// settle makes settled wait for all that has been added so far.
func (w *diskWriter) settle() {
	w.log.Backlog.Flush()
	w.settlesAt = w.log.Backlog.Position()
}

// settled reports whether a restart would find the member in its present view.
func (w *diskWriter) settled() bool { return w.log.Backlog.Saved() >= w.settlesAt && !w.outdated() }

// addOwn adds our own chunks, for when they may leave only once they are saved.
func (w *diskWriter) addOwn() {
	if own := w.chunks.own; own != nil {
		w.addChunks(own, own.made())
	}
}

// addAhead gives the disk work while the next decision is on its way.
func (w *diskWriter) addAhead() {
	sound := func(s *stream) wire.Seq {
		if s == w.chunks.own {
			return s.made()
		}
		return s.origin.vouched
	}
	var waiting wire.Seq
	for _, s := range w.chunks.roster.streams {
		waiting += max(sound(s), s.written) - s.written
	}
	if int(waiting)*w.chunks.widest >= minAhead && !w.log.Filling() {
		for _, s := range w.chunks.roster.streams {
			w.addChunks(s, sound(s))
		}
	}
}

func (w *diskWriter) addVote() {
	gc := w.standing.gc
	vote, rotation := gc.Vote(), wire.Subrun(gc.View().Size())
	if vote == (wire.Vote{}) {
		return
	}
	// An idle group accepts its final log again at every heartbeat. Nothing rests on that.
	final, _ := gc.Final()
	idle := vote.Tip == final && w.vote.Tip == final && w.vote.Accepted != 0 && vote.Accepted > w.vote.Accepted
	reached := max(vote.Promised, vote.Accepted+1)
	if (idle || vote.Accepted == w.vote.Accepted && vote.Tip == w.vote.Tip) && reached+renewTurns*rotation <= w.vote.Promised {
		return
	}
	// A member that restarts draws the group on to its promise, so a busy one's is short.
	if vote.Promised = reached + leaseTurns*rotation; idle {
		vote.Promised = reached + idleLease
	}
	if vote.Tip != w.vote.Tip {
		for _, entry := range gc.Pending() {
			w.addEntry(entry)
		}
	}
	w.vote = vote
	w.log.Backlog.AddVote(vote)
}

func (w *diskWriter) addEntry(entry *wire.Entry) {
	if !slices.Contains(w.entries, entry.Stamp) {
		for _, c := range entry.Cuts {
			w.addChunks(w.chunks.roster.streams[c.Source], c.UpTo)
		}
		w.log.Backlog.AddEntry(entry)
		w.entries = append(w.entries, entry.Stamp)
	}
}

func (w *diskWriter) addChunks(s *stream, upTo wire.Seq) {
	for ; s.written < upTo; s.written++ {
		seq := s.written + 1
		if crc, known := s.origin.crc(seq); known {
			w.log.Backlog.AddSummedChunk(s.rank, seq, s.get(seq), crc)
		} else {
			w.log.Backlog.AddChunk(s.rank, seq, s.get(seq))
		}
	}
}

func (w *diskWriter) addFinal(entry *wire.Entry) {
	// While more is to be ordered, the record shares a write with the vote for that.
	more := slices.ContainsFunc(w.chunks.roster.streams, func(s *stream) bool { return s.held > w.standing.gc.Ordered(s.rank) })
	voted := slices.ContainsFunc(w.standing.gc.Pending(), func(e *wire.Entry) bool { return e.Stamp == entry.Stamp })
	w.addEntry(entry)
	if w.log.Backlog.AddFinalLater(entry.Stamp); !more || !voted || !entry.Change.None() {
		w.log.Backlog.Flush()
	}
	w.entries = slices.DeleteFunc(w.entries, func(at wire.Stamp) bool { return at.Index <= entry.Index })
}

// roll begins a segment at the end of the final log. Head brings only its flags.
func (w *diskWriter) roll(head wire.Head) {
	st := w.standing
	if st.gc != nil {
		view := st.gc.View()
		head.View, head.Members = view.Number, view.Members
		head.Final, head.Frontier = st.gc.Final()
		w.home, w.admitted = st.group, w.admitted || st.isMember()
	}
	w.closing = false
	head.Self, head.Admitted, head.Group = w.self, w.admitted, w.home
	st.describe(&head)
	w.log.Roll(head, func() {
		if w.vote, w.entries = (wire.Vote{}), w.entries[:0]; st.gc != nil {
			for _, s := range w.chunks.roster.streams {
				// Our own chunks may have left on the strength of being saved. The others, if
				// left out, would be added anew and fill this segment too.
				saved := min(s.written, s.held)
				s.written = s.final
				w.addChunks(s, saved)
			}
			w.addVote()
		}
	})
}
