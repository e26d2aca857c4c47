package uic

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/urgc/urgc/internal/wire"
)

// RemoveMember takes a member out of the group for good, so that Status.Missing
// lists it no more. If it is running, it leaves and stops with ErrRemoved. The name
// can come back only with an empty DataDir.
//
// It fails as Request does. It is not sent if the group has no such member, and
// then matches ErrNoMember, or while some member's release is too old, with ErrTooOld.
func (m *Member) RemoveMember(ctx context.Context, name string) error {
	if err := m.awaitFeature(ctx, wire.FeatureMembers); err != nil {
		return err
	}
	var known wire.Registry
	m.driver.do(func() { known = m.machine.current.entity.Registry() })
	switch {
	case slices.Contains(known.Removed, name):
		return nil // so it is safe to repeat
	case !slices.Contains(known.Expected, name):
		return notSent(fmt.Errorf("%w: %.80q is none of %s", ErrNoMember, name, strings.Join(known.Expected, ", ")))
	}
	_, err := m.request(ctx, Message{}, &wire.GroupOp{Kind: wire.GroupRemove, Caller: m.sendQueue.caller, Names: []string{name}})
	return err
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
