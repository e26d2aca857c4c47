// Package demo runs the "urgcnode run --json" processes of a demonstration, sends
// numbered lines through them, and checks what they deliver.
package demo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/cli/agree"
)

// unrecorded is how many deliveries can wait before members' output is left unread.
const unrecorded = 256

// Group is a set of member processes. Its zero value is empty. Only the goroutine
// that calls its methods touches the members' state, which moves only in them.
type Group struct {
	Members []*Member
	reports chan report
}

// report is one delivery or, if end is set, a member's last word.
type report struct {
	from  *Member
	event agree.Event
	end   error
}

// Await records deliveries until done holds for each of members.
func (g *Group) Await(ctx context.Context, what string, members []*Member, done func(*Member) bool) error {
	for {
		late := slices.IndexFunc(members, func(m *Member) bool { return !done(m) })
		if late < 0 {
			return nil
		}
		select {
		case r := <-g.reports:
			if err := r.record(); err != nil && ctx.Err() == nil {
				return err
			}
		case <-ctx.Done():
			err := fmt.Errorf("waiting for %s at member %s: %w", what, members[late].Name, context.Cause(ctx))
			if errors.Is(ctx.Err(), context.Canceled) {
				return err
			}
			return members[late].withLog(err)
		}
	}
}

// AwaitTick records deliveries until the next tick.
func (g *Group) AwaitTick(ctx context.Context, ticks <-chan time.Time) error {
	for {
		select {
		case r := <-g.reports:
			if err := r.record(); err != nil {
				return err
			}
		case <-ticks:
			return nil
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// Stop leaves no process behind.
func (g *Group) Stop() {
	for _, m := range g.Members {
		_ = m.Kill() // Fails only for one that has ended already.
	}
	for slices.ContainsFunc(g.Members, func(m *Member) bool { return !m.Ended }) {
		_ = (<-g.reports).record() // No end is early now.
	}
}

// Logs returns what each member has delivered.
func (g *Group) Logs() map[string][]agree.Event {
	logs := make(map[string][]agree.Event)
	for _, m := range g.Members {
		logs[m.Name] = m.Log
	}
	return logs
}

// record fails for the end of a member that was not killed.
func (r report) record() error {
	m := r.from
	switch {
	case r.end != nil:
		if m.Ended = true; m.killed {
			return nil
		}
		return m.withLog(fmt.Errorf("member %s ended early: %w", m.Name, r.end))
	case r.event.View != nil:
		m.View = r.event.View
	default:
		m.Heard[r.event.Sender]++
	}
	m.Log = append(m.Log, r.event)
	return nil
}

// Line is the text of a sender's nth message.
func Line(sender string, n int) string { return fmt.Sprintf("message %d from %s", n, sender) }

// Check requires one order, in which each sender's lines are whole and in turn.
func Check(logs map[string][]agree.Event) error {
	if err := agree.Check(logs); err != nil {
		return err
	}
	for name, log := range logs {
		heard := make(map[string]int)
		for _, e := range log {
			if e.View != nil {
				continue
			}
			heard[e.Sender]++
			if want := Line(e.Sender, heard[e.Sender]); string(e.Data) != want {
				return fmt.Errorf("%s delivered %v where %q was due", name, e, want)
			}
		}
	}
	return nil
}
