package wal

// Headroom is the space that a log needs beyond what it retains. It is trimmed by whole
// segments, and only after the next has begun.
func Headroom(retain int64) int64 { return min(retain/8, 2*maxSegment) }

// shed trims a log before anything is added to it. Retention otherwise waits until the
// application has read its way through, and a member on a full disk never gets that far.
// What an application asks for by its order number stays.
func (l *Log) shed() error {
	for _, s := range l.segments[l.chain:] {
		if s.Checkpointed && (l.opt.After == 0 || s.Order < l.opt.After) {
			l.needed = s.Head.Final.Index
		}
	}
	queued := len(l.queues[LaneChore])
	l.trim()
	removals := l.queues[LaneChore][queued:]
	l.needed, l.queues[LaneChore] = 0, l.queues[LaneChore][:queued]
	for _, job := range removals {
		if err := job.run(); err != nil {
			return unwritable(err)
		}
	}
	return nil
}
