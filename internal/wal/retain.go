package wal

import (
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// maxSegments bounds the segments, which can be small: each view and each restart begins one.
const maxSegments = 8192

// Retention removes the oldest segments, once nobody needs them.
type Retention struct {
	*directory
	segments *Segments
	jobs     *lanes
	health   *Health
	cache    *Cache

	needed  wire.Index // the application has read up to here
	trimmed bool       // some of the chain has been removed
}

// Release says that the application needs no entry up to an index.
func (r *Retention) Release(index wire.Index) {
	r.needed = index
	r.trim()
}

// trim removes the oldest segments beyond the limit. What is left begins with a
// checkpoint, and holds the last snapshot and all that is unread.
func (r *Retention) trim() {
	if !r.health.Restorable() {
		return
	}
	size, floor := r.segments.size(), len(r.segments.all)-1
	if r.opt.Stateful {
		floor = r.segments.first + max(0, slices.IndexFunc(r.segments.chain(), (*Segment).restores))
	} else if i := slices.IndexFunc(r.segments.chain(), (*Segment).hasState); i >= 0 {
		// The service that took it may be started here again, and has nothing else to start from.
		floor = r.segments.first + i
	}
	first := r.segments.first
	for i := r.segments.first + 1; i <= floor && r.segments.all[i].Head.Final.Index <= r.needed; i++ {
		if size <= r.opt.Retain && len(r.segments.all)-first <= maxSegments {
			break
		}
		for ; r.segments.all[i].Checkpointed && first < i; first++ {
			size -= r.segments.all[first].Size + r.segments.all[first].checkpointSize
		}
	}
	for _, s := range r.segments.all[:first] {
		if r.cache.reading(s) || s == r.health.awaited {
			return // the next segment brings us back
		}
	}
	for _, s := range r.segments.all[:first] {
		// The segment goes first, since its other files are then known to be stale.
		r.remove(s.Number.name(logSuffix), s.Number.name(checkpointSuffix), s.Number.name(stateSuffix))
	}
	r.trimmed = r.trimmed || first > r.segments.first
	r.segments.all, r.segments.first = slices.Delete(r.segments.all, 0, first), 0
}

// remove removes files, if they exist. It syncs, so that no power cut can bring
// back an older segment without a newer.
func (r *Retention) remove(names ...string) {
	r.jobs.queue(&Job{lane: LaneChore, done: func() {}, run: func() error { return removeFiles(r.fs, names) }})
}

// Headroom is the space that a log needs beyond what it retains. It is trimmed by whole
// segments, and only after the next has begun.
func Headroom(retain int64) int64 { return min(retain/8, 2*maxSegment) }

// shed trims a log before anything is added to it. Retention otherwise waits until the
// application has read its way through, and a member on a full disk never gets that far.
// What an application asks for by its order number stays.
func (r *Retention) shed() error {
	for _, s := range r.segments.chain() {
		if s.Checkpointed && (r.opt.After == 0 || s.Order < r.opt.After) {
			r.needed = s.Head.Final.Index
		}
	}
	queued := len(r.jobs.queues[LaneChore])
	r.trim()
	removals := r.jobs.queues[LaneChore][queued:]
	r.needed, r.jobs.queues[LaneChore] = 0, r.jobs.queues[LaneChore][:queued]
	for _, job := range removals {
		if err := job.run(); err != nil {
			return unwritable(err)
		}
	}
	return nil
}

// Overgrown reports whether more than twice what is retained lies beyond an entry.
// Retention spares what the application has not read, so this is what bounds that.
func (r *Retention) Overgrown(read wire.Index) bool {
	var unread int64
	for _, s := range slices.Backward(r.segments.all) {
		if s.Head.Final.Index < read {
			break
		}
		unread += s.Size
	}
	return unread/2 > r.opt.Retain
}

// LacksPast reports whether the log begins after the founding, and not by its own choice.
func (r *Retention) LacksPast() bool { return !r.trimmed && !r.segments.First().founding() }

// HasRoom reports whether retention would keep a segment of some size before the first.
func (r *Retention) HasRoom(size int64) bool {
	return r.segments.size()+size+segmentOverhead <= r.opt.Retain && len(r.segments.all) < maxSegments
}

// segmentOverhead is no less than what the files of a small segment add to its stretch.
const segmentOverhead = 256

// NearlyFull reports whether retention could have dropped what came before the log.
func (r *Retention) NearlyFull() bool { return !r.HasRoom(min(r.opt.SegmentSize, r.opt.Retain/4)) }
