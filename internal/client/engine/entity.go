// Package engine is the paper's cl-entity: a process outside the group that sends
// requests and subscribes. It talks to members over pipes, and turns to another
// when one fails. It is a plain state machine. Programs use package uic.
package engine

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/wire"
)

const (
	minLocate = 20 * time.Millisecond
	maxLocate = time.Second
	// groupPatience is how long our group must be silent before another with the
	// same name and key is taken for its successor.
	groupPatience = 3 * time.Second
)

// Why something failed.
var (
	ErrSessionExpired = errors.New("the session has expired")
	ErrNoReply        = errors.New("too few members have a reply")
	ErrFull           = builtin.ErrFull
	ErrNoAnswer       = errors.New("no member answers: check that one is running, and that the key, the cluster name and the group address or the seeds are the same as its own")

	errTimedOut   = fmt.Errorf("%w: the group did not hear this client in time; dial again", ErrSessionExpired)
	errRefounded  = fmt.Errorf("%w: the group was founded anew; dial again", ErrSessionExpired)
	errNoSession  = fmt.Errorf("%w: the group has %d sessions, so close clients that are not needed", ErrFull, wire.MaxSessions)
	errQueuesFull = fmt.Errorf("%w: a group takes %d queues with %d subscribers in all", ErrFull, wire.MaxQueues, wire.MaxConsumers)
	errManySubs   = fmt.Errorf("%w: this process has %d subscriptions, so close some or use wider patterns", ErrFull, maxSubscriptions)
	errNoQuorum   = errors.New("the members that answer have no majority")
)

// Config sets up an entity.
type Config struct {
	Name     string
	Nonce    wire.Nonce // random
	Lifetime time.Duration
	// MaxFrame is the most that this host takes in one datagram, and FrameTo the most that reaches an address in one.
	MaxFrame func() int
	FrameTo  func(netip.AddrPort) int
	Features wire.Features // that it has
	// Local keeps to the member that answers, for a client inside that member.
	Local bool
	// Send queues the frame head+body, which it must copy. The zero address
	// stands for the multicast group and every seed.
	Send func(to netip.AddrPort, group wire.GroupID, head, body []byte)
}

// Counters count what an entity has done.
type Counters struct {
	Failovers uint64 // pipes given up
	Hedges    uint64 // requests whose answer was also asked of other members
}

// Entity is one client.
type Entity struct {
	cfg      Config
	counters Counters
	frame    []byte
	note     wire.Note

	group    wire.GroupID
	view     wire.ViewNumber
	newest   wire.ViewNumber // that any member has shown
	contacts []contact
	servedAt wire.Time // when a member of the group last had a majority
	heardAt  wire.Time
	refusal  error // the group has a feature on that we lack
	gate     gate

	locates   wire.Nonce
	locatedAt wire.Time
	locateGap time.Duration
	allSince  wire.Nonce // the first of the latest Locates, if they ask for every message
	lost      bool       // a pipe has failed since the last Locate

	pipes    wire.PipeID
	channels map[wire.PipeID]*channel
	silences int // pipes in a row that went silent

	session session
	querier querier
	subs    []*Subscription
	tasks   []Task
	tunnel  *Tunnel
}

// contact is a member of the latest view that we know.
type contact struct {
	wire.Contact
	roundTrip time.Duration
	failedAt  wire.Time // zero if it never has
	heard     bool      // it has answered the last Locate, and can serve
	all       bool      // it serves subscriptions to every message
	declined  int       // the Locates in a row that asked for that, and which it answered without
}

// New returns an entity that starts to look for the group at the first Step.
func New(now wire.Time, cfg Config) *Entity {
	return &Entity{cfg: cfg, locatedAt: now - maxLocate, locateGap: minLocate, channels: map[wire.PipeID]*channel{}}
}

// Found reports whether a member with a majority has ever answered.
func (e *Entity) Found() bool { return e.group != 0 }

// Group is the identity of the group, or zero until it is found.
func (e *Entity) Group() wire.GroupID { return e.group }

// Counters returns the counts so far.
func (e *Entity) Counters() Counters { return e.counters }

// Refusal is not nil once the group has turned this client away for good.
func (e *Entity) Refusal() error { return e.refusal }

// Problem says why nothing is getting through, if that is known.
func (e *Entity) Problem(now wire.Time) error {
	switch {
	case e.refusal != nil:
		return e.refusal
	case e.Found() && now-e.servedAt < groupPatience/2 && e.session.refused:
		return errNoSession
	case e.Found() && (now-e.servedAt < groupPatience/2 || e.session.home.idle() && e.querier.idle() && len(e.querier.queued) == 0 && len(e.subs) == 0):
		return nil
	case e.heardAt != 0 && now-e.heardAt < groupPatience/2:
		return errNoQuorum
	default:
		return ErrNoAnswer
	}
}

// Receive takes one authentic frame, which is only lent. Call Step after a batch
// of them.
func (e *Entity) Receive(now wire.Time, from wire.MemberID, addr netip.AddrPort, group wire.GroupID, frame []byte) {
	var roster wire.Roster
	var segment wire.Segment
	switch {
	case segment.Decode(frame) == nil:
		c := e.session.home.channel
		if c == nil || c.Header.Pipe != segment.Pipe {
			c = e.channels[segment.Pipe]
		}
		if c != nil && segment.Down && c.member.ID == from && group == e.group {
			e.onSegment(now, c, &segment)
		}
	case roster.Decode(frame) == nil:
		// Only an answer to a recent question counts, so a recording cannot pose
		// as a group.
		if age := e.cfg.Nonce + e.locates - roster.Nonce; age < 16 {
			e.onRoster(now, from, addr, group, &roster, age == 0)
		}
	}
}

