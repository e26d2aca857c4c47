package uic

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

var errOtherGroup = errors.New("the member has moved to another group, whose order numbers may mean other events: read again")

// ReadLog yields the messages and views in the member's DataDir, from an order number
// up to the last that is delivered, and then ends. A KindGap names those that are
// not retained or are damaged. It yields an error only if it cannot go on.
//
// It reads on the caller's goroutine, and never holds the member back. Any number of
// loops may run, and each holds one segment of the log in memory: about 16 MiB.
func (m *Member) ReadLog(ctx context.Context, from Order) iter.Seq2[Indication, error] {
	return func(yield func(Indication, error) bool) {
		if m.cfg.DataDir == "" {
			yield(Indication{}, badConfig("this member keeps no log: set DataDir"))
			return
		}
		r := logReader{member: m, after: wire.Order(max(from, 1) - 1), yield: yield}
		for !r.ended {
			if err := r.step(ctx); err != nil {
				yield(Indication{}, explainDisk(m.cfg, err))
				return
			}
		}
	}
}

// logReader is one loop of ReadLog.
type logReader struct {
	member *Member
	yield  func(Indication, error) bool
	ended  bool
	group  wire.GroupID
	after  wire.Order // all up to here is yielded
	missed bool       // a file for what follows was not there
}

// step yields one excerpt or one gap.
func (r *logReader) step(ctx context.Context) error {
	x, last, err := r.locate()
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case err != nil:
		return err
	case last <= r.after:
		r.ended = true
		return nil
	case x == nil:
		r.gapTo(last)
		return nil
	}
	stopped, err := clag.ReadExcerpt(x, r.after, func(e *clag.Event) bool {
		if ctx.Err() == nil {
			r.show(indicationOf(e))
		}
		return !r.ended && r.after < last && ctx.Err() == nil
	})
	switch missing := errors.Is(err, fs.ErrNotExist); {
	case stopped:
	case missing && !r.missed:
		r.missed = true // the log may have dropped it since, and then says up to where
	case err == nil || missing || errors.Is(err, wal.ErrDamaged):
		r.member.cfg.Logger.Warn("a reader of the log gets a gap, since the data directory is damaged: another member may have these events",
			"member", r.member.cfg.Name, "from", r.after+1, "to", last)
		if errors.Is(err, wal.ErrDamaged) {
			r.member.driver.doAndStep(func() { r.recheck(x) })
		}
		r.gapTo(last)
	default:
		return fmt.Errorf("cannot read the log: %w", err)
	}
	return nil
}

// locate finds the delivered events that come next, up to last. Without an excerpt they are gone.
func (r *logReader) locate() (x *wal.Excerpt, last wire.Order, err error) {
	d, m := r.member.driver, r.member.machine
	d.do(func() {
		entity := m.current.entity
		if err = d.err; err == nil && r.group != 0 && r.group != entity.Group() {
			err = errOtherGroup
		}
		if err != nil {
			return
		}
		if x, last = m.disk.log.Archive.Excerpt(r.after); x != nil {
			last = x.Last
		}
		r.group, last = entity.Group(), min(last, entity.Order(), m.replica.Order())
	})
	return x, last, err
}

// recheck needs the driver's lock.
func (r *logReader) recheck(x *wal.Excerpt) {
	if r.member.driver.err == nil {
		r.member.machine.disk.log.Scrubber.Recheck(x)
	}
}

func (r *logReader) gapTo(last wire.Order) {
	r.show(Indication{Kind: KindGap, GapFrom: Order(r.after + 1), Order: Order(last)})
}

func (r *logReader) show(ind Indication) {
	r.after, r.missed, r.ended = wire.Order(ind.Order), false, !r.yield(ind, nil)
}

func indicationOf(e *clag.Event) Indication {
	if e.Kind == clag.EventView {
		return Indication{Kind: KindView, Order: Order(e.Order), View: viewOf(e.View)}
	}
	return Indication{Kind: KindMessage, Order: Order(e.Order), Sender: e.Sender.Name, Session: SessionID(e.Session), Subject: e.Subject, Data: e.Data}
}
