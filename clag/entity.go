// Package clag is the paper's clag-entity. It holds the messages that the
// urgc-entity below it orders: it packs and cuts them into chunks, removes
// duplicates, recovers what was lost, keeps the history and controls the flow.
// It also takes a process into a group and out again.
//
// It is a layer of the stack and a plain state machine. Programs use package uic.
package clag

import (
	"fmt"
	"net/netip"

	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wire"
)

// Entity is one incarnation of a member. It routes frames and time to its parts.
// Each part owns its state, and knows only parts that are listed before it.
type Entity struct {
	host       Host
	standing   *standing
	resumption *resumption
	chunks     *chunkLog
	storage    storage

	snapshots     *snapshotSender
	delivery      *delivery
	pacer         *pacer
	voucher       *voucher
	witness       *witness
	early         *earlyDelivery
	announcer     *announcer
	sender        *sender
	negotiator    *negotiator
	copier        *copier
	voters        *voters
	auditor       *auditor
	retransmitter *retransmitter
	recovery      *recovery
	admission     *admission
	barrier       *barrier
	clients       *clients
	membership    *membership

	malformed, foreign uint64
}

// New returns an entity that starts to look for its group at the first Step.
func New(now wire.Time, cfg Config, host Host) *Entity {
	cfg.setDefaults()
	st, resumed := &standing{founders: Digest(cfg.Founders)}, &resumption{}
	chunks, timer := newChunkLog(&cfg), &retryTimer{}
	ids := &snapshotIDs{last: SnapshotID(cfg.NewGroup >> 1)} // so that no two processes count alike
	store := newStorage(&cfg, host, st, chunks, ids)
	out, agent := &port{storage: store}, newAgent(&cfg, host, st, store)

	e := &Entity{host: host, standing: st, resumption: resumed, chunks: chunks, storage: store}
	e.snapshots = &snapshotSender{cfg: &cfg, port: out, ids: ids}
	e.delivery = &delivery{
		applier: applier{
			self: cfg.Self.ID, hasState: cfg.HasState, replies: cfg.Replies, early: cfg.Early, features: cfg.Features,
			sink: host, agent: agent, resumption: resumed,
		},
		spills: store.traits().resumes, host: host, standing: st, chunks: chunks, storage: store, snapshots: e.snapshots,
	}
	e.pacer = &pacer{cfg: &cfg, traits: store.traits(), standing: st, chunks: chunks, delivery: e.delivery, exits: exits{check: cfg.CheckPort}}
	e.voucher = &voucher{durable: store.traits().resumes, port: out, repeats: repeater{timer: timer}, standing: st, chunks: chunks, storage: store}
	e.witness = &witness{cfg: &cfg, port: out, standing: st, chunks: chunks, delivery: e.delivery, voucher: e.voucher}
	e.early = &earlyDelivery{
		cfg: &cfg, host: host, standing: st, chunks: chunks, storage: store,
		snapshots: e.snapshots, delivery: e.delivery, witness: e.witness,
	}
	e.announcer = &announcer{cfg: &cfg, born: now, port: out, standing: st, storage: store, snapshots: e.snapshots, delivery: e.delivery}
	e.sender = &sender{
		cfg: &cfg, flights: store.traits().flights, host: host, agent: agent, port: out, probes: repeater{timer: timer},
		standing: st, resumption: resumed, chunks: chunks, delivery: e.delivery, outlet: outlet{buffer: cfg.Outlet, storage: store},
	}
	e.negotiator = &negotiator{cfg: &cfg, port: out, standing: st, storage: store, delivery: e.delivery, sender: e.sender}
	e.copier = newCopier(&cfg, out, st, store, e.negotiator)
	e.voters = &voters{
		cfg: &cfg, durable: store.traits().resumes, standing: st, chunks: chunks,
		delivery: e.delivery, sender: e.sender, negotiator: e.negotiator,
	}
	e.auditor = &auditor{
		cfg: &cfg, port: out, standing: st, chunks: chunks, storage: store, delivery: e.delivery,
		sentence: &sentence{disk: cfg.Disk, standing: st, storage: store},
	}
	e.retransmitter = &retransmitter{
		cfg: &cfg, port: out, standing: st, chunks: chunks, archive: store,
		sender: e.sender, announcer: e.announcer, negotiator: e.negotiator,
	}
	e.recovery = &recovery{cfg: &cfg, patience: store.traits().gonePatience, port: out, timer: timer, standing: st, resumption: resumed, chunks: chunks}
	e.admission = &admission{self: cfg.Self.ID, standing: st, chunks: chunks, snapshots: e.snapshots, delivery: e.delivery, negotiator: e.negotiator}
	e.barrier = &barrier{nonce: wire.Nonce(cfg.NewGroup), port: out, standing: st, delivery: e.delivery}
	e.clients = &clients{cfg: &cfg, agent: agent, port: out, standing: st, storage: e.storage, delivery: e.delivery, negotiator: e.negotiator}
	e.membership = &membership{
		cfg: &cfg, host: host, port: out, timer: timer, standing: st, chunks: chunks, storage: store,
		delivery: e.delivery, announcer: e.announcer, recovery: e.recovery, negotiator: e.negotiator, auditor: e.auditor,
		departure: departure{
			name: cfg.Self.Name, maxStall: cfg.MaxStall, awaited: store.traits().resumes, host: host,
			standing: st, resumption: resumed, snapshots: e.snapshots, delivery: e.delivery, sender: e.sender,
			handover: handover{standing: st, storage: store, negotiator: e.negotiator},
		},
	}
	e.membership.ordering = &ordering{
		cfg: &cfg, agent: agent, standing: st, chunks: chunks, storage: store,
		delivery: e.delivery, pacer: e.pacer, voucher: e.voucher, recovery: e.recovery, admission: e.admission, voters: e.voters,
		witness: e.witness, installed: e.membership.installed,
	}
	e.membership.ordering.stop = e.membership.departure.stop
	e.membership.discover(now)
	if disk, ok := store.(*diskStorage); ok {
		resume(now, disk, e.membership, resumed)
	}
	return e
}