func (e *Entity) onRoster(now wire.Time, from wire.MemberID, addr netip.AddrPort, group wire.GroupID, r *wire.Roster, latest bool) {
	if missing := r.Needs &^ e.cfg.Features; missing != 0 && (group == e.group || !e.Found()) {
		e.refusal = wire.TooOld(missing)
		e.Stop(e.refusal)
		return
	}
	if e.heardAt = now; group != e.group {
		if !r.Serving || e.Found() && now-e.servedAt < groupPatience {
			return
		}
		e.changeGroup(group)
	}
	if e.gate.hear(now, from, r); e.cfg.Local {
		r.Members = slices.DeleteFunc(r.Members, func(c wire.Contact) bool { return c.ID != from })
	}
	if r.View > e.view {
		old := e.contacts
		e.view, e.contacts = r.View, make([]contact, len(r.Members))
		for i, m := range r.Members {
			e.contacts[i].Contact = m
			if j := slices.IndexFunc(old, func(c contact) bool { return c.ID == m.ID }); j >= 0 {
				e.contacts[i] = old[j]
			}
		}
	}
	for _, m := range r.Members {
		if c := e.contact(m.ID); c != nil && !c.heard && m.Addr.IsValid() {
			c.Addr = m.Addr
		}
	}
	if c := e.contact(from); c != nil {
		if c.Addr, c.heard = addr, r.Serving; latest {
			c.roundTrip = now - e.locatedAt
		} else {
			c.roundTrip = max(c.roundTrip, now-e.locatedAt)
		}
		if e.allSince != 0 && r.Nonce-e.cfg.Nonce >= e.allSince {
			c.answersAll(r.All)
		}
	}
	if r.Serving {
		e.servedAt = now
	}
}

// changeGroup forgets all that had a meaning only in the old group.
func (e *Entity) changeGroup(group wire.GroupID) {
	if e.Found() {
		if e.session.started {
			e.expire(errRefounded, 0)
		}
		for _, s := range slices.Clone(e.subs) {
			e.end(s, errRefounded)
		}
	}
	e.group, e.view, e.newest, e.contacts = group, 0, 0, nil
	e.gate = gate{}
}

func (e *Entity) contact(id wire.MemberID) *contact {
	for i := range e.contacts {
		if e.contacts[i].ID == id {
			return &e.contacts[i]
		}
	}
	return nil
}

// Step does all that can be done now, and returns when to call it again. Call it
// also after any method that changes something.
func (e *Entity) Step(now wire.Time) wire.Time {
	next := min(e.stepSession(now), e.stepReads(now))
	next = min(next, e.stepTunnel(now))
	queued := len(e.session.queued)
	for _, s := range slices.Backward(e.subs) {
		next = min(next, e.stepSubscription(now, s))
	}
	if next = min(next, e.stepTasks(now)); len(e.session.queued) != queued {
		next = min(next, e.stepSession(now)) // a subscription is leaving its queue, or a task calls
	}
	return min(next, e.locate(now))
}

// locate asks who is in the group, for as long as there is reason to doubt it.
func (e *Entity) locate(now wire.Time) wire.Time {
	all := slices.ContainsFunc(e.subs, func(s *Subscription) bool { return s.Pattern == "" })
	if e.Found() && !e.lost && e.view >= e.newest {
		if now-e.locatedAt > maxLocate {
			e.locateGap = minLocate
		}
		if !all {
			return wire.Never
		} else if now < e.locatedAt+remindEvery {
			return e.locatedAt + remindEvery
		}
	}
	if now >= e.locatedAt+e.locateGap {
		e.locates++
		e.locatedAt, e.locateGap, e.lost = now, min(2*e.locateGap, maxLocate/2), false
		if e.allSince = cmp.Or(e.allSince, e.locates); !all {
			e.allSince = 0
		}
		locate := wire.Locate{Nonce: e.cfg.Nonce + e.locates, Has: e.cfg.Features, All: all}
		e.frame = locate.Append(e.frame[:0])
		e.cfg.Send(netip.AddrPort{}, e.group, e.frame, nil)
		for i := range e.contacts {
			if c := &e.contacts[i]; c.Addr.IsValid() {
				e.cfg.Send(c.Addr, e.group, e.frame, nil)
			}
		}
	}
	return e.locatedAt + e.locateGap
}

// choose picks the member that failed longest ago, if ever, and among those the
// one that was quickest to answer.
func (e *Entity) choose() *contact { return e.chooseAmong(func(*contact) bool { return true }) }

func (e *Entity) chooseAmong(suits func(*contact) bool) *contact {
	var best *contact
	for i := range e.contacts {
		switch c := &e.contacts[i]; {
		case !c.Addr.IsValid() || !suits(c):
		case best == nil, c.failedAt < best.failedAt:
			best = c
		case c.failedAt == best.failedAt && c.heard && (!best.heard || c.roundTrip < best.roundTrip):
			best = c
		}
	}
	return best
}

// Stop fails all that is under way, and tells the members that the pipes are gone.
func (e *Entity) Stop(cause error) {
	for _, s := range slices.Clone(e.subs) {
		e.end(s, cause)
	}
	e.failReads(cause)
	e.closeTunnel()
	e.expire(cause, 0)
}
