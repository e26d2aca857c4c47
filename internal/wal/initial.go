package wal

import "slices"

// NeedsInitialState returns the segment that begins the group's log, if a restart
// would replay from there with no snapshot to restore first. Otherwise it returns nil.
func (l *Log) NeedsInitialState() *Segment {
	if l.Last() == nil || !l.First().founding() || slices.ContainsFunc(l.segments[l.chain:], (*Segment).restores) {
		return nil
	}
	return l.First()
}
