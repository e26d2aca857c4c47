// Package engine is the paper's cl-entity: a process outside the group that sends
// requests and subscribes. It talks to members over pipes, and turns to another
// when one fails. It is a plain state machine. Programs use package uic.
package engine

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/wire"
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

// Entity is one client. It only routes frames and time, and its other methods are its parts'.
type Entity struct {
	directory
	session
	querier
	subscriptions

	cfg     Config
	dialer  dialer
	tunnel  *Tunnel
	refusal error // the group has a feature on that we lack
}

// New returns an entity that starts to look for the group at the first Step.
func New(now wire.Time, cfg Config) *Entity {
	e := &Entity{cfg: cfg}
	e.directory = directory{cfg: &e.cfg, locatedAt: now - maxLocate, locateGap: minLocate}
	e.dialer = dialer{cfg: &e.cfg, dir: &e.directory, channels: map[wire.PipeID]*channel{}}
	e.session = session{dialer: &e.dialer, dir: &e.directory, ended: e.sessionEnded}
	e.querier = querier{dialer: &e.dialer, dir: &e.directory}
	e.subscriptions = subscriptions{dialer: &e.dialer, dir: &e.directory, calls: &e.session.calls}
	return e
}

// Counters returns the counts so far.
func (e *Entity) Counters() Counters {
	return Counters{Failovers: e.dialer.failovers, Hedges: e.hedges}
}

// Refusal is not nil once the group has turned this client away for good.
func (e *Entity) Refusal() error { return e.refusal }

// Problem says why nothing is getting through, if that is known.
func (e *Entity) Problem(now wire.Time) error {
	switch {
	case e.refusal != nil:
		return e.refusal
	case e.Found() && now-e.servedAt < groupPatience/2 && e.refused:
		return errNoSession
	case e.Found() && (now-e.servedAt < groupPatience/2 || e.home.idle() && e.noReads() && len(e.subs) == 0):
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
		if group == e.group {
			e.dialer.receive(now, from, &segment)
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
		// All that had a meaning only in the old group ends.
		if e.Found() {
			if e.started {
				e.expire(errRefounded, 0)
			}
			e.endAll(errRefounded)
		}
		e.enter(group)
	}
	e.learn(now, from, addr, r, latest)
}

// Step does all that can be done now, and returns when to call it again. Call it
// also after any method that changes something.
func (e *Entity) Step(now wire.Time) wire.Time {
	next := min(e.session.step(now), e.querier.step(now), e.tunnel.step(now))
	queued := len(e.session.queued)
	if next = min(next, e.subscriptions.step(now), e.tasks.step(now)); len(e.session.queued) != queued {
		next = min(next, e.session.step(now)) // a subscription is leaving its queue, or a task calls
	}
	return min(next, e.locate(now, e.wantAll()))
}

// Tunnel returns the client's one tunnel, which is kept open from then on.
func (e *Entity) Tunnel() *Tunnel {
	if e.tunnel == nil {
		e.tunnel = &Tunnel{dialer: &e.dialer}
	}
	return e.tunnel
}

// Moved says that the host's network has changed. Members learn a client's address
// only from its datagrams, and what it has learned of their silence is out of date.
func (e *Entity) Moved(now wire.Time) {
	e.lost, e.locatedAt, e.locateGap = true, now-minLocate, minLocate
	e.dialer.probeAll(now)
}

// Stop fails all that is under way, and tells the members that the pipes are gone.
func (e *Entity) Stop(cause error) {
	e.endAll(cause)
	if e.failReads(cause); e.tunnel != nil {
		e.dialer.hangUp(&e.tunnel.line)
		e.tunnel = nil
	}
	e.expire(cause, 0)
}
