package web

import (
	"context"
	"errors"
	"time"

	"go.uber.org/atomic"
	"golang.org/x/sync/semaphore"

	"github.com/urgc/urgc/uic"
)

const (
	// maxDiskReaders bounds the streams that hold a segment of the log in memory.
	maxDiskReaders = 4
	// diskTurn is how long one of them keeps its place while others wait.
	diskTurn = time.Second
	// replayPoll is how often a stream looks at a member that has yet to replay its place.
	replayPoll = 50 * time.Millisecond
)

var (
	errPlaceLost = errors.New("the stream's place is gone")
	errNotThere  = errors.New("the log does not reach the stream's place")
)

// turns lets streams read the disk a few at a time, in the order in which they came.
type turns struct {
	places  *semaphore.Weighted
	waiting atomic.Int64
}

func (t *turns) take(ctx context.Context) error {
	t.waiting.Inc()
	defer t.waiting.Dec()
	return t.places.Acquire(ctx, 1)
}

// archive reads from the disk what the backlog no longer has.
type archive struct {
	member  *uic.Member
	backlog *backlog
	turns   turns
}

func newArchive(member *uic.Member, b *backlog) *archive {
	return &archive{member: member, backlog: b, turns: turns{places: semaphore.NewWeighted(maxDiskReaders)}}
}

// read sends some of what the backlog lacks after the cursor, and moves that.
func (a *archive) read(ctx context.Context, c *cursor, send func([]byte) error) error {
	for before, start := c.after, time.Now(); time.Since(start) < catchUpWait; {
		if err := a.takeTurn(ctx, c, send); err != nil || c.after != before {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(replayPoll):
		}
	}
	return errNotThere
}

func (a *archive) takeTurn(ctx context.Context, c *cursor, send func([]byte) error) error {
	turns := &a.turns
	if err := turns.take(ctx); err != nil {
		return err
	}
	defer turns.places.Release(1)
	var out, line []byte
	start, last := time.Now(), a.backlog.lacks(c)
	if last <= c.after {
		return errPlaceLost
	}
	for ind, err := range a.member.ReadLog(ctx, c.after+1) {
		switch {
		case err != nil:
			return errors.Join(err, send(out))
		case ind.Kind == uic.KindGap && c.offset != 0:
			return errPlaceLost
		case ind.Kind == uic.KindGap:
			out = a.backlog.gapTo(out, c, min(ind.Order, last))
		case c.wants(ind.Subject):
			line = a.backlog.encode(line[:0], &ind)
			for c.after != ind.Order {
				if out = c.copy(out, ind.Order, line); len(out) >= readSize {
					if err := send(out); err != nil {
						return err
					}
					out = out[:0]
				}
			}
		default:
			c.after = ind.Order
		}
		// The backlog has moved on meanwhile, and this segment is in memory.
		if c.after == last {
			last = a.backlog.lacks(c)
		}
		if last <= c.after || c.done() || turns.waiting.Load() != 0 && time.Since(start) > diskTurn {
			break
		}
	}
	return send(out)
}