// Receive takes one authentic frame, which is only lent. Call Step after a
// batch of them.
func (e *Entity) Receive(now wire.Time, from wire.MemberID, group wire.GroupID, frame []byte) {
	st := e.standing
	if st.err != nil || e.auditor.sentence.passed() || !e.storage.ready(now) {
		return
	}
	var err error
	switch kind := wire.KindOf(frame); {
	case kind == wire.KindHello:
		err = e.membership.onHello(now, from, frame)
	case kind == wire.KindRefuse:
		err = e.membership.onRefuse(now, frame)
	case kind == wire.KindBase:
		err = e.membership.onBase(now, from, group, frame)
	case kind == wire.KindCheck:
		err = e.auditor.onCheck(now, from, frame)
	case kind == wire.KindLocate:
		err = e.clients.onLocate(now, from, frame)
	case st.phase == discovering, kind == wire.KindRoster:
	case group != st.group:
		e.foreign++
		e.announcer.onForeign(now, from, group, kind)
		e.auditor.onForeign(now, from, kind)
	case e.auditor.ignores(from, kind):
	case kind == wire.KindPiece:
		err = e.membership.onPiece(now, from, frame)
	case st.gc != nil:
		err = e.onGroupFrame(now, from, kind, frame)
	}
	if err != nil {
		e.malformed++
	}
}

func (e *Entity) onGroupFrame(now wire.Time, from wire.MemberID, kind wire.Kind, frame []byte) error {
	switch kind {
	case wire.KindData:
		return e.recovery.onData(now, frame)
	case wire.KindRequest, wire.KindDecision, wire.KindHold:
		report, err := e.standing.gc.Receive(now, from, frame)
		if err != nil {
			return err
		}
		if kind == wire.KindDecision {
			e.membership.turned(now, e.recovery.turned(now, e.pacer.room()))
		}
		e.announcer.onReport(from, report)
		return nil
	case wire.KindVouch:
		return e.voucher.onVouch(from, frame)
	case wire.KindWitness:
		return e.witness.onWitness(now, from, frame)
	case wire.KindLimit:
		return e.sender.onLimit(now, frame)
	case wire.KindPoll:
		return e.barrier.onPoll(from, frame)
	case wire.KindPollReply:
		return e.barrier.onReply(from, frame)
	case wire.KindWant:
		return e.retransmitter.onWant(now, from, frame)
	case wire.KindFetch:
		return e.retransmitter.onFetch(now, from, frame)
	case wire.KindLog:
		return e.recovery.onLog(frame)
	case wire.KindLearn:
		return e.onLearn(now, from, frame)
	case wire.KindSegment:
		return e.clients.onSegment(now, from, frame)
	case wire.KindCopy:
		return e.copier.onFrame(now, from, frame)
	case wire.KindPull:
		return e.snapshots.onPull(from, frame)
	default:
		return wire.ErrMalformed
	}
}

