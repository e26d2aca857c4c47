package clag

import (
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// A durable member runs the same protocol, ahead of its disk, and shows the world
// only the past that the disk has caught up with. Whatever speaks for it waits
// here for the write that holds the state it spoke from: its frames, its own
// chunks and its deliveries. Its own vote counts in a tally at once, but nothing
// can come of that before the vote is saved.

const (
	// maxHeld bounds the bytes of the frames that wait for one write. More are lost.
	maxHeld = 1 << 20
	// maxDelay bounds what one slow write adds to the average.
	maxDelay = 200 * time.Millisecond
)

// keeper is the durable part of an entity.
type keeper struct {
	log *wal.Log
	now wire.Time // of the latest input

	// What the last segment holds.
	vote    wire.Vote
	entries []wire.Stamp // that are not final

	// One write runs while the next gathers, so two stages are enough.
	stages   [2]stage
	released stage
	delay    time.Duration // that frames wait, on average
	opensAt  wal.Position  // the write that begins this stretch of the log

	home     wire.GroupID // the group that the directory belongs to
	admitted bool
	askAt    wire.Time // when to ask another group who it is

	resumption
	marker
	library
}

// stage is what one write sets free.
type stage struct {
	write  wal.Position
	since  wire.Time // when its first frame came
	own    wire.Seq
	final  wire.Index
	frames []heldFrame
	bytes  []byte
}

type heldFrame struct {
	to    wire.MemberID
	group wire.GroupID
	end   int
}

// binding reports whether a frame of this kind commits its sender to something.
func binding(kind wire.Kind) bool {
	switch kind {
	case wire.KindRequest, wire.KindDecision, wire.KindHold, wire.KindLog, wire.KindBase, wire.KindHello, wire.KindLearn,
		wire.KindRoster:
		return true
	default:
		return false
	}
}

// transmit sends a frame, at once if it may.
func (e *Entity) transmit(to wire.MemberID, head, body []byte) {
	if e.keeper == nil || !binding(wire.KindOf(head)) {
		e.host.Send(to, e.group, head, body)
		return
	}
	// Head may lie in e.frame, and keep may send chunks that a write has set free.
	frame := e.frame
	e.frame = nil
	s := e.keep()
	if e.frame = frame; len(s.bytes) < maxHeld {
		if len(s.frames) == 0 {
			s.since = e.keeper.now
		}
		s.bytes = append(append(s.bytes, head...), body...)
		s.frames = append(s.frames, heldFrame{to, e.group, len(s.bytes)})
	}
	e.release()
}

// keep adds to the log all that has changed, and returns the stage that waits for it.
func (e *Entity) keep() *stage {
	k := e.keeper
	if e.gc != nil {
		if k.log.Last().Head.View != e.gc.View().Number || k.log.Full() || k.closing {
			e.roll(wire.Head{})
		}
		e.keepVote()
	}
	write := k.log.Position()
	s := &k.stages[write%2]
	if s.write != write {
		e.release()
	}
	if s.write = write; e.gc != nil {
		s.final = e.ring.Last()
		if own := e.sender.own; own != nil {
			s.own = own.kept
		}
	}
	return s
}

func (e *Entity) keepVote() {
	k := e.keeper
	if own := e.sender.own; own != nil {
		k.keepChunks(own, own.held)
	}
	vote := e.gc.Vote()
	if vote == k.vote {
		return
	}
	if vote.Tip != k.vote.Tip {
		for _, entry := range e.gc.Pending() {
			e.keepEntry(entry)
		}
	}
	k.vote = vote
	k.log.AddVote(vote)
}

func (e *Entity) keepEntry(entry *wire.Entry) {
	if k := e.keeper; !slices.Contains(k.entries, entry.Stamp) {
		for _, c := range entry.Cuts {
			k.keepChunks(e.store.roster.streams[c.Source], c.UpTo)
		}
		k.log.AddEntry(entry)
		k.entries = append(k.entries, entry.Stamp)
	}
}

func (k *keeper) keepChunks(s *stream, upTo wire.Seq) {
	for ; s.kept < upTo; s.kept++ {
		k.log.AddChunk(s.rank, s.kept+1, s.get(s.kept+1))
	}
}

// keepFinal adds the entry that is about to become final. The vote goes first,
// since it may be part of the majority that says so.
func (e *Entity) keepFinal(entry *wire.Entry) {
	k := e.keeper
	e.keep()
	e.keepEntry(entry)
	k.log.AddFinal(entry.Stamp)
	k.entries = slices.DeleteFunc(k.entries, func(at wire.Stamp) bool { return at.Index <= entry.Index })
}

// roll begins a segment at the end of the final log. Head brings only its flags.
func (e *Entity) roll(head wire.Head) {
	k := e.keeper
	if e.gc != nil {
		view := e.gc.View()
		head.View, head.Members = view.Number, view.Members
		head.Final, head.Frontier = e.gc.Final()
		// A process that has had a group founds no other.
		k.home, k.admitted, e.cfg.Founders = e.group, k.admitted || e.isMember(), nil
	}
	k.closing = false
	head.Self, head.Admitted = e.cfg.Self, k.admitted
	head.Group, head.Supersedes, head.Founders = k.home, e.superseded, e.founders
	k.log.Roll(head, func() {
		if k.vote, k.entries = (wire.Vote{}), k.entries[:0]; e.gc != nil {
			for _, s := range e.store.roster.streams {
				s.kept = s.final
			}
			e.keepVote()
		}
	})
	if head.Fresh {
		k.released.final, k.stages[0].final, k.stages[1].final = 0, 0, 0
		k.opensAt, k.marker = k.log.Position(), marker{next: k.log.Last().Number + 1}
	}
}

// startLog begins a stretch of the log that does not continue what is on disk.
func (e *Entity) startLog() {
	if e.keeper != nil {
		e.roll(wire.Head{Fresh: true})
	}
}

// release lets out what waited for the writes that are now synced.
func (e *Entity) release() {
	k := e.keeper
	saved := k.log.Saved()
	for _, write := range [...]wal.Position{saved + 1, saved} { // the older, of the other parity, first
		s := &k.stages[write%2]
		if s.write > saved {
			continue
		}
		k.released.final = max(k.released.final, s.final)
		for own := e.sender.own; own != nil && k.released.own < s.own; {
			k.released.own++
			e.sendChunk(wire.Everyone, own, k.released.own)
		}
		if len(s.frames) != 0 && k.now > s.since && e.gc != nil {
			k.delay += (min(k.now-s.since, maxDelay) - k.delay) / 8
			e.gc.SetDelay(k.delay)
		}
		start := 0
		for _, f := range s.frames {
			e.host.Send(f.to, f.group, s.bytes[start:f.end], nil)
			start = f.end
		}
		s.frames, s.bytes = s.frames[:0], s.bytes[:0]
	}
}

// unsaved reports whether a chunk is our own and not on disk yet. If it got out, a
// restart could give its number to other bytes.
func (e *Entity) unsaved(s *stream, seq wire.Seq) bool {
	return e.keeper != nil && s == e.sender.own && seq > e.keeper.released.own
}

// opened reports whether the start of the log is saved, and so the view there.
func (e *Entity) opened() bool { return e.keeper == nil || e.keeper.log.Saved() >= e.keeper.opensAt }

// deliverable is the last entry that the cursor may read.
func (e *Entity) deliverable() wire.Index {
	if e.keeper == nil {
		return e.ring.Last()
	} else if e.keeper.log.CheckpointsLag() {
		return 0
	}
	return min(e.ring.Last(), e.keeper.released.final)
}

// awaitsDisk reports whether the entity must stand still, as if it were paused.
func (e *Entity) awaitsDisk(now wire.Time) bool {
	if e.keeper == nil {
		return false
	}
	e.keeper.now = now
	return e.keeper.log.Choked()
}

// beginStep takes the news from the disk, and reports whether the step may go on.
func (e *Entity) beginStep(now wire.Time) bool {
	if e.keeper == nil || e.exit.err != nil {
		return true
	}
	if err := e.keeper.log.Err(); err != nil {
		e.stop(err)
		return false
	}
	e.keeper.now = now
	e.keep()
	e.release()
	if e.keeper.awaited {
		e.keeper.awaited = false
		e.agent.Wake()
	}
	return !e.awaitsDisk(now)
}

// stepDisk hands the disk what the step has changed.
func (e *Entity) stepDisk(now wire.Time) wire.Time {
	if e.keeper == nil {
		return wire.Never
	}
	e.keep()
	return min(e.keeper.log.Tidy(now), e.keeper.tidy(now))
}
