// Package urgc is the paper's Group Control sublayer: subruns under a rotating
// coordinator, with requests, decisions, NACK and hold. It sees identifiers and
// never payloads. docs/design/protocol.md states the rules that its comments cite.
//
// It is a layer of the stack and a plain state machine. Programs use package uic.
package urgc

import (
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

// Host is the clag-entity, as its urgc-entity sees it. Ranks are those of the
// view that was last passed to Install.
type Host interface {
	Disk
	// Send sends a frame, which it must copy, once Vote is saved as it is now.
	Send(to wire.MemberID, frame []byte)
	// Held gives, by rank, the chunk up to which each stream is held whole.
	Held() []wire.Seq
	// Orderable gives, by rank, how much of that a coordinator may order.
	Orderable() []wire.Seq
	// Need says that an entry's chunks have been sent.
	Need(entry *wire.Entry)
	// Checksum gives the CRC-32C of a source's chunks after one and up to another.
	Checksum(source wire.Rank, after, upTo wire.Seq) uint32
	// Refute says that the group orders other chunks of a source, after this one,
	// than are held here. Our vote no longer depends on them.
	Refute(source wire.Rank, after wire.Seq)
	// Distrust takes back what Need has said.
	Distrust()
	// Propose fills in what the coordinator may order next.
	Propose(now wire.Time, p *Proposal)
	// Joiner gives a process that is ready to be admitted, or zero.
	Joiner(now wire.Time) wire.Member
	// History gives history_p, and whether every coordinator should hear it, given
	// the one that they all heard last.
	History(heard wire.Index) (index wire.Index, urgent bool)
	// Room reports whether Final may be called.
	Room() bool
	// Final takes the next entry of the final log, which it must copy.
	Final(now wire.Time, e *wire.Entry)
	// Install takes the view that the last entry made.
	Install(now wire.Time, v *groupview.View)
}

// Proposal is the question that a coordinator puts to its host, and the answer.
type Proposal struct {
	Index   wire.Index // of the entry to be made
	Ordered []wire.Seq // by rank, what the log before it orders
	Sealed  bool       // that log is

	Cuts    []wire.Cut
	Seal    bool      // entries are sealed from this one on
	RetryAt wire.Time // when to ask again, if time alone may change the answer
	Blocked bool      // there is work, and a slow reader holds it back
	Floor   groupview.Floor
}

// Config sets up an entity.
type Config struct {
	Self          wire.MemberID
	ExcludeAfter  time.Duration
	ReceiveBuffer int  // bytes, passed on to the senders
	Rotate        bool // pass the turn strictly round, as the paper does
}

// Counters count what an entity has done.
type Counters struct {
	Decisions uint64 // made as coordinator
	Holds     uint64
	NACKs     uint64
	Skips     uint64 // subruns given up
}

// Entity is one urgc-entity. Outside the view it follows the log with no vote.
type Entity struct {
	cfg   Config
	host  Host
	view  *groupview.View
	self  wire.Rank
	watch *groupview.Watch
	log   log
	vote  vote
	turn  turn
	clock clock

	seen       sighting      // the latest decision of this view that we know of
	lead       wire.MemberID // who last showed that it has what we lack
	announced  wire.Index    // the highest mark that went to the whole group
	ownFinalAt wire.Time     // when an entry became final that orders only our own stream
	settled    wire.ViewNumber
	leaving    bool
	zombie     bool
	counters   Counters

	frame    []byte
	decision wire.Decision
	proposal Proposal
}

// vote is all that safety rests on. Within a view both subruns only rise.
type vote struct {
	promised wire.Subrun // of our last request
	accepted wire.Subrun // of the last decision we accepted
	tip      wire.Stamp  // that decision's log
}

// sighting is a decision that we have seen, accepted or not.
type sighting struct {
	subrun, next wire.Subrun
	tip          wire.Stamp
	unsaved      bool // it left before its coordinator had saved it
}

// New returns an entity that stands at a final point of the log.
func New(now wire.Time, cfg Config, host Host, at *wire.Point) *Entity {
	e := &Entity{cfg: cfg, host: host}
	e.Jump(now, at)
	return e
}

// Jump moves to a later final point without the entries that lead there. The
// vote stays while the view does, so it is safe to go on voting.
func (e *Entity) Jump(now wire.Time, at *wire.Point) {
	e.log.jump(at.Final)
	if e.view == nil || e.view.Number != at.View {
		e.install(now, &groupview.View{Number: at.View, Members: at.Members}, 0)
	}
	copy(e.log.frontier, at.Frontier)
}

// Receive takes a request, a decision or a hold. Call Step afterwards.
func (e *Entity) Receive(now wire.Time, from wire.MemberID, frame []byte) (*wire.Report, error) {
	switch wire.KindOf(frame) {
	case wire.KindDecision:
		if err := e.decision.Decode(frame); err != nil {
			return nil, err
		}
		e.onDecision(now, from, &e.decision)
	case wire.KindHold:
		var hold wire.Hold
		if err := hold.Decode(frame); err != nil {
			return nil, err
		}
		e.decision.Report = hold.Report
		e.onHold(now, from, &hold)
	default:
		if err := e.decision.Report.Decode(frame); err != nil {
			return nil, err
		}
		e.onRequest(now, from, &e.decision.Report)
	}
	return &e.decision.Report, nil
}

// Step does all that can be done now, and returns when to call it again.
func (e *Entity) Step(now wire.Time) wire.Time {
	e.tally(e.vote.accepted, e.vote.tip) // the disk may have caught up
	e.finalize(now)
	if e.self == wire.NoRank {
		return wire.Never
	}
	e.accept(now)
	for e.finalize(now); e.self != wire.NoRank; e.finalize(now) {
		if !e.coordinate(now) && !e.countNACKs(now) {
			return e.keepTime(now)
		}
	}
	return wire.Never
}

// Leave asks for a view without this member. A zombie is let go first.
func (e *Entity) Leave(zombie bool) {
	if !e.leaving || zombie && !e.zombie {
		e.leaving, e.zombie = true, zombie
		e.turn.owed, e.turn.loud = true, true
	}
}

// Stay takes back a Leave. The others forget one only as a view begins, so that is the time for it.
func (e *Entity) Stay() { e.leaving = false }

// View is the latest view that is final here.
func (e *Entity) View() *groupview.View { return e.view }

// Self is this member's rank in View, or wire.NoRank.
func (e *Entity) Self() wire.Rank { return e.self }

// Watch is what this member knows of the others in View.
func (e *Entity) Watch() *groupview.Watch { return e.watch }

// Subrun is the subrun that this member is in.
func (e *Entity) Subrun() wire.Subrun { return e.turn.subrun }

// Final is the end of the log that is final and held here. The frontier gives,
// by rank, what it orders, and is only lent.
func (e *Entity) Final() (end wire.Stamp, frontier []wire.Seq) { return e.log.final, e.log.frontier }

// Known is the highest index that is known to be final anywhere.
func (e *Entity) Known() wire.Index { return max(e.log.known, e.log.final.Index) }

// Settled is the latest view in which a majority was seen at work.
func (e *Entity) Settled() wire.ViewNumber { return e.settled }

// HasMajority reports whether the group has been seen to turn lately.
func (e *Entity) HasMajority() bool { return e.clock.quietFor < lostAfter }

// Counters returns the counts so far.
func (e *Entity) Counters() Counters { return e.counters }
