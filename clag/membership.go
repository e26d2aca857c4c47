package clag

import (
	"fmt"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// homePatience is how long a restarted member looks for its own group before it
// concludes that another with the same founders has taken its place.
const homePatience = 2 * time.Second

// membership moves a process from phase to phase. Discovery, the joiner and the
// departure each do the work of theirs.
type membership struct {
	cfg        *Config
	host       Host
	port       *port
	timer      *retryTimer
	standing   *standing
	chunks     *chunkLog
	storage    storage
	delivery   *delivery
	announcer  *announcer
	recovery   *recovery
	ordering   *ordering
	negotiator *negotiator
	auditor    *auditor

	discovery *discovery // the latest
	joiner    *joiner    // the latest; it counts only while the phase is joining
	departure departure

	attempts wire.Attempt
	restarts uint64
	stranded standstill // what follows our log is gone, and nobody who says so could take us in anew
}

// discover starts to look for a group.
func (m *membership) discover(now wire.Time) {
	st := m.standing
	st.phase, st.gc, st.group, st.original = discovering, nil, 0, false
	m.discovery = newDiscovery(now, m.cfg, st, m.announcer)
}

// enter takes up a place in a group's log, with no need to join.
func (m *membership) enter(now wire.Time, group wire.GroupID, at *wire.Point) {
	m.standing.phase, m.standing.group, m.standing.since = serving, group, now
	m.ordering.follow(now, at)
}

func (m *membership) enterFounded(now wire.Time, group wire.GroupID, first *wire.Point) {
	m.announcer.founding, m.standing.superseded, m.standing.ancestors = first, 0, nil
	m.standing.original = m.storage.traits().resumes
	m.host.BeginJoin(0, false)
	m.enter(now, group, first)
	m.storage.beginLog()
	m.delivery.announce = true
}

func (m *membership) beginJoining(now wire.Time) *joiner {
	m.standing.phase = joining
	m.joiner = &joiner{
		cfg: m.cfg, port: m.port, standing: m.standing, storage: m.storage, delivery: m.delivery, announcer: m.announcer,
		attempt: m.attempts, learnAt: now,
	}
	return m.joiner
}

func (m *membership) join(now wire.Time, donor wire.MemberID, group wire.GroupID, base *wire.Base) {
	m.attempts++
	m.pledge(base.Pledged)
	m.standing.group, m.standing.founders, m.standing.since = group, base.Founders, now
	if base.Supersedes != m.standing.superseded {
		m.standing.superseded, m.standing.ancestors = base.Supersedes, nil
	}
	j := m.beginJoining(now)
	j.donor, j.wantState, j.survivors, j.groupAt = donor, m.cfg.HasState && base.HasState, m.discovery.survivors, now
	j.transfer = newSnapshotReceiver(now, m.cfg, m.port, m.timer, donor, m.attempts)
}

// pledge makes a joiner promise what a member has, or else stops it.
func (m *membership) pledge(features wire.Features) {
	if missing := features &^ m.cfg.Features; missing == 0 {
		m.standing.pledged |= features
	} else if m.cfg.Features != 0 {
		m.departure.stop(wire.TooOld(missing))
	}
}

// rejoin follows the log from where the directory's ends.
func (m *membership) rejoin(now wire.Time) {
	j := m.beginJoining(now)
	j.returning, j.blind = true, true
}

// abandonJoin starts again. The process has never voted, so it keeps its identity.
func (m *membership) abandonJoin(now wire.Time) {
	j, askedAt := m.joiner, max(m.discovery.askedAt, m.joiner.askedAt)
	m.discover(now)
	m.discovery.survivors, m.discovery.shunned, m.discovery.askedAt = j.survivors, j.donor, askedAt
	m.host.BeginJoin(0, false)
	m.restarts++
}

func (m *membership) leave() {
	// A founder with no disk leaves whenever it is stopped, and is to be missed.
	if st := m.standing; st.isMember() && st.staying() && st.pledged.Covers(wire.FeatureMembers) &&
		(m.storage.traits().resumes || !slices.Contains(m.cfg.Founders, m.cfg.Self.Name)) {
		m.departure.sender.submit(&wire.GroupOp{Kind: wire.GroupRetire})
	}
	if m.standing.wish, m.departure.asked = true, true; m.standing.phase == joining && m.joiner.askedAt == 0 && m.discovery.askedAt == 0 {
		m.departure.stop(ErrLeft)
	}
}

func (m *membership) force(now wire.Time, group wire.GroupID) error {
	st := m.standing
	orphan := st.phase == joining && m.cfg.Features != 0 && m.joiner.orphaned(now)
	if st.err != nil || m.auditor.sentence.passed() || !st.staying() || !orphan && (!st.isMember() || st.gc.HasMajority()) {
		return ErrHasMajority
	}
	if orphan {
		st.pledged = m.cfg.Features // the first release cannot read the entry that puts us in
	}
	// The new identity is saved first: a power cut must not leave the member alone
	// in the old group.
	before := st.superseded
	st.superseded, st.group = st.group, group
	if m.storage.saveGroup(); !st.gc.Force(now, m.cfg.Self.Name, m.ordering.witness.rescueAll) {
		st.superseded, st.group = before, st.superseded
		m.storage.saveGroup()
		return ErrExcluded
	}
	m.announcer.founding, st.since, st.original = nil, now, false
	m.recovery.reset()
	m.departure.snapshots.dropAll()
	return nil
}

// beginStep does the work of a process that is not in the view yet.
func (m *membership) beginStep(now wire.Time) wire.Time {
	st := m.standing
	if st.phase == joining {
		// Only by discovery can one that leaves learn what became of an earlier try's request.
		if j := m.joiner; (!st.wish || j.askedAt != 0) && !j.stalled(now) {
			return j.step(now)
		}
		m.abandonJoin(now)
	}
	if st.phase != discovering {
		return wire.Never
	}
	if st.wish && m.discovery.unneeded(now) {
		m.departure.stop(ErrLeft)
		return wire.Never
	}
	if first := m.discovery.firstView(now); first != nil {
		m.enterFounded(now, m.cfg.NewGroup, first)
		m.announcer.sendFounding(wire.Everyone)
		return wire.Never
	}
	return m.discovery.step(now)
}

// endStep ends a process that is on its way out, once nobody needs it.
func (m *membership) endStep(now wire.Time) wire.Time {
	switch st, d := m.standing, m.delivery; {
	case st.phase == leaving:
		return m.departure.step(now)
	case st.phase == joining && d.err != nil:
		m.departure.stop(d.err)
	case st.phase == joining && d.resumption.belonged && m.joiner.askedAt == 0 && d.drained() && d.registry.removed(m.cfg.Self.Name):
		m.departure.stop(fmt.Errorf("%w: %w: to bring it back, keep this directory and give it another, empty one", wal.ErrRefused, ErrRemoved))
	case st.phase == joining && st.wish && m.joiner.withdrawn(now): // a joiner steps often anyway
		m.departure.stop(ErrLeft)
	}
	return wire.Never
}

// installed follows each change of view.
func (m *membership) installed(now wire.Time, wasMember bool) {
	st := m.standing
	switch member := m.chunks.own != nil; {
	case member && st.phase == joining:
		if st.phase = serving; m.joiner.transfer != nil {
			// An earlier try's request was granted, and we have no whole state.
			m.departure.becomeZombie(ErrHistoryLost)
		}
		m.joiner = nil
	case !member && wasMember:
		m.departure.retire(now)
	case wasMember && st.gc != nil:
		m.departure.reconsider(now)
	}
	if st.gc != nil {
		m.departure.lastUntil = now + lastLinger
	}
}

// turned notes another member's decision. Stuck says that recovery has given up.
func (m *membership) turned(now wire.Time, stuck bool) {
	if m.standing.phase == joining {
		m.joiner.turned(now)
	} else if m.standing.stuck = stuck; stuck && m.standing.isMember() && !m.keepsVote() {
		m.departure.becomeZombie(ErrHistoryLost)
	}
}

// keepsVote reports whether this member can lag and hold nobody back, and the group
// would be the weaker without it.
func (m *membership) keepsVote() bool {
	return m.storage.traits().resumes && m.delivery.registry.Features.Covers(wire.FeatureVoters) && m.standing.gc.View().Size() <= m.cfg.MinVoters
}

func (m *membership) onHello(now wire.Time, from wire.MemberID, frame []byte) error {
	var hello wire.Hello
	if err := hello.Decode(frame); err != nil {
		return err
	}
	switch st := m.standing; {
	case hello.Name == m.cfg.Self.Name && st.staying():
		m.announcer.defendName(now, from, hello.Age)
	case st.phase == discovering:
		m.discovery.meet(now, from, &hello)
	case !st.isMember():
	case st.gc.View().Rank(from) != wire.NoRank || m.negotiator.accepts(now, from, hello.Name, hello.Has):
		m.announcer.greet(from)
	default:
		m.announcer.turnAway(from)
	}
	return nil
}

func (m *membership) onRefuse(now wire.Time, frame []byte) error {
	var refuse wire.Refuse
	if err := refuse.Decode(frame); err != nil {
		return err
	}
	if m.standing.phase < serving && m.announcer.yields(now, &refuse) {
		m.departure.stop(ErrNameTaken)
	}
	return nil
}

func (m *membership) onPiece(now wire.Time, from wire.MemberID, frame []byte) error {
	var piece wire.Piece
	if err := piece.Decode(frame); err != nil {
		return err
	}
	j := m.joiner
	if m.standing.phase != joining || j.transfer == nil || !j.transfer.expects(from, &piece) {
		return nil
	}
	if piece.Blob == wire.BlobCheckpoint && piece.Total > wire.MaxCheckpoint {
		return wire.ErrMalformed
	}
	switch done, err := j.transfer.take(now, &piece); {
	case err != nil:
		m.departure.stop(fmt.Errorf("cannot store the state for joining: %w", err))
	case done && piece.Blob == wire.BlobCheckpoint:
		return m.onCheckpoint(now)
	case done:
		j.transfer, j.learnAt = nil, now
	}
	return nil
}

func (m *membership) onCheckpoint(now wire.Time) error {
	j, d := m.joiner, m.delivery
	var cp wire.Checkpoint
	err := cp.Decode(j.transfer.checkpoint.Bytes())
	if err != nil || cp.Rank(m.cfg.Self.ID) != wire.NoRank {
		// If we are in its view, an earlier try was admitted after all.
		m.abandonJoin(now)
		return err
	}
	m.ordering.follow(now, &cp.Point)
	m.standing.gc.SetSum(cp.Sum) // the donor's log may prove not to be the majority's
	d.restore(&cp, j.wantState)
	d.quiet, d.resumption.after = !j.wantState, 0
	d.rejoinDebts(m.standing.group, j.wantState)
	j.groupAt, j.learnAt = now, now
	sink := m.host.BeginJoin(cp.Order, j.wantState)
	if store := m.storage.beginJoin(&d.applier, j.wantState); j.wantState {
		j.transfer.pullSnapshot(sink, store)
	} else {
		j.transfer = nil
	}
	return nil
}

func (m *membership) onBase(now wire.Time, from wire.MemberID, group wire.GroupID, frame []byte) error {
	var base wire.Base
	if err := base.Decode(frame); err != nil {
		return err
	}
	switch st, home := m.standing, m.storage.home(); {
	case home != 0 && group != home:
		m.meetStranger(now, group, &base)
	case st.phase == discovering:
		m.found(now, from, group, &base)
	case base.To != m.cfg.Self.ID || st.gc == nil:
	case m.auditor.disputes.with(from) != nil:
	case group == st.group:
		if v := st.gc.View(); base.View == v.Number && !slices.Equal(base.Members, v.Members) || base.Oldest > base.Final.Index+1 ||
			base.View < v.Number && base.Final.Index > m.chunks.ring.Last() {
			return wire.ErrMalformed // it contradicts our log, or itself
		}
		m.compare(now, from, &base)
	case base.Supersedes == st.group && !st.gc.HasMajority():
		m.departure.stop(ErrExcluded)
	}
	return nil
}

// found acts on what discovery makes of a Base.
func (m *membership) found(now wire.Time, from wire.MemberID, group wire.GroupID, base *wire.Base) {
	switch st := m.standing; m.discovery.hear(now, from, group, base) {
	case foundNothing:
	case foundFounding:
		m.enterFounded(now, group, &base.Point)
	case foundTooNew:
		m.pledge(base.Pledged)
	case foundDonor:
		m.join(now, from, group, base)
	case foundAdmitted:
		st.founders = base.Founders
		m.enter(now, group, &base.Point)
		st.gc.SetSum(base.Sum)
		if m.storage.beginLog(); st.wish {
			st.leave(ErrLeft) // it wanted none of what it has missed
		}
		m.departure.becomeZombie(ErrHistoryLost)
	}
}

// compare sets our place in the log against another member's.
func (m *membership) compare(now wire.Time, from wire.MemberID, base *wire.Base) {
	st, inView := m.standing, base.Rank(m.cfg.Self.ID) != wire.NoRank
	if st.phase == joining {
		m.pledge(base.Pledged)
	}
	if st.phase != joining && !inView && base.View >= st.gc.View().Number {
		m.departure.noteOut(now, base.View, base.Settled)
	}
	// A voter gives up its own log only on the word of one who could replace it.
	credible := base.Donates || !inView || st.zombie || !m.storage.traits().resumes
	beyond := base.Oldest > m.chunks.ring.Last()+1 && !st.retired
	if beyond && !credible {
		m.stranded.note(now, m.chunks.ring.Last())
	}
	switch lost := beyond && credible && m.recovery.gone(now, from); {
	case !lost:
	case st.phase == joining && m.joiner.returning && !st.wish:
		// One that is leaving has no next incarnation, in which to learn that it was admitted.
		m.departure.strand()
	case st.phase == joining:
		m.abandonJoin(now)
	case inView:
		// Stopping here could cost the group its majority. So we stop only
		// delivering, and vote on from the latest final decision.
		m.departure.becomeZombie(ErrHistoryLost)
		m.ordering.jump(now, &base.Point, base.Sum)
	default:
		st.zombie, m.recovery.hopeless = true, true
	}
}

// meetStranger takes a Base of another group than the directory's. That may hold
// what the other group lacks, so only an operator may give it up.
func (m *membership) meetStranger(now wire.Time, group wire.GroupID, base *wire.Base) {
	switch st := m.standing; {
	case base.Supersedes == m.storage.home():
		m.auditor.supersede(group)
	case base.To != m.cfg.Self.ID || st.isMember() && st.gc.HasMajority():
	case base.Settled && base.Founders == st.founders && !slices.Contains(st.lineage(), group) && now > m.announcer.born+homePatience &&
		(st.gc == nil || st.gc.Settled() == 0 || st.phase == joining && now > m.joiner.groupAt+homePatience):
		if err := m.auditor.yield(now, group, base.Pledged); err != nil {
			m.departure.stop(err)
		}
	}
}

// problem says why the process is not in a view.
func (m *membership) problem(now wire.Time) (Problem, []string) {
	switch m.standing.phase {
	case discovering:
		return m.discovery.problem(now)
	case joining:
		return m.joiner.problem(now)
	default:
		return ProblemNone, nil
	}
}
