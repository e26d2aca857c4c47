package clag

import (
	"time"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxHeld bounds the bytes of the frames that wait for one write. More are lost.
	maxHeld = 1 << 20
	// maxDelay bounds what one slow write adds to the average.
	maxDelay = 200 * time.Millisecond
)

// diskGate holds back whatever speaks for the member, until the write that holds the
// state it spoke from is synced: its frames, its deliveries and, but for a lease, its own chunks.
type diskGate struct {
	log      *wal.Log
	host     Host
	standing *standing
	chunks   *chunkLog
	writer   *diskWriter
	lease    *diskLease
	now      wire.Time // of the latest input

	// One write runs while the next gathers, so two stages are enough.
	stages   [2]stage
	released stage
	delay    time.Duration // that frames wait, on average
	opensAt  wal.Position  // the write that begins this stretch of the log
	ahead    bool          // our own chunks leave as they are made
	header   [wire.DataHeader]byte
}

// stage is what one write sets free.
type stage struct {
	write  wal.Position
	since  wire.Time // when its first frame came
	own    wire.Seq
	final  wire.Stamp
	vote   wire.Vote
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

func (g *diskGate) send(to wire.MemberID, head, body []byte) {
	if !binding(wire.KindOf(head)) {
		g.host.Send(to, g.standing.group, head, body)
		return
	}
	if s := g.save(); len(s.bytes) < maxHeld {
		if len(s.frames) == 0 {
			s.since = g.now
		}
		s.bytes = append(append(s.bytes, head...), body...)
		s.frames = append(s.frames, heldFrame{to, g.standing.group, len(s.bytes)})
	}
	g.release()
}

func (g *diskGate) sendAhead(to wire.MemberID, frame []byte) {
	g.host.Send(to, g.standing.group, frame, nil)
}

// hasVote is true at once in a group of one. All that it says and delivers waits for the
// disk, so a message needs only the one write that also makes it final.
func (g *diskGate) hasVote(vote wire.Vote) bool {
	saved := &g.released.vote
	return g.standing.gc.View().Size() == 1 || saved.Accepted == vote.Accepted && saved.Tip == vote.Tip && g.writer.settled()
}

// leases heeds the votes that are on their way to the disk, since they may promise less.
func (g *diskGate) leases(subrun wire.Subrun) bool {
	promised := g.released.vote.Promised
	for i := range g.stages {
		if s := &g.stages[i]; s.write > g.released.write {
			promised = min(promised, s.vote.Promised)
		}
	}
	return subrun <= promised && g.lease.holds()
}

// save adds to the log all that has changed, and returns the stage that waits for it.
func (g *diskGate) save() *stage {
	g.writer.catchUp()
	own := g.chunks.own
	if g.ahead && own != nil {
		g.released.own = own.held
	}
	if g.ahead = g.lease.holds(); g.ahead {
		g.show(own.held)
	} else if g.standing.gc != nil {
		g.writer.addOwn()
	}
	return g.stage()
}

// stage returns the stage that waits for all that has been added to the log.
func (g *diskGate) stage() *stage {
	write := g.log.Backlog.Position()
	s := &g.stages[write%2]
	if s.write != write {
		g.release()
	}
	if s.write, s.vote = write, g.writer.vote; g.standing.gc != nil {
		s.final, _ = g.standing.gc.Final()
		if own := g.chunks.own; own != nil {
			s.own = own.written
		}
	}
	return s
}

// release lets out what waited for the writes that are now synced.
func (g *diskGate) release() {
	saved := g.log.Backlog.Saved()
	for _, write := range [...]wal.Position{saved + 1, saved} { // the older, of the other parity, first
		s := &g.stages[write%2]
		if s.write > saved {
			continue
		}
		if s.final.Index > g.released.final.Index {
			g.released.final = s.final
		}
		if s.write >= g.released.write {
			g.released.write, g.released.vote = s.write, s.vote
		}
		if !g.ahead {
			g.show(s.own)
		}
		if len(s.frames) != 0 && g.now > s.since && g.standing.gc != nil {
			g.delay += (min(g.now-s.since, maxDelay) - g.delay) / 8
			g.standing.gc.SetDelay(g.delay)
		}
		start := 0
		for _, f := range s.frames {
			g.host.Send(f.to, f.group, s.bytes[start:f.end], nil)
			start = f.end
		}
		s.frames, s.bytes = s.frames[:0], s.bytes[:0]
	}
}

// show sends our own chunks that have waited, up to one.
func (g *diskGate) show(upTo wire.Seq) {
	for own := g.chunks.own; own != nil && g.released.own < upTo; {
		g.released.own++
		if chunk := own.get(g.released.own); chunk != nil {
			data := wire.Data{Source: own.member.ID, Seq: g.released.own}
			g.host.Send(wire.Everyone, g.standing.group, data.AppendHeader(g.header[:0]), chunk)
		}
	}
}

// unshow is for when our own chunks after one are dropped.
func (g *diskGate) unshow(after wire.Seq) {
	for _, s := range [...]*stage{&g.released, &g.stages[0], &g.stages[1]} {
		s.own = min(s.own, after)
	}
}

// restart holds every delivery until the segment that was just begun is saved.
func (g *diskGate) restart() {
	g.released.final, g.stages[0].final, g.stages[1].final = wire.Stamp{}, wire.Stamp{}, wire.Stamp{}
	g.opensAt = g.log.Backlog.Position()
}

func (g *diskGate) mayShow(s *stream, seq wire.Seq) bool {
	return s != g.chunks.own || g.ahead || seq <= g.released.own
}

func (g *diskGate) opened() bool {
	return g.log.Backlog.Saved() >= g.opensAt && !g.log.Health.AwaitsStart()
}

func (g *diskGate) deliverable() wire.Index {
	if g.log.Checkpoints.Lag() {
		return 0
	}
	return min(g.chunks.ring.Last(), g.released.final.Index, g.log.Backlog.Final())
}
