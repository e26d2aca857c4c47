// Package clag is the paper's clag-entity. It holds the messages that the
// urgc-entity below it orders: it packs and cuts them into chunks, removes
// duplicates, recovers what was lost, keeps the history and controls the flow.
// It also takes a process into a group and out again.
//
// It is a layer of the stack and a plain state machine. Programs use package uic.
package clag

import (
	"io"
	"net/netip"
	"time"

	"github.com/urgc/urgc/history"
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/urgc"
)

// Host drives an entity. Its methods must not call the entity.
type Host interface {
	// Send queues the frame head+body, which it must copy.
	Send(to wire.MemberID, group wire.GroupID, head, body []byte)
	// Flush sends what is queued.
	Flush()
	// Outbox gives the next whole records to send, or nothing. They must stay
	// as they are until the next call.
	Outbox() []byte
	// Room reports whether Deliver or DeliverRow may be called.
	Room() bool
	// Deliver takes the next event, which is only lent.
	Deliver(*Event)
	// DeliverRow is Deliver for several messages.
	DeliverRow(*Row)
	// BeginJoin starts a try to join, and cancels the one before. If it is
	// given true, a snapshot of the state after event last goes to the writer
	// that it returns, and the events after last are delivered meanwhile. They
	// are void unless the view that admits this member follows.
	BeginJoin(last wire.Order, snapshot bool) io.Writer
}

// Config sets up an entity. Fields from HistoryBytes on may be left zero.
type Config struct {
	Self          wire.Member
	Founders      []string     // sorted
	NewGroup      wire.GroupID // random; used if this process founds the group
	HasState      bool         // the application takes and restores snapshots
	MaxFrame      int
	ReceiveBuffer int

	HistoryBytes int
	K            int // the history has K x n slots
	// H is the most chunks in one decision, and makes the turn go strictly round,
	// as in the paper. Zero is no limit.
	H int
	// Unpacked starts a new chunk for each answer of Outbox, so that H can
	// count messages, as the paper's h does.
	Unpacked     bool
	ExcludeAfter time.Duration
	// Grace is how long a silent member's place in the history is defended.
	Grace    time.Duration
	MaxStall time.Duration // zero is no limit

	// Replies says that the application answers clients, through Agent.
	Replies bool
	// AddressOf says where clients can reach another member, if that is known.
	AddressOf func(wire.MemberID) netip.AddrPort

	// Disk makes the member durable, and Self must then be the one that it found.
	// The host runs its jobs, and calls Step after each.
	Disk *wal.Log
}

func (c *Config) setDefaults() {
	orDefault(&c.HistoryBytes, 64<<20)
	orDefault(&c.K, 1<<16)
	orDefault(&c.ExcludeAfter, 3*time.Second)
	orDefault(&c.Grace, time.Second)
}

func orDefault[T comparable](field *T, value T) {
	var zero T
	if *field == zero {
		*field = value
	}
}

// Entity is one incarnation of a member. It is a seeker until it has a group,
// a joiner until it is admitted, and then a member until it ends.
type Entity struct {
	cfg      Config
	host     Host
	born     wire.Time
	counters Counters
	frame    []byte

	seeker *seeker
	joiner *joiner
	tries  wire.Attempt
	// askedAt is when a try that was given up last asked to be admitted. It is
	// zero once the group has said that this was not granted.
	askedAt wire.Time

	group      wire.GroupID
	superseded wire.GroupID
	founders   wire.Digest
	founding   *wire.Point // if we were there, for founders that missed it

	gc       *urgc.Entity // nil until there is a log to follow
	store    store
	ring     history.Ring[*roster]
	finalAt  wire.Time
	cursor   cursor
	sender   sender
	recovery recovery
	donor    donor
	exit     exit
	agent    *sessions.Agent
	keeper   *keeper // nil unless the member is durable
}

// New returns an entity that starts to look for its group at the first Step.
func New(now wire.Time, cfg Config, host Host) *Entity {
	cfg.setDefaults()
	e := &Entity{cfg: cfg, host: host, born: now, founders: Digest(cfg.Founders)}
	e.donor.count = SnapshotID(cfg.NewGroup >> 1) // so that no two processes count alike
	e.agent = e.newAgent()
	if e.seek(now); cfg.Disk != nil {
		e.resume(now)
	}
	return e
}

