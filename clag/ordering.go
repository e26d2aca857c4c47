package clag

import (
	"fmt"
	"hash/crc32"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/urgc"
)

// ordering starts the urgc-entity, and is its host.
type ordering struct {
	cfg       *Config
	agent     *sessions.Agent
	standing  *standing
	chunks    *chunkLog
	storage   storage
	delivery  *delivery
	pacer     *pacer
	voucher   *voucher
	witness   *witness
	recovery  *recovery
	admission *admission
	voters    *voters
	stop      func(error)
	installed func(now wire.Time, wasMember bool)
	joiner    wire.CRCJoiner
}

// follow starts to follow the log from a point.
func (o *ordering) follow(now wire.Time, at *wire.Point) {
	o.chunks.store = store{}
	o.recovery.reset()
	o.agent.Reset()
	cfg := urgc.Config{Self: o.cfg.Self.ID, ExcludeAfter: o.cfg.ExcludeAfter, ReceiveBuffer: o.cfg.ReceiveBuffer, Rotate: o.cfg.H > 0}
	o.standing.gc = urgc.New(now, cfg, o, at)
	o.restart(at)
}

// jump goes on from a later point, with the same vote and without what lies between.
func (o *ordering) jump(now wire.Time, at *wire.Point, sum wire.Sum) {
	o.standing.gc.Jump(now, at)
	o.standing.gc.SetSum(sum)
	o.restart(at)
	o.storage.beginLog()
}

func (o *ordering) restart(at *wire.Point) {
	o.chunks.restart(at)
	o.delivery.restart(at.Final)
}

var _ urgc.Host = (*ordering)(nil)

func (o *ordering) Send(to wire.MemberID, frame []byte) { o.storage.send(to, frame, nil) }

func (o *ordering) SendAhead(to wire.MemberID, frame []byte) { o.storage.sendAhead(to, frame) }

func (o *ordering) Saved(vote wire.Vote) bool { return o.storage.hasVote(vote) }

func (o *ordering) Leased(subrun wire.Subrun) bool { return o.storage.leases(subrun) }

func (o *ordering) Held() []wire.Seq { return o.chunks.held }

func (o *ordering) Orderable() []wire.Seq { return o.voucher.orderable() }

func (o *ordering) Need(entry *wire.Entry) {
	o.chunks.need(entry.Cuts)
	// Only while it resumes does a member take its own chunks from others.
	own, gc := o.chunks.own, o.standing.gc
	if own == nil || own.known <= own.held || o.delivery.resumption.resuming || gc.Sum() == 0 {
		return
	}
	// An abandoned entry may name what an earlier run has sent and lost.
	if own.known = own.held; gc.Extends(entry.Stamp) {
		o.disown()
	}
}

func (o *ordering) Propose(now wire.Time, p *urgc.Proposal) {
	orderable := o.Orderable()
	if p.Sealed {
		orderable = o.voucher.vouched()
	}
	o.pacer.propose(now, p, orderable)
	o.witness.propose(p)
	p.Floor = o.voters.floor(o.voters.mute())
	p.Floor.JoinerCounts, p.Floor.Evicted = o.admission.replacesVoter(), o.voters.evicted(now)
	// Every voter can read a seal once any feature is on.
	p.Seal = o.storage.traits().resumes && o.delivery.registry.Features != 0
}

func (o *ordering) Checksum(source wire.Rank, after, upTo wire.Seq) (sum uint32) {
	s := o.chunks.roster.streams[source]
	for seq := after + 1; seq <= upTo; seq++ {
		chunk := s.get(seq)
		// Where a chunk ends matters too, since an empty one drops a record.
		sum += uint32(len(chunk)) + 1
		if crc, known := s.origin.crc(seq); known {
			sum = o.joiner.Update(sum, chunk, crc)
		} else {
			sum = crc32.Update(sum, wire.Castagnoli, chunk)
		}
	}
	return sum
}

// Refute drops the chunks and recovers the group's. Our own can be wrong only while
// the end of an earlier run is in dispute.
func (o *ordering) Refute(source wire.Rank, after wire.Seq) {
	s := o.chunks.roster.streams[source]
	if s == o.chunks.own && !o.delivery.resumption.yield(o.standing, after) {
		o.disown()
		return
	}
	o.chunks.unhold(s, after)
	o.storage.dropChunks(s, after)
}

// disown ends a member that finds chunks in its stream which it has not sent.
func (o *ordering) disown() {
	o.stop(fmt.Errorf("%w: the group has messages from this member that it has not sent, so it runs on a copy or an older state of its directory, "+
		"and the events from order number %d on are in doubt: %s", ErrContradicted, o.delivery.order+1, keepDirectory))
}

func (o *ordering) Distrust() {
	for _, s := range o.chunks.roster.streams {
		s.known, s.repair = s.high, repair{}
	}
}

func (o *ordering) Joiner(now wire.Time) wire.Member { return o.admission.joiner(now) }

func (o *ordering) History(heard wire.Index) (wire.Index, bool) { return o.pacer.history(heard) }

func (o *ordering) Room() bool { return o.pacer.room() }

func (o *ordering) Final(now wire.Time, entry *wire.Entry) {
	o.storage.addFinal(entry)
	for _, c := range entry.Cuts {
		// The source has restarted, and may have lost the chunks that we wait for.
		if s := o.chunks.roster.streams[c.Source]; s.known > s.held && entry.Before != 0 && len(s.get(c.UpTo)) == 0 {
			o.chunks.dropStrays(s)
		}
	}
	o.chunks.finalize(now, entry)
	o.delivery.trim()
}

func (o *ordering) Install(now wire.Time, v *groupview.View) {
	wasMember := o.chunks.own != nil
	o.chunks.install(v)
	o.chunks.own = o.chunks.current(o.cfg.Self.ID)
	if o.installed(now, wasMember); o.standing.gc != nil {
		o.admission.welcome(v)
	}
}
