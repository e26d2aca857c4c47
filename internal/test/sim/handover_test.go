package sim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

// Each of the two counts on the other to keep the past, which the third has yet to copy.
func TestTwoThatLeaveTogetherLeaveThePastBehind(t *testing.T) {
	s, n := sealedGroup(t, 3, func(o *Options) { o.Member.ExcludeAfter = time.Second })
	for range 5 {
		s.say(n...)
	}
	s.without(wire.KindCopy)
	c := s.replace(n[2])
	s.until(5*time.Second, "c is admitted", c.Admitted)
	s.Run(time.Second)
	n[0].Leave()
	n[1].Leave()
	s.Run(3 * time.Second)
	s.OnFrame = nil
	s.ends(10*time.Second, n[0], clag.ErrLeft)
	s.ends(10*time.Second, n[1], clag.ErrLeft)
	assert.EqualValues(t, 1, c.Entity.DiskCondition().FirstEvent)
}

// The one that was to remain is cut off, and is excluded before the others have gone.
func TestARemovedMemberThatIsTheLastWaitsForAnother(t *testing.T) {
	s, n := sealedGroup(t, 3, func(o *Options) { o.Member.ExcludeAfter, o.Member.MinVoters = time.Second, 1 })
	s.Partition(n[2])
	require.True(t, n[0].Remove(1))
	require.True(t, n[0].Remove(0))
	s.Run(10 * time.Second)
	require.Len(t, s.Live(), 2)

	s.Heal()
	for _, m := range n[:2] {
		s.ends(10*time.Second, m, clag.ErrRemoved)
	}
	s.say(n[2])
	assert.EqualValues(t, 1, n[2].Entity.DiskCondition().FirstEvent)
}