// onLearn tells a member's profile from a joiner's report.
func (e *Entity) onLearn(now wire.Time, from wire.MemberID, frame []byte) error {
	var learn wire.Learn
	if err := learn.Decode(frame); err != nil {
		return err
	}
	if !learn.Announces {
		e.admission.hear(now, from, &learn)
	} else if e.standing.gc.View().Rank(from) != wire.NoRank {
		if e.negotiator.hear(now, from, &learn); e.standing.phase == joining {
			e.membership.pledge(learn.Profile.Pledged)
		}
	}
	return nil
}

// Step does all that can be done now, and returns when to call it again. Call it
// also when the outbox has gained records, or the host has gained room.
func (e *Entity) Step(now wire.Time) wire.Time {
	defer e.host.Flush()
	st := e.standing
	if st.err != nil {
		return wire.Never
	}
	wasRead, err := e.storage.beginStep(now)
	if err != nil {
		e.membership.departure.stop(err)
		return wire.Never
	}
	if sentence := e.auditor.sentence; sentence.passed() {
		if err := sentence.due(); err != nil {
			e.membership.departure.stop(err)
		}
		return wire.Never
	}
	if wasRead {
		e.clients.agent.Wake()
	}
	if !e.storage.ready(now) {
		return wire.Never
	}
	next := e.membership.beginStep(now)
	if next = min(next, e.auditor.step(now)); st.err != nil || st.gc == nil {
		return next
	}
	next = min(next, e.snapshots.step(now), e.negotiator.step(now), e.copier.step(now))
	e.clients.beginStep(now)
	e.pacer.step(now)
	e.sender.reportOverflow(now, e.recovery.gauge.takeOverflow())
	var subrun wire.Time
	for again := true; again; {
		e.voters.step(now)
		if !e.witness.holdsBack(now) {
			e.sender.send(now)
		}
		e.voucher.step(now)
		e.membership.departure.prepare(now)
		gc := st.gc
		before, accepted := e.chunks.ring.Last(), gc.Vote().Tip
		if subrun = wire.Never; !e.auditor.calling() {
			subrun = st.gc.Step(now)
		}
		// The others need not wait while we deliver.
		e.host.Flush()
		again = e.delivery.run() || e.chunks.ring.Last() != before || e.sender.gainsRoom(accepted, gc.Vote().Tip)
	}
	next = min(next, e.early.step(now))
	next = min(next, subrun, e.recovery.step(now), e.sender.probe(now), e.sender.dueAt(now),
		e.barrier.step(now), e.clients.endStep(now), e.storage.endStep(now), e.voucher.vouch(now))
	return min(next, e.membership.endStep(now))
}

// WakeThreshold is how many bytes the outbox must hold before they alone are a
// reason to call Step. Fewer are picked up when the subrun in progress ends.
func (e *Entity) WakeThreshold() int { return e.sender.wakeThreshold() }

// PortClosed answers Config.CheckPort: nothing listens where that member was.
func (e *Entity) PortClosed(now wire.Time, member wire.MemberID) { e.pacer.exits.closed(now, member) }

// ProvideSnapshot answers an EventSnapshot. With nil the joiner turns to another donor.
func (e *Entity) ProvideSnapshot(id SnapshotID, snapshot Snapshot) {
	if e.standing.err != nil || !e.storage.saveSnapshot(id, snapshot) {
		e.snapshots.provide(id, snapshot)
	}
}

// Agent is the entity's side of clients. Call Step after giving it a reply.
func (e *Entity) Agent() *sessions.Agent { return e.clients.agent }

// Leave starts a graceful leave, which ends with ErrLeft. The outbox is emptied
// first.
func (e *Entity) Leave() { e.membership.leave() }

// Close ends the entity at once, and frees the snapshots that it holds.
func (e *Entity) Close() { e.membership.departure.stop(ErrLeft) }

// YieldTo ends the entity at once, because a live process at an address has its identity.
func (e *Entity) YieldTo(twin netip.AddrPort) {
	e.membership.departure.stop(fmt.Errorf("%w, at %v: never run both; to add a member, give it a name and an empty directory of its own", ErrCloned, twin))
}

// Force continues the group from this member alone, under a new identity.
func (e *Entity) Force(now wire.Time, group wire.GroupID) error {
	return e.membership.force(now, group)
}
