package clag

import (
	"slices"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxHurried bounds the chunks in flight behind which an early message still goes at once.
	maxHurried = 64
	// probation is how long a member that was nearly excluded is not believed. The
	// decision that excludes it may be on its way.
	probation = 2 * groupview.Heartbeat
)

// trust says when one stream's chunks may be read ahead of the log.
type trust struct{ from wire.Time }

func (t *trust) holds(now wire.Time) bool { return now >= t.from }

func (t *trust) suspend(now wire.Time) { t.from = max(t.from, now+probation) }

// sourceRestarted suspends it for longer, since the source may replace what we hold.
func (t *trust) sourceRestarted(now wire.Time) { t.suspend(now + probation) }

// earlyDelivery gives a reader that has opted in the early messages of the chunks that
// are here and not ordered yet. It is only a short cut: whatever it leaves, for any
// reason, the applier delivers at its place in the log.
type earlyDelivery struct {
	cfg       *Config
	host      Host
	standing  *standing
	chunks    *chunkLog
	storage   storage
	snapshots *snapshotSender
	delivery  *delivery
	witness   *witness

	roster   *roster
	scanners []*scanner // by its ranks
	unwanted wire.Order // the reader wants no event up to here
	// A segment was begun after this entry, for the snapshot that the disk is owed.
	rolled   bool
	rolledAt wire.Index
	event    Event
}

// step follows a run of the applier, and returns a deadline.
func (e *earlyDelivery) step(now wire.Time) wire.Time {
	if !e.cfg.Early && len(e.witness.claims) == 0 {
		return wire.Never
	}
	return e.work(now) // apart, so that the test above is inlined
}

func (e *earlyDelivery) work(now wire.Time) wire.Time {
	return min(e.readAhead(now), e.witness.step(now))
}

func (e *earlyDelivery) readAhead(now wire.Time) wire.Time {
	d := e.delivery
	if !e.cfg.Early || d.inside || d.announce || d.replay != nil || d.err != nil || !e.host.Room() {
		return wire.Never
	}
	if d.debts.snapshotOwed {
		return e.makeWayForSnapshot(now)
	}
	e.followView()
	doomed, sealed := e.witness.doomed(), e.standing.gc.Sum() != 0
	absent, open := d.registry.absentIn(d.roster.view), e.open()
	for r, c := range e.scanners {
		s := c.stream
		// What arrived while we could not speak for it, a restarted source may be about to replace.
		if doomed.Has(s.rank) || d.resumption.resuming {
			s.trust.suspend(now)
		}
		if !open || s.rank == wire.NoRank || s.held <= s.read || !s.trust.holds(now) || absent.Has(wire.Rank(r)) {
			continue
		}
		// In a sealed log, what its source has not vouched for could never be ordered.
		upTo := s.held
		if s != e.chunks.own && sealed {
			upTo = min(upTo, s.unbroken())
		}
		e.deliver(c, min(upTo, s.final+e.witness.lead()))
	}
	return wire.Never
}

// open reports whether this member can answer for what it delivers now, and no snapshot waits.
func (e *earlyDelivery) open() bool {
	d, st := e.delivery, e.standing
	self := d.roster.view.Rank(e.cfg.Self.ID)
	return d.current() && st.gc.HasMajority() && !d.resumption.resuming && e.storage.opened() && d.order >= e.unwanted &&
		self != wire.NoRank && !d.registry.absentIn(d.roster.view).Has(self) && len(d.ended) == 0 &&
		!slices.ContainsFunc(e.snapshots.transfers, func(t *transfer) bool { return t.wantState && t.checkpoint == nil })
}

// followView keeps a scanner for each stream at the cursor.
func (e *earlyDelivery) followView() {
	if e.roster == e.delivery.roster {
		return
	}
	before := e.scanners
	e.roster, e.scanners = e.delivery.roster, nil
	for _, s := range e.roster.streams {
		c := &scanner{stream: s, lost: true}
		if i := slices.IndexFunc(before, func(c *scanner) bool { return c.stream == s }); i >= 0 {
			c = before[i]
		}
		e.scanners = append(e.scanners, c)
	}
}

func (e *earlyDelivery) deliver(c *scanner, upTo wire.Seq) {
	debts, sender := &e.delivery.debts, c.stream.member
	if !c.follow(len(debts.of(sender.ID)) != 0) {
		return
	}
	for debts.count < maxDebts && e.host.Room() {
		body, end, given := c.next(upTo)
		if body == nil {
			return
		}
		subject, data, err := wire.SplitEarly(body)
		if err != nil {
			continue // the applier drops it too
		}
		debts.group = e.standing.group
		debts.add(sender, debt{after: max(c.restart, c.stream.read), end: end, sum: debtSum(body)})
		e.event = Event{Kind: EventEarly, Sender: sender, Subject: string(subject), Data: data, Given: given}
		e.host.Deliver(&e.event)
		e.event.Data = nil
	}
}

// makeWayForSnapshot is the pause in which the log catches up with the reader. The disk
// takes a snapshot only at the start of a segment, so one is begun then.
func (e *earlyDelivery) makeWayForSnapshot(now wire.Time) wire.Time {
	switch d := e.delivery; {
	case d.debts.count != 0:
		e.rolled = false
	case !e.rolled:
		e.rolled, e.rolledAt = true, e.chunks.ring.Last()
		e.storage.saveGroup()
		return now
	case d.at.Index >= e.rolledAt:
		d.debts.snapshotOwed, e.rolled = false, false
	}
	return wire.Never
}

// Debts is what the next incarnation must know of this one's early deliveries.
func (e *Entity) Debts() Debts { return e.delivery.debts }

// Inherit tells an entity that has not stepped yet what its reader has had: debts, and the
// events up to had. It wants none up to unwanted. Gap says that it is told of a gap first.
func (e *Entity) Inherit(debts Debts, had, unwanted wire.Order, gap bool) {
	d := e.delivery
	debts.settled, debts.snapshotOwed = had, false
	if d.debts, e.early.unwanted = debts, unwanted; !e.resumption.resumed {
		return
	}
	if debts.lost != nil {
		d.err = debts.lost
	} else if gap {
		_ = d.debts.audit(d.roster, d.order, true) // it cannot fail in a gap
	}
}
