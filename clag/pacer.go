package clag

import (
	"time"

	"github.com/urgc/urgc/history"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/urgc"
)

const (
	paceStep    = time.Millisecond
	blockedStep = 5 * time.Millisecond
)

// pacer decides what a coordinator orders: only as much as lets every member keep
// its place in the history. How far the hindmost member lags decides the pace:
//
//	up to the slack        full speed
//	up to half the ring    half a ring for each Grace, while it catches up
//	beyond that            nothing, as long as it answers
//
// The other half of the ring is let out over one Grace as a member stays silent.
// So a crash slows a saturated group for a moment but never stops it, and a
// member that merely missed some turns on the processor is not overrun. One whose
// process is known to have ended slows nobody.
type pacer struct {
	cfg      *Config
	traits   traits
	standing *standing
	chunks   *chunkLog
	delivery *delivery
	exits    exits
}

func (p *pacer) step(now wire.Time) {
	// The first release would count a check as a malformed datagram.
	if p.standing.pledged != 0 && p.standing.isMember() {
		p.exits.try(now, p.standing.gc.View(), p.standing.gc.Watch(), p.cfg)
	}
}

// slack is the lag that is normal under load: a few flights, since reports are a
// rotation old. In a small ring it stays clear of the half at which ordering stops.
func (p *pacer) slack() history.Bytes {
	return min(history.Bytes(4*maxFlight*p.traits.flights), p.chunks.capacity*p.traits.slackEighths/8)
}

// history gives history_p, and whether every coordinator should hear it: because
// this member lags, or would seem to by the one that they last heard.
func (p *pacer) history(heard wire.Index) (index wire.Index, urgent bool) {
	index, ring := p.delivery.history(), &p.chunks.ring
	heard = min(heard, index)
	return index, ring.After(heard) > p.slack()/2 || int(ring.Last()-heard) > p.chunks.slots()/4
}

// room reports whether another entry may become final here. It bounds memory when
// the group has run on past a reader that it took for mute. A member that is out of
// the view follows the log no further.
func (p *pacer) room() bool {
	log, read := p.chunks, p.delivery.read()
	return !p.standing.retired && log.ring.After(read) < log.capacity && int(log.ring.Last()-read) < log.slots()
}

// allowance is how much more may be ordered.
type allowance struct {
	free    history.Bytes // at full speed
	most    history.Bytes
	holders wire.Set // who allows nothing
	behind  wire.Set // who has used up its half of the ring
}

// allow works out the allowance for the entry with this index.
func (p *pacer) allow(now wire.Time, index wire.Index) allowance {
	log, gc := p.chunks, p.standing.gc
	a := allowance{free: p.slack(), most: log.capacity / 2}
	for r := range (gc.View().All() &^ (p.delivery.registry.absentIn(gc.View()) &^ wire.Only(gc.Self()))).Ranks {
		peer := gc.Watch().Peer(r)
		read, silence := peer.History, now-peer.AnsweredAt
		if r == gc.Self() {
			read, silence = p.delivery.history(), 0
		}
		lag := log.ring.After(read)
		if read+1 < log.ring.Oldest() {
			if log.ring.Oldest() != log.start+1 || p.traits.resumes {
				continue // its place is overwritten already
			}
			// It is behind the point at which we joined, and we cannot tell how far.
			lag = max(lag, log.capacity/2)
		}
		id := gc.View().Members[r].ID
		if silence >= p.cfg.Grace || p.exits.ended(id, peer.AnsweredAt) {
			continue
		}
		if lag > p.slack()/2 {
			p.exits.suspect(now, id, peer.AnsweredAt)
		}
		// What a member has yet to fetch it can get from the disks, so that only sets the
		// pace. What it holds and has not read can still stop the group.
		unread, next := lag, index
		if p.traits.resumes && r != gc.Self() {
			holds := max(peer.Report.Final.Index, read)
			unread, next = lag-log.ring.After(holds), min(index, holds+1)
		}
		// A member that answers is silent between heartbeats too, so the first
		// fifth of Grace earns nothing.
		share := 0.5 + 0.375*max(0, 1.25*float64(silence)/float64(p.cfg.Grace)-0.25)
		most := history.Bytes(share*float64(log.capacity)) - unread
		if most <= 0 || next > read+max(1, wire.Index(share*float64(log.slots()))) {
			a.holders |= wire.Only(r)
		}
		if unread >= log.capacity/2 || next > read+max(1, wire.Index(log.slots()/2)) {
			a.behind |= wire.Only(r)
		}
		a.free, a.most = min(a.free, p.slack()-lag), min(a.most, most)
	}
	return a
}

func (p *pacer) propose(now wire.Time, next *urgc.Proposal, orderable []wire.Seq) {
	var ready [wire.MaxMembers]int
	var sources wire.Set
	log, pending, waiting := p.chunks, 0, 0
	for r, s := range log.roster.streams {
		pending += int(next.Ordered[r] - s.final)
		if upTo := min(orderable[r], s.final+log.reach()/2); upTo > next.Ordered[r] {
			ready[r] = int(upTo - next.Ordered[r])
			sources |= wire.Only(wire.Rank(r))
		}
		waiting += ready[r]
	}
	if sources == 0 {
		return
	}
	a := p.allow(now, next.Index)
	if a.holders != 0 {
		next.Blocked, next.RetryAt = true, now+blockedStep
		return
	}
	perChunk := history.Bytes(max(p.cfg.chunkSize(), log.widest) + chunkOverhead)
	if a.free < perChunk*history.Bytes(pending+waiting) {
		// It matters now, and the paths may have narrowed since the widest chunk.
		perChunk = history.Bytes(log.widestOf(next.Ordered, ready[:]) + chunkOverhead)
	}
	if a.free <= 0 {
		rate := float64(log.capacity/2) / float64(p.cfg.Grace)
		if due := log.finalAt + max(paceStep, time.Duration(float64(perChunk)/rate)); now < due {
			next.RetryAt = due
			return
		}
		a.free = history.Bytes(rate * float64(min(now-log.finalAt, p.cfg.Grace/16)))
	}
	budget := max(1, int(min(a.free, a.most)/perChunk)) - pending
	if p.cfg.H > 0 {
		budget = min(budget, p.cfg.H)
	}
	taken := share(budget, ready[:len(next.Ordered)], sources.Len(), int(next.Index))
	for r := range sources.Ranks {
		if taken[r] > 0 {
			next.Cuts = append(next.Cuts, wire.Cut{Source: r, UpTo: next.Ordered[r] + wire.Seq(taken[r])})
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
