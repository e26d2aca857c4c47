// Package replica holds the rules by which one application goes on across the
// incarnations of its member: whether another follows, where that one's log is
// opened, which events the application is shown, and which replies carry over.
//
// It is a plain state machine. Package uic and the simulator both run it.
package replica

import (
	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wire"
)

// Config is the settings that the rules depend on.
type Config struct {
	Rejoin   bool // any suicide is followed by another incarnation
	HasState bool // the application takes and restores snapshots
	Replies  bool // it answers clients
	// After is the last event that the application has when the process starts.
	After wire.Order
}

// Replica lasts as long as the process. Begin comes before every method but
// LogOptions.
type Replica struct {
	cfg     Config
	told    position
	worked  bool // some incarnation has been at work in the group
	current incarnation
	early   earlyReader
}

// position is how far the application has been told, by any incarnation.
type position struct {
	group wire.GroupID
	order wire.Order
	ended int // sessions, since the event order
}

type incarnation struct {
	self    wire.MemberID
	entity  entity // nil before the first
	durable bool

	admitted bool
	zombie   bool
	resumed  bool // its events go on from the disk, also before it is admitted
	resuming bool // it has yet to see that it is still in the view

	skip      wire.Order // the application wants no event up to here
	skipEnded int        // nor so many ends of sessions after that one

	replies carriedReplies
}

// entity is what the rules ask of a clag.Entity.
type entity interface {
	Group() wire.GroupID
	Order() wire.Order
	Resumed() bool
	Resuming() bool
	Suicide() error
	Err() error
	ExitState() (expelled, stranded bool)
	agent() agent
}

// agent is what they ask of its sessions.Agent.
type agent interface {
	Reply(saved sessions.Saved, inherited bool) bool
	GiveUpReplies(upTo wire.Order)
	Saved() []sessions.Saved
}

type clagEntity struct{ *clag.Entity }

func (e clagEntity) agent() agent { return e.Agent() }

// New returns a replica that has had no incarnation yet.
func New(cfg Config) *Replica { return &Replica{cfg: cfg} }

// Order is the last event that the application has been told of.
func (r *Replica) Order() wire.Order { return r.told.order }

// Serving reports whether the incarnation has been admitted, and has not ended.
func (r *Replica) Serving() bool { return r.current.admitted && r.current.entity.Err() == nil }

// Change is what a step has changed, besides its events. Each is reported once.
type Change struct {
	// Zombie is why the incarnation delivers no more. New messages must wait.
	Zombie error
	// Ready says that a restarted member is still in the view, and may send.
	Ready bool
	// Replied says that the entity has been given replies that were carried over.
	Replied bool
}

// Stepped follows each step of the entity.
func (r *Replica) Stepped() (change Change) {
	c := &r.current
	if r.Serving() {
		r.told.group = c.entity.Group()
		if cause := c.entity.Suicide(); cause != nil && !c.zombie {
			c.zombie, change.Zombie = true, cause
		}
	}
	if c.resuming && !c.entity.Resuming() {
		c.resuming, change.Ready = false, true
	}
	r.worked = r.worked || c.admitted && !c.resuming && !c.zombie
	if c.replies.active && c.entity.Order() >= c.skip {
		change.Replied = c.replies.handOver(c.entity.agent(), r.cfg.After)
	}
	return change
}
