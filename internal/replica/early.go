package replica

import (
	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// earlyReader carries what the application has had ahead of the log from one incarnation
// to the next, so that it gets no early message twice.
type earlyReader struct {
	entity *clag.Entity // the current one, or nil
	// unrestored says that the incarnation began with a spoilt state, and had no snapshot for it.
	unrestored bool
}

func (r *earlyReader) debts() clag.Debts {
	if r.entity == nil {
		return clag.Debts{}
	}
	return r.entity.Debts()
}

// spoilt reports whether the application's state holds a message that the log never will.
func (r *Replica) spoilt() bool {
	debts := r.early.debts()
	return r.cfg.HasState && debts.Lost()
}

// returnsAfterUnordered reports whether the application can be told that it was misled. A
// join brings it a snapshot or a gap, but a log on disk goes on as if nothing had happened.
func (r *Replica) returnsAfterUnordered() bool {
	return r.cfg.Rejoin && (!r.current.durable || r.cfg.HasState && !r.early.unrestored)
}

// Begin makes an entity, which has not stepped yet, the current incarnation. Found
// is what its log held, or nil if it is not durable.
func (r *Replica) Begin(self wire.MemberID, e *clag.Entity, found *wal.Found) Start {
	debts, had := r.early.debts(), r.told.order
	if e.Resumed() && found.State != nil && r.spoilt() {
		r.told = position{group: r.told.group}
	}
	start := r.begin(self, clagEntity{e}, found)
	if start.State != nil {
		debts = clag.Debts{}
	}
	r.early = earlyReader{entity: e, unrestored: start.Resumed && debts.Lost()}
	e.Inherit(debts, had, r.current.skip, start.Gap != Gap{})
	return start
}
