package clag

import (
	"slices"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

const backGrace = 5 * groupview.Heartbeat

// voters keeps a durable member's vote while it is silent. To shrink three voters to
// two gains nothing, since the majority is two either way, and throws a vote away.
//
// Such a member stays in the urgc-entity's view, whose rules are untouched. Only the
// view that is delivered drops it, by a record in the log, and has it again from its
// next chunk on.
type voters struct {
	cfg        *Config
	durable    bool
	standing   *standing
	chunks     *chunkLog
	delivery   *delivery
	sender     *sender
	negotiator *negotiator

	// Our last record, which need not be sent again in the same delivered view.
	spokeIn wire.ViewNumber
	spokeOf wire.Set

	absent    wire.Set // as last seen
	back      wire.Set // from an absence, at backAt
	backAt    wire.Time
	removed   wire.Set // by the operator, and in the view since removedAt
	removedAt wire.Time
}

// on errs towards keeping votes while the cursor cannot tell.
func (v *voters) on() bool {
	unsure := v.standing.zombie || v.delivery.behind() || !v.delivery.host.Room()
	return v.delivery.registry.Features.Covers(wire.FeatureVoters) || unsure && v.standing.pledged.Covers(wire.FeatureVoters)
}

// floor says whom a coordinator must not exclude, unless enough voters remain.
func (v *voters) floor(among wire.Set) groupview.Floor {
	f := groupview.Floor{Voters: v.cfg.MinVoters}
	if among == 0 || !v.on() {
		return f
	}
	for r := range among.Ranks {
		m := v.standing.gc.View().Members[r]
		condition, known := v.negotiator.condition(m.ID)
		if (condition.Durable || !known && v.durable) && (v.delivery.behind() || !v.delivery.registry.removed(m.Name)) {
			f.Kept |= wire.Only(r)
		}
	}
	return f
}

// evicted is those whom an operator has removed, and who have not left by themselves.
// One whose application does not read never learns that it should.
func (v *voters) evicted(now wire.Time) wire.Set {
	removed := v.delivery.inLatest(v.delivery.registry.Removed)
	if removed != v.removed || v.delivery.announce {
		v.removed, v.removedAt = removed, now
	}
	if now-v.removedAt < v.cfg.ExcludeAfter {
		return 0
	}
	return removed
}

// mute is those who have been silent for long enough to leave the view.
func (v *voters) mute() wire.Set { return v.standing.gc.Watch().Mute(v.cfg.ExcludeAfter) }

// step says in the log who has fallen silent, or that this member is back.
func (v *voters) step(now wire.Time) {
	d, gc := v.delivery, v.standing.gc
	if !d.registry.Features.Covers(wire.FeatureVoters) || d.roster.view != gc.View() || !d.current() {
		return
	}
	absent := d.registry.absentIn(gc.View())
	op, about := wire.GroupOp{Kind: wire.GroupPresent}, wire.Only(gc.Self())
	// Nobody may have the last chunks of one who died. An entry that needs them says so again.
	for r := range (absent &^ v.absent &^ about).Ranks {
		s := v.chunks.roster.streams[r]
		s.known = s.held
	}
	// A member's first chunk can arrive before its first answer. It still looks mute
	// then, and would leave the view again at once.
	if back := v.absent &^ absent; back != 0 {
		v.back, v.backAt = v.back|back, now
	} else if now-v.backAt >= backGrace {
		v.back = 0
	}
	v.absent = absent
	// One that was the last to leave, or that died in leaving, is back to stay.
	if forgotten := !slices.Contains(d.registry.Expected, v.cfg.Self.Name); !absent.Has(gc.Self()) && !forgotten {
		op.Kind, about = wire.GroupAbsent, v.floor(v.mute()&^absent&^v.back).Kept
	} else if d.at.Index < gc.Known() {
		return // it would hold the others back while it catches up
	}
	if op.View = d.registry.number(gc.View()); about == 0 || op.View == v.spokeIn && about&^v.spokeOf == 0 {
		return
	}
	op.Names, v.spokeIn, v.spokeOf = gc.View().Names(about), op.View, about
	v.sender.submit(&op)
}