// follow starts to follow the log from a point.
func (e *Entity) follow(now wire.Time, at *wire.Point) {
	e.store, e.recovery, e.agent = store{}, recovery{}, e.newAgent()
	cfg := urgc.Config{Self: e.cfg.Self.ID, ExcludeAfter: e.cfg.ExcludeAfter, ReceiveBuffer: e.cfg.ReceiveBuffer, Rotate: e.cfg.H > 0}
	e.gc = urgc.New(now, cfg, (*service)(e), at)
	e.restart(at)
}

// restart forgets all that is ordered up to a point.
func (e *Entity) restart(at *wire.Point) {
	e.store.skipTo(at.Frontier)
	e.ring.Reset(at.Final.Index)
	e.cursor = cursor{at: at.Final, start: at.Final.Index, roster: e.store.roster}
}

// Receive takes one authentic frame, which is only lent. Call Step after a
// batch of them.
func (e *Entity) Receive(now wire.Time, from wire.MemberID, group wire.GroupID, frame []byte) {
	if e.exit.err != nil || e.awaitsDisk(now) {
		return
	}
	var err error
	switch kind := wire.KindOf(frame); {
	case kind == wire.KindHello:
		err = e.onHello(now, from, frame)
	case kind == wire.KindRefuse:
		err = e.onRefuse(now, frame)
	case kind == wire.KindBase:
		err = e.onBase(now, from, group, frame)
	case kind == wire.KindLocate:
		err = e.onLocate(from, frame)
	case e.seeker != nil, kind == wire.KindRoster:
	case group != e.group:
		e.onForeign(now, from, group, kind)
	case kind == wire.KindPiece:
		err = e.onPiece(now, from, frame)
	case e.gc != nil:
		err = e.onGroupFrame(now, from, kind, frame)
	}
	if err != nil {
		e.counters.Malformed++
	}
}

func (e *Entity) onGroupFrame(now wire.Time, from wire.MemberID, kind wire.Kind, frame []byte) error {
	switch kind {
	case wire.KindData:
		return e.onData(now, frame)
	case wire.KindRequest, wire.KindDecision, wire.KindHold:
		report, err := e.gc.Receive(now, from, frame)
		if err != nil {
			return err
		}
		if kind == wire.KindDecision {
			e.turned(now)
		}
		e.onReport(from, report)
		return nil
	case wire.KindWant:
		return e.onWant(from, frame)
	case wire.KindFetch:
		return e.onFetch(from, frame)
	case wire.KindLog:
		return e.onLog(frame)
	case wire.KindLearn:
		return e.onLearn(now, from, frame)
	case wire.KindSegment:
		return e.onSegment(now, from, frame)
	case wire.KindPull:
		return e.onPull(from, frame)
	default:
		return wire.ErrMalformed
	}
}

// Step does all that can be done now, and returns when to call it again. Call it
// also when the outbox has gained records, or the host has gained room.
func (e *Entity) Step(now wire.Time) wire.Time {
	defer e.host.Flush()
	next := wire.Never
	if !e.beginStep(now) {
		return next
	}
	if e.exit.err == nil && e.joiner != nil {
		next = e.stepJoiner(now)
	}
	if e.exit.err == nil && e.seeker != nil {
		next = e.stepSeeker(now)
	}
	if e.exit.err != nil || e.gc == nil {
		return next
	}
	next = min(next, e.stepDonor(now))
	e.stand(now)
	var subrun wire.Time
	for again := true; again; {
		e.send(now)
		e.prepareExit(now)
		before := e.ring.Last()
		subrun = e.gc.Step(now)
		// The others need not wait while we deliver.
		e.host.Flush()
		again = e.deliver() || e.ring.Last() != before
	}
	return min(next, subrun, e.recover(now), e.probe(now), e.stepAgent(now), e.stepDisk(now), e.stepExit(now))
}

// turned notes another member's decision.
func (e *Entity) turned(now wire.Time) {
	if j := e.joiner; j != nil {
		j.groupAt = now
		j.doubt--
	}
	e.watchRecovery(now)
}

func (e *Entity) post(to wire.MemberID, head, body []byte) {
	e.frame = head[:0]
	e.transmit(to, head, body)
}

// isMember reports whether this process votes in the latest view that it knows.
func (e *Entity) isMember() bool { return e.gc != nil && e.gc.Self() != wire.NoRank }
