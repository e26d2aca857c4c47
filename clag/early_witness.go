package clag

import (
	"cmp"
	"slices"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/urgc"
)

// witnessEvery is how long a source has to get its own chunks ordered, and then how
// often a member that has delivered them speaks in its place.
const witnessEvery = groupview.Heartbeat / 2

// witness sees to it that what any member has delivered early is ordered, though its
// source is dead. Every member has this part, since any may be the coordinator.
type witness struct {
	cfg      *Config
	port     *port
	standing *standing
	chunks   *chunkLog
	delivery *delivery
	voucher  *voucher

	claims []claim // at most one for each source
	// A restarted member has been told since then of chunks that it has forgotten.
	toldAt, toldUntil wire.Time
}

// claim says that some member has delivered a source's chunks, up to one that is not final.
type claim struct {
	stream *stream
	upTo   wire.Seq
	// We speak at speakAt, unless the chunks up to awaited are final by then.
	awaited wire.Seq
	speakAt wire.Time
}

// lead bounds the chunks of one source that are delivered ahead of the final log. So many
// may have to be ordered past a slow reader, whose half of the ring they must not use up.
func (w *witness) lead() wire.Seq {
	perChunk := max(w.cfg.chunkSize(), w.chunks.widest) + chunkOverhead
	return min(wire.Seq(max(w.cfg.HistoryBytes/16/perChunk, 1)), w.chunks.reach()/2)
}

// doomed is the members that the group may be about to remove.
func (w *witness) doomed() wire.Set {
	gc := w.standing.gc
	doomed := gc.Watch().Mute(w.cfg.ExcludeAfter/3) | gc.Removing() | w.delivery.inLatest(w.delivery.registry.Removed)
	for r := range gc.View().All().Ranks {
		if gc.Watch().Peer(r).Report.Leaving {
			doomed |= wire.Only(r)
		}
	}
	if w.standing.phase == leaving {
		doomed |= wire.Only(gc.Self())
	}
	return doomed
}

func (w *witness) claim(s *stream, upTo wire.Seq) *claim {
	i := slices.IndexFunc(w.claims, func(c claim) bool { return c.stream == s })
	if i < 0 {
		i, w.claims = len(w.claims), append(w.claims, claim{stream: s})
	}
	w.claims[i].upTo = max(w.claims[i].upTo, upTo)
	return &w.claims[i]
}

// step speaks for the sources whose chunks we have delivered, while those are overdue.
func (w *witness) step(now wire.Time) wire.Time {
	debts, next := &w.delivery.debts, wire.Never
	if len(w.claims)+debts.count == 0 {
		return next
	}
	w.claims = slices.DeleteFunc(w.claims, func(c claim) bool {
		return c.upTo <= c.stream.final || w.chunks.current(c.stream.member.ID) != c.stream
	})
	for _, a := range debts.accounts {
		s := w.chunks.current(a.sender.ID)
		if s == nil || len(a.debts) == 0 || w.standing.zombie {
			continue
		}
		upTo := min(a.debts[len(a.debts)-1].end, w.voucher.orderable()[s.rank])
		if upTo <= s.final {
			continue
		}
		c := w.claim(s, upTo)
		if c.awaited <= s.final {
			c.awaited, c.speakAt = upTo, now+witnessEvery
		} else if now >= c.speakAt {
			c.speakAt = now + witnessEvery
			w.speak(s, upTo)
		}
		next = min(next, c.speakAt)
	}
	return next
}

func (w *witness) speak(s *stream, upTo wire.Seq) {
	frame := wire.Witness{Source: s.member.ID, Vouch: wire.Vouch{After: s.final, UpTo: upTo}}
	if w.standing.gc.Sum() != 0 {
		frame.Vouch.Sum = s.sum(s.final, upTo)
	}
	w.port.post(wire.Everyone, frame.Append(w.port.frame), nil)
}

// onWitness has this member recover the chunks, and trust them as if their source had spoken.
func (w *witness) onWitness(now wire.Time, from wire.MemberID, frame []byte) error {
	var m wire.Witness
	if err := m.Decode(frame); err != nil {
		return err
	}
	switch s, upTo := w.chunks.current(m.Source), m.Vouch.UpTo; {
	case s == nil || upTo <= s.final || upTo > s.final+w.chunks.reach() || w.chunks.current(from) == nil:
	case s != w.chunks.own:
		// While the source is well, one voice is enough: all may be waiting for the same slow reader.
		if c := w.claim(s, upTo); upTo >= c.upTo && !w.doomed().Has(s.rank) && w.standing.gc.View().Rank(from) < w.standing.gc.Self() {
			c.speakAt = now + 2*witnessEvery
		}
		// What comes only by a witness is late anyway, and one member at risk is enough.
		if upTo > w.voucher.orderable()[s.rank] {
			s.trust.suspend(now)
		}
		// A question that is open goes round the view, and must be left to do so.
		if s.known = max(s.known, upTo); s.held < upTo && !s.repair.open {
			s.repair.peer, s.repair.switchedAt = from, now
		}
		if m.Vouch.Sum != 0 {
			return w.voucher.onVouch(m.Source, m.Vouch.Append(nil))
		}
	case upTo > s.held:
		w.toldAt = cmp.Or(w.toldAt, now)
		w.toldUntil = min(now+3*witnessEvery, w.toldAt+w.cfg.ExcludeAfter)
	default:
		w.claim(s, upTo)
	}
	return nil
}

// holdsBack reports whether a restarted member must wait before it sends:
//
//  1. It sends chunk 5, another member delivers that, and a power cut takes it from its disk.
//  2. It starts again, and gives the number 5 to other bytes.
//  3. The group orders those, and the other member commits suicide.
//
// Once chunk 5 is ordered, it takes that back like any other.
func (w *witness) holdsBack(now wire.Time) bool {
	return w.delivery.resumption.resuming && now < w.toldUntil
}

// propose orders what is claimed of the members that may soon be gone, whatever the pace.
func (w *witness) propose(p *urgc.Proposal) {
	if len(w.claims) != 0 {
		p.Cuts = w.rescue(p.Cuts, p.Ordered, w.doomed())
	}
}

// rescueAll gives the cuts for the entry with which an operator removes all others.
func (w *witness) rescueAll() []wire.Cut {
	_, frontier := w.standing.gc.Final()
	return w.rescue(nil, frontier, w.standing.gc.View().All())
}

// rescue extends the cuts that follow a log to all that is claimed of some sources, and is here.
func (w *witness) rescue(cuts []wire.Cut, ordered []wire.Seq, sources wire.Set) []wire.Cut {
	for _, c := range w.claims {
		s := c.stream
		if !sources.Has(s.rank) || w.chunks.current(s.member.ID) != s {
			continue
		}
		upTo := min(c.upTo, w.voucher.orderable()[s.rank], s.final+w.chunks.reach()/2)
		i, found := slices.BinarySearchFunc(cuts, s.rank, func(c wire.Cut, r wire.Rank) int { return cmp.Compare(c.Source, r) })
		if found {
			cuts[i].UpTo = max(cuts[i].UpTo, upTo)
		} else if upTo > ordered[s.rank] {
			cuts = slices.Insert(cuts, i, wire.Cut{Source: s.rank, UpTo: upTo})
		}
	}
	return cuts
}
