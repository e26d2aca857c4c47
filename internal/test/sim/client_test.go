package sim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/client/engine"
)

func TestTheCheckerCatchesEachBrokenRuleOfClients(t *testing.T) {
	if testing.Short() {
		t.Skip("each broken rule needs a build of its own")
	}
	for verdict, m := range map[string]mutant{
		"integrity or FIFO": {"run what is relayed twice", "internal/client/sessions/apply.go", "op.Seq == s.Done+1", "op.Seq <= s.Done+1"},
		"sessions or the queues differ": {
			"leave the rotation out of the checkpoint", "internal/wire/table.go",
			"m.Queues = append(m.Queues, q)", "_ = q",
		},
		"missed in silence": {"resume one late", "internal/client/engine/subscriptions.go", "op.From = s.after + 1", "op.From = s.after + 2"},
	} {
		t.Run(m.name, func(t *testing.T) {
			out, err := m.simulate(t, "-clients", "-count", "5000", "-until", verdict)
			require.Error(t, err, "%s", out)
			require.Regexp(t, `FAIL: seed \d+ .*`+verdict, out)
		})
	}
}

// A twin of a lone founder founds a second group, whose reader never sees an event.
func TestASessionEndsWithAGroupThatDeliveredNothing(t *testing.T) {
	s, n := found(t, Options{Founders: 1})
	n[0].Deaf, n[0].Mute = true, true
	twin := s.Start(0)
	twin.Stall(time.Minute)
	call := s.Dial(time.Hour).Request("", 8, 1)
	s.Run(2 * time.Second)
	twin.Crash()
	s.Heal()
	s.until(20*time.Second, "the request fails", call.Over)
	require.ErrorIs(t, call.Err, engine.ErrSessionExpired)
	s.CheckClients()
	require.NoError(t, s.Err())
}
