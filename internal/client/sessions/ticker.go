package sessions

import (
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	tickEvery = 250 * time.Millisecond
	// repeatTick is when a member proposes again a tick that has not been ordered.
	repeatTick = 8 * tickEvery
	// TickLength is the least time between two ticks of the log.
	TickLength = tickEvery * 9 / 10
)

// ticker moves the log's clock. Any member may propose the next tick, once it has
// known the last for a TickLength. So the clock never runs fast, and it stands
// still while the group does.
type ticker struct {
	conns *conns
	table *table

	seen   wire.Ticks
	seenAt wire.Time
	sentAt wire.Time
	dueAt  wire.Time
	alive  []wire.SessionID // for the next tick

	proposed   wire.Ticks
	proposedAt wire.Time
}

// note lists the session of a pipe that was heard since the last tick. One that has
// ended counts too, since a client that is short of CPU gives up pipe after pipe.
func (t *ticker) note(g *conn) {
	if c := g.caller(); c != nil && c.session != 0 && g.heardAt >= t.sentAt && len(t.alive) < wire.MaxSessions {
		t.alive = append(t.alive, c.session)
	}
}

// tick appends the next one to the staged records, if it is due. It also vouches for the
// clients that were heard, ahead of any that wait for their turn, so that overload expires nobody.
func (t *ticker) tick(now wire.Time, serving bool, staged []byte) []byte {
	if t.seen != t.table.Now {
		t.seen, t.seenAt = t.table.Now, now
	}
	if len(t.table.Sessions) == 0 || !serving {
		t.dueAt, t.sentAt, t.alive = wire.Never, now, nil
		return staged
	}
	if now >= t.sentAt+tickEvery {
		op := wire.Op{Kind: wire.OpTick}
		// Where ordering is slow, every member's repeats of one tick would leave no room for anything else.
		if now-t.seenAt >= TickLength && (t.proposed != t.seen+1 || now-t.proposedAt >= repeatTick) {
			op.Ticks = t.seen + 1
		}
		for _, g := range t.conns.all {
			if !g.gone {
				t.note(g)
			}
		}
		slices.Sort(t.alive)
		op.Alive, t.alive = slices.Compact(t.alive), t.alive[:0]
		if t.sentAt = now; (op.Ticks != 0 || len(op.Alive) != 0) && len(staged) < maxStaged {
			staged = op.AppendHead(staged)
			if op.Ticks != 0 {
				t.proposed, t.proposedAt = op.Ticks, now
			}
		}
	}
	t.dueAt = t.sentAt + tickEvery
	return staged
}
