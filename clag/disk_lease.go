package clag

import (
	"time"

	"github.com/urgc/urgc/internal/wire"
)

// stalledAfter is how long a write may take before its member stops speaking ahead of
// it. The member then falls silent, and is passed over as if it had crashed.
const stalledAfter = 200 * time.Millisecond

// diskLease says when a member may send its chunks and decisions while it saves them.
// It may once its disk holds all that a restart needs to make up for their loss.
type diskLease struct {
	standing *standing
	writer   *diskWriter
	// allowed reports whether the group has the feature, and the end of any earlier run is final.
	allowed func() bool

	granted bool // all but the disk has been ready, since the latest look
	stalled bool
}

// holds reports whether the member may speak ahead of its disk now.
func (l *diskLease) holds() bool {
	st := l.standing
	// Only seals and vouches can tell a lost chunk from the one that takes its number.
	granted := st.isMember() && st.gc.View().Size() > 1 && st.gc.Sum() != 0 && l.allowed()
	if granted && !l.granted {
		l.writer.settle() // a restart must know all that too
	}
	l.granted = granted
	return granted && !l.stalled && l.writer.settled()
}

// Saved votes promise more subruns than the member has reached, so that it need not save
// each promise and decision before it speaks. One turn moves on by a rotation at most.
const (
	// leaseTurns is what a vote promises ahead, and renewTurns what must be left of that.
	leaseTurns = 4
	renewTurns = 2
	// idleLease is the subruns for which an idle member saves its vote once: over an hour.
	idleLease wire.Subrun = 1 << 16
)
