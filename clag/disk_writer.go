package clag

import (
	"slices"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// promiseAhead is the subruns for which an idle member saves its vote once: over an hour.
const promiseAhead = 1 << 16

// diskWriter adds the member's chunks, entries and votes to the log on disk.
type diskWriter struct {
	log      *wal.Log
	self     wire.Member
	standing *standing
	chunks   *chunkLog

	home     wire.GroupID // the group that the directory belongs to
	admitted bool
	closing  bool // a reader waits for the last segment to end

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
	if head := &w.log.Last().Head; head.View != gc.View().Number || w.standing.outdates(head) || w.log.Full() || w.closing {
		w.roll(wire.Head{})
	}
	w.addVote()
}

func (w *diskWriter) addVote() {
	if own := w.chunks.own; own != nil {
		w.addChunks(own, own.held)
	}
	vote := w.standing.gc.Vote()
	if vote == w.vote {
		return
	}
	// An idle group accepts its final log again at every heartbeat. Nothing rests on
	// that, and one promise far ahead covers all the small ones.
	if final, _ := w.standing.gc.Final(); vote.Tip == final && w.vote.Tip == final && w.vote.Accepted != 0 {
		reached := max(vote.Promised, vote.Accepted+1)
		if reached < w.vote.Promised {
			return
		}
		if vote.Accepted > w.vote.Accepted {
			vote.Promised = reached + promiseAhead
		}
	}
	if vote.Tip != w.vote.Tip {
		for _, entry := range w.standing.gc.Pending() {
			w.addEntry(entry)
		}
	}
	w.vote = vote
	w.log.AddVote(vote)
}

func (w *diskWriter) addEntry(entry *wire.Entry) {
	if !slices.Contains(w.entries, entry.Stamp) {
		for _, c := range entry.Cuts {
			w.addChunks(w.chunks.roster.streams[c.Source], c.UpTo)
		}
		w.log.AddEntry(entry)
		w.entries = append(w.entries, entry.Stamp)
	}
}

func (w *diskWriter) addChunks(s *stream, upTo wire.Seq) {
	for ; s.written < upTo; s.written++ {
		w.log.AddChunk(s.rank, s.written+1, s.get(s.written+1))
	}
}

func (w *diskWriter) addFinal(entry *wire.Entry) {
	w.addEntry(entry)
	w.log.AddFinal(entry.Stamp)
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
				s.written = s.final
			}
			w.addVote()
		}
	})
}
