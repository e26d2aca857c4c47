package uic

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/internal/wire"
)

// RemoveMember takes a member out of the group for good, so that Status.Missing
// lists it no more. If it is running, it leaves and stops with ErrRemoved. The name
// can come back only with an empty DataDir.
//
// It fails as Request does, or with ErrNoMember, ErrNeeded, or ErrTooOld while some
// member's release lacks this. To remove a member of the view takes about a second.
func (m *Member) RemoveMember(ctx context.Context, name string) error {
	if err := m.awaitFeature(ctx, wire.FeatureMembers); err != nil {
		return err
	}
	var known wire.Registry
	m.driver.do(func() { known = m.machine.current.entity.Registry() })
	status := m.Status()
	switch {
	case slices.Contains(known.Removed, name):
		return nil // so it is safe to repeat
	case !slices.Contains(slices.Concat(known.Expected, status.View.Members, status.AbsentVoters), name):
		return notSent(fmt.Errorf("%w: %.80q is none of %s", ErrNoMember, name, strings.Join(known.Expected, ", ")))
	case slices.Contains(status.View.Members, name):
		if err := m.confirmSpare(ctx, &status, name); err != nil {
			return notSent(err)
		}
	}
	confirm, err := m.request(ctx, Message{}, &wire.GroupOp{Kind: wire.GroupRemove, Caller: m.sendQueue.caller, Names: []string{name}})
	if err == nil && confirm.Order == 0 {
		return notSent(fmt.Errorf("%w: others have gone meanwhile, and the rest would have no majority without %s", ErrNeeded, name))
	}
	return err
}

// confirmSpare checks twice, since a member that has just died is not mute yet.
func (m *Member) confirmSpare(ctx context.Context, first *Status, name string) error {
	if err := checkSpare(first, name); err != nil {
		return err
	}
	if !wake.After(ctx.Done(), time.Duration(len(first.Members)+4)*groupview.Heartbeat) {
		return context.Cause(ctx)
	}
	if second := m.Status(); slices.Contains(second.View.Members, name) {
		return checkSpare(&second, name)
	}
	return nil
}

// checkSpare says why the group cannot do without a member of its view.
func checkSpare(s *Status, name string) error {
	down := slices.Clone(s.AbsentVoters)
	for _, m := range s.Members {
		if m.Name != name && m.Mute {
			down = append(down, m.Name)
		} else if m.Name == name && m.Mute {
			return nil
		}
	}
	holdsLog := func(m MemberStatus) bool { return m.Durable && !m.Mute && !m.Disk.Incomplete && !m.Disk.Damaged }
	holders := slices.DeleteFunc(slices.Clone(s.Members), func(m MemberStatus) bool { return !holdsLog(m) })
	switch rest := len(s.Members) + len(s.AbsentVoters) - 1; {
	case rest == 0:
		return fmt.Errorf("%w: %s is its last member, so stop it instead", ErrNeeded, name)
	case 2*(rest-len(down)) <= rest:
		return fmt.Errorf("%w: the rest would have no majority without %s, so first start or remove %s", ErrNeeded, name, strings.Join(down, ", "))
	case len(holders) == 1 && holders[0].Name == name:
		return fmt.Errorf("%w: only %s holds the whole log, so wait until another durable member has copied it", ErrNeeded, name)
	}
	return nil
}

// missing lists those whom the group expects and its view lacks. Until the log keeps
// that list it is the founders, unless as many others have taken their places.
func missing(registry *wire.Registry, founders, view []string) []string {
	expected := registry.Expected
	if !registry.Features.Covers(wire.FeatureMembers) && len(view) < len(founders) {
		expected = founders
	}
	return slices.Sorted(func(yield func(string) bool) {
		for _, name := range expected {
			if !slices.Contains(view, name) && !yield(name) {
				return
			}
		}
	})
}
