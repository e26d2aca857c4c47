package web

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

func TestAMemberThatOnlyVotesIsDown(t *testing.T) {
	h := health{cfg: &Config{Member: uic.Config{NoMulticast: true}}, backlog: newBacklog(1<<10, nil)}
	for name, c := range map[string]struct {
		a, b   bool
		health Health
		advice string
	}{
		"another": {false, true, Degraded, "or remove them"},
		"itself":  {true, false, Down, "or remove them"},
		"all":     {true, true, Down, "restart one"},
	} {
		t.Run(name, func(t *testing.T) {
			got := h.judge(uic.Status{Name: "a", Majority: true, Members: []uic.MemberStatus{
				{Name: "a", VotesOnly: c.a}, {Name: "b", VotesOnly: c.b}, {Name: "c", Mute: true},
			}})
			assert.Equal(t, c.health, got.Health)
			require.Len(t, got.Problems, 2)
			assert.Equal(t, "votes_only", got.Problems[1].Kind)
			assert.Contains(t, got.Problems[1].Detail, c.advice)
		})
	}
}
