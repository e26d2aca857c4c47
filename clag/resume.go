package clag

import (
	"fmt"
	"math"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// resumption is what sets a restarted member apart from one that never stopped,
// for which it is zero.
type resumption struct {
	belonged bool       // its directory has been a member's
	resumed  bool       // its events go on from the directory
	after    wire.Order // the application had the events up to here already
	start    wire.Order // and was told that they go on from here, where a mended log may begin earlier

	// Until it has accepted a new decision, it does not know that it is still
	// in the view, and so takes no message.
	resuming bool
	view     wire.ViewNumber
	accepted wire.Subrun
	earlier  wire.Seq // its own chunks up to here are from before the restart
	closing  wire.Seq // the empty chunk that is to end those, once there is one
}

// mayHaveLost reports whether an earlier run may have sent chunks that it never saved.
// None did before its pledge was saved.
func mayHaveLost(st *standing) bool { return st.pledged.Covers(wire.FeaturePipeline) }

// finish reports whether a resuming member may send. It first ends its stream with an
// empty chunk, on which everyone drops a record that is half sent.
//
// Others may hold a lost chunk of that number, and a coordinator may order either. So we
// send nothing more until ours is final. Any vouch for a later lost chunk spans that
// place, and can then never match again.
func (r *resumption) finish(st *standing, chunks *chunkLog) bool {
	own, gc := chunks.own, st.gc
	if accepted := gc.Vote().Accepted; accepted == 0 || accepted == r.accepted && gc.View().Number == r.view || own.final < r.closing {
		return false
	}
	if mayHaveLost(st) {
		// What we took back, and did not come to accept, could be anything.
		gc.Doubt(own.rank, own.made())
		chunks.dropStrays(own)
	}
	if r.closing == 0 || r.closing != own.held {
		if own.known > own.held || !chunks.add(own, own.held+1, nil) {
			return false
		}
		if r.closing, own.origin.vouched = own.held, own.held; mayHaveLost(st) {
			return false
		}
	}
	r.resuming, r.earlier, own.origin.mixed = false, own.held, false
	return true
}

// yield reports whether the group may rightly order other chunks of ours, after one, than we hold.
func (r *resumption) yield(st *standing, after wire.Seq) bool {
	if after < r.closing {
		// The next try waits until we have accepted those, or it would take their place again.
		r.closing, r.view, r.accepted = 0, st.gc.View().Number, st.gc.Vote().Accepted
	}
	return r.resuming && mayHaveLost(st)
}

// dropStrays forgets all that was heard of a stream beyond its first hole.
func (t *store) dropStrays(s *stream) {
	t.free(s, s.held+1, s.high)
	s.high, s.known, s.repair = s.held, s.held, repair{}
}

// resume takes up what the directory held. The process is discovering so far.
func resume(now wire.Time, disk *diskStorage, m *membership, r *resumption) {
	st, self, found := m.standing, m.cfg.Self, disk.log.Found()
	last, start := found.Last, found.Start
	disk.lease.allowed = func() bool {
		return !r.resuming && mayHaveLost(st) && m.delivery.registry.Features.Covers(wire.FeaturePipeline)
	}
	found.Last, r.after = nil, found.After
	if last == nil {
		disk.beginLog() // a founder must be the same one after a power cut
		return
	}
	if st.pledged = last.Head.Pledged; !m.cfg.Features.Covers(st.pledged) {
		m.departure.stop(fmt.Errorf("%w: %w", wal.ErrRefused, wire.TooOld(st.pledged&^m.cfg.Features)))
		return
	}
	if head := &last.Head; head.Group != 0 {
		for n := disk.log.Segments.First().Number; n <= disk.log.Segments.Last().Number; n++ {
			r.belonged = r.belonged || disk.log.Segments.Get(n).Head.Admitted
		}
		disk.writer.home, st.superseded, st.founders = head.Group, head.Supersedes, head.Founders
		st.ancestors = head.Past.Lineage
		st.ancestors, m.auditor.named = st.lineage(), head.Group
		m.discover(now)
		if verdict := head.Past.Verdict; verdict.Group == head.Group {
			m.departure.stop(refusal(verdict))
			return
		}
	}
	member := last.End.Rank(self.ID) != wire.NoRank
	// One that was let go may be alone in knowing that the view without it is final.
	disk.writer.admitted = last.Head.Admitted && last.Head.Self == self
	if !member && !disk.writer.admitted && start == nil {
		if last.Head.Self != self {
			disk.beginLog()
		}
		return
	}
	m.enter(now, disk.home(), &last.End)
	if n := len(last.Entries); n != 0 {
		st.gc.SetSum(last.Entries[n-1].Sum())
	} else if proof := last.Head.Past.Proof; proof.Index == last.End.Final.Index {
		st.gc.SetSum(proof.Sum)
	}
	for _, s := range m.chunks.roster.streams {
		for chunk := last.Chunk(s.member.ID, s.held+1); chunk != nil; chunk = last.Chunk(s.member.ID, s.held+1) {
			m.chunks.restore(s, chunk)
		}
	}
	if first := &disk.log.Segments.First().Head; first.View == 1 && first.Final.Index == 0 && first.Group == st.group {
		m.announcer.founding, st.original = &first.Point, true
	}
	if disk.released.final = last.End.Final; member {
		st.gc.Resume(now, last.Vote, last.Pending)
		r.resuming, r.view, r.accepted, r.earlier = true, last.End.View, last.Vote.Accepted, math.MaxUint64
		own := m.chunks.own
		own.written, own.origin.vouched, own.origin.mixed = own.held, own.held, true
		if disk.released.own = own.held; st.pledged != 0 {
			m.auditor.calls = rollCalls + 1
		}
	} else if start != nil {
		m.rejoin(now)
	}
	disk.saveGroup()
	if start == nil {
		if m.departure.becomeZombie(ErrHistoryLost); !member {
			m.departure.retire(now)
		}
		return
	}
	r.resumed, r.start = true, start.Order
	disk.diskCheckpoints.restart(found.Segment)
	m.delivery.replayFrom(start, found.State != nil || start.Order <= r.after)
}
