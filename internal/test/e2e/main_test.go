//go:build linux

package e2e

import (
	"testing"

	"github.com/urgc/urgc/internal/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

// group lets each file add the methods that only its tests need.
type group struct{ *harness.Group }

func newGroup(t *testing.T, founders string, flags ...string) *group {
	t.Helper()
	return &group{harness.NewGroup(t, founders, flags...)}
}

// slow marks a test that has to sit out several timeouts.
func slow(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("slow, and -short is set")
	}
}
