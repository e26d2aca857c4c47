package urgc

import (
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// A stamp stands for a log only while no disk forgets or is copied. So the entries of a
// durable group are sealed: each has the sum of the log before it, and a checksum
// for each cut. A member accepts and delivers only what matches its own bytes (rule 7).

// Sum is that of the final log, or zero if it is not known.
func (e *Entity) Sum() wire.Sum { return e.log.sum }

// SetSum gives the sum of the point that was passed to New or Jump.
func (e *Entity) SetSum(sum wire.Sum) { e.log.sum = sum }

// seal completes a new entry, whose chunks are all here. Once one is sealed, all are.
func (e *Entity) seal(entry *wire.Entry, begin bool) {
	if entry.Before = e.log.sumOf(entry.Parent); entry.Before == 0 && begin {
		entry.Before = wire.Origin
	}
	if entry.Before == 0 {
		return
	}
	for i, c := range entry.Cuts {
		entry.Cuts[i].Checksum = e.host.Checksum(c.Source, e.log.ordered(entry.Parent, c.Source), c.UpTo)
	}
}

// sound reports whether a log that extends the final one, and is all here, is
// made of the bytes that its coordinators had.
func (e *Entity) sound(tip wire.Stamp) bool {
	entry := e.log.find(tip)
	if entry == nil || entry.Before == 0 && e.log.sum == 0 || e.log.slots[tip.Index].sound == tip {
		return true
	}
	if !e.sound(entry.Parent) {
		return false
	}
	if before := e.log.sumOf(entry.Parent); before != 0 && before != entry.Before {
		e.Distrust()
		return false
	}
	for _, c := range entry.Cuts {
		after := e.log.ordered(entry.Parent, c.Source)
		if e.host.Checksum(c.Source, after, c.UpTo) != c.Checksum {
			e.retract(c.Source, after)
			e.host.Refute(c.Source, after)
			return false
		}
	}
	e.log.slots[tip.Index].sound = tip
	return true
}

// Doubt has the host drop a source's chunks after some place, but for those that our vote orders.
func (e *Entity) Doubt(source wire.Rank, after wire.Seq) {
	if after = max(after, e.log.ordered(e.vote.tip, source)); after < e.host.Held()[source] {
		e.retract(source, after)
		e.host.Refute(source, after)
	}
}

// retract takes out of our vote the entries that order a source's chunks after some
// place. A later decision orders other bytes there. It does not extend those entries,
// so they are not final, and no majority will ever accept the decision that we did.
func (e *Entity) retract(source wire.Rank, after wire.Seq) {
	e.log.walk(e.vote.tip, func(entry *wire.Entry) bool {
		if slices.ContainsFunc(entry.Cuts, func(c wire.Cut) bool { return c.Source == source && c.UpTo > after }) {
			e.vote.tip = entry.Parent
		}
		return true
	})
	for _, s := range e.log.slots {
		s.sound = wire.Stamp{}
	}
}

// Distrust forgets all that was heard of the log beyond this member's vote, since some
// of it came from a log that contradicts ours. What is true will be heard again.
func (e *Entity) Distrust() {
	for _, s := range e.log.slots {
		s.marked = wire.Stamp{}
		s.entries = slices.DeleteFunc(s.entries, func(entry wire.Entry) bool { return entry.Stamp != s.accepted })
	}
	e.log.known, e.turn.chase = e.log.final.Index, wire.Stamp{}
	e.seen = sighting{subrun: e.vote.accepted, next: e.vote.accepted + 1, tip: e.vote.tip}
	e.host.Distrust()
}

// bypasses reports whether a log is known not to extend the final one. The latest that
// a majority has accepted does so only if our subrun is over, and can then decide
// nothing, or if a disk has forgotten its vote, and the group would wait for ever.
func (l *log) bypasses(tip wire.Stamp) bool {
	end := l.walk(tip, func(*wire.Entry) bool { return true })
	return end.Index <= l.final.Index && end != l.final
}

func (l *log) sumOf(at wire.Stamp) wire.Sum {
	if entry := l.find(at); entry != nil {
		return entry.Sum()
	}
	return l.sum
}

// ordered is the last chunk of a source that a log orders.
func (l *log) ordered(tip wire.Stamp, source wire.Rank) wire.Seq {
	upTo := l.frontier[source]
	l.walk(tip, func(entry *wire.Entry) bool {
		for _, c := range entry.Cuts {
			if c.Source == source {
				upTo = max(upTo, c.UpTo)
			}
		}
		return true
	})
	return upTo
}
