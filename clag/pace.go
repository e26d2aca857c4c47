package clag

import (
	"time"

	"github.com/urgc/urgc/history"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/urgc"
)

// A coordinator orders only as much as lets every member keep its place in the
// history. How far the hindmost member lags decides the pace:
//
//	up to the slack        full speed
//	up to half the ring    half a ring for each Grace, while it catches up
//	beyond that            nothing, as long as it answers
//
// The other half of the ring is let out over one Grace as a member stays silent.
// So a crash slows a saturated group for a moment but never stops it, and a
// member that merely missed some turns on the processor is not overrun.

const (
	paceStep    = time.Millisecond
	blockedStep = 5 * time.Millisecond
)

func (e *Entity) capacity() history.Bytes { return history.Bytes(e.cfg.HistoryBytes) }

func (e *Entity) slots() int { return e.cfg.K * len(e.store.held) }

// slack is the lag that is normal under load: a few flights, since reports are a
// rotation old. In a small ring it stays clear of the half at which ordering stops.
func (e *Entity) slack() history.Bytes {
	most := e.capacity() / 4
	if e.keeper != nil {
		most = e.capacity() * 3 / 8
	}
	return min(history.Bytes(4*maxFlight*e.depth()), most)
}

// history is the paper's history_p: neither this member nor a joiner in its care
// needs the entries up to it.
func (e *Entity) history() wire.Index {
	index := e.cursor.read()
	for _, d := range e.donor.donations {
		if d.pinned && d.history+1 >= e.ring.Oldest() {
			index = min(index, d.history)
		}
	}
	return index
}

func (e *Entity) trim() {
	e.ring.Trim(e.slots(), e.capacity(), min(e.history(), e.trimmable()), e.store.forget)
}

// allowance is how much more may be ordered.
type allowance struct {
	free    history.Bytes // at full speed
	most    history.Bytes
	holders wire.Set // who allows nothing
	behind  wire.Set // who has used up its half of the ring
}

// allow works out the allowance for the entry with this index.
func (e *Entity) allow(now wire.Time, index wire.Index) allowance {
	a := allowance{free: e.slack(), most: e.capacity() / 2}
	for r := range e.gc.View().All().Ranks {
		peer := e.gc.Watch().Peer(r)
		read, silence := peer.History, now-peer.AnsweredAt
		if r == e.gc.Self() {
			read, silence = e.history(), 0
		}
		lag := e.ring.After(read)
		if read+1 < e.ring.Oldest() {
			if e.ring.Oldest() != e.cursor.start+1 {
				continue // its place is overwritten already
			}
			// It is behind the point at which we joined, and we cannot tell how far.
			lag = max(lag, e.capacity()/2)
		}
		if silence >= e.cfg.Grace {
			continue
		}
		// A member that answers is silent between heartbeats too, so the first
		// fifth of Grace earns nothing.
		share := 0.5 + 0.375*max(0, 1.25*float64(silence)/float64(e.cfg.Grace)-0.25)
		most := history.Bytes(share*float64(e.capacity())) - lag
		if most <= 0 || index > read+max(1, wire.Index(share*float64(e.slots()))) {
			a.holders |= wire.Only(r)
		}
		if lag >= e.capacity()/2 || index > read+max(1, wire.Index(e.slots()/2)) {
			a.behind |= wire.Only(r)
		}
		a.free, a.most = min(a.free, e.slack()-lag), min(a.most, most)
	}
	return a
}

func (e *Entity) propose(now wire.Time, p *urgc.Proposal) {
	var ready [wire.MaxMembers]int
	var sources wire.Set
	pending := 0
	for r, s := range e.store.roster.streams {
		pending += int(p.Ordered[r] - s.final)
		if upTo := min(s.held, s.final+e.store.reach()/2); upTo > p.Ordered[r] {
			ready[r] = int(upTo - p.Ordered[r])
			sources |= wire.Only(wire.Rank(r))
		}
	}
	if sources == 0 {
		return
	}
	a := e.allow(now, p.Index)
	if a.holders != 0 {
		p.Blocked, p.RetryAt = true, now+blockedStep
		return
	}
	perChunk := history.Bytes(e.chunkSize() + chunkOverhead)
	if a.free <= 0 {
		rate := float64(e.capacity()/2) / float64(e.cfg.Grace)
		if due := e.finalAt + max(paceStep, time.Duration(float64(perChunk)/rate)); now < due {
			p.RetryAt = due
			return
		}
		a.free = history.Bytes(rate * float64(min(now-e.finalAt, e.cfg.Grace/16)))
	}
	budget := max(1, int(min(a.free, a.most)/perChunk)) - pending
	if e.cfg.H > 0 {
		budget = min(budget, e.cfg.H)
	}
	taken := share(budget, ready[:len(p.Ordered)], sources.Len(), int(p.Index))
	for r := range sources.Ranks {
		if taken[r] > 0 {
			p.Cuts = append(p.Cuts, wire.Cut{Source: r, UpTo: p.Ordered[r] + wire.Seq(taken[r])})
		}
	}
}

// share divides a budget evenly among the sources that have chunks ready. Where
// it is too small for that, they take turns from first on.
func share(budget int, ready []int, sources, first int) (taken [wire.MaxMembers]int) {
	for budget > 0 && sources > 0 {
		each := max(1, budget/sources)
		for i := range ready {
			r := (first + i) % len(ready)
			n := min(each, ready[r]-taken[r], budget)
			taken[r] += n
			budget -= n
			if n > 0 && taken[r] == ready[r] {
				sources--
			}
		}
	}
	return taken
}
