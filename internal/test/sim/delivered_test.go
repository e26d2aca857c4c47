package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
)

// The power fails in the instant in which a member delivers.
func TestAMemberKnowsAfterAPowerCutAllThatItHasDelivered(t *testing.T) {
	for _, size := range []int{1, 2, 3, 5} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			s, n := sealedGroup(t, size, func(o *Options) { o.SegmentSize = 1 << 10 })
			for round := range 12 {
				stop := s.traffic(ms/4, 100, n[:1+round%size]...)
				goal := n[0].Order() + 1 + uint64(round)
				s.until(time.Second, "a delivers", func() bool { return n[0].Order() >= goal })
				stop()
				for _, killed := range n {
					lose(killed)
					require.NoError(t, killed.checkDisk())
				}
				order := n[0].Order()
				n[0] = s.Start(0)
				s.until(time.Second, "a replays all by itself", func() bool { return n[0].Order() >= order })
				for _, killed := range n[1:] {
					n[killed.Host] = s.Start(killed.Host)
				}
				s.say(n...)
			}
		})
	}
}

func TestAMemberThatLosesPowerAtADeliveryFindsItReplaced(t *testing.T) {
	s, n := sealedGroup(t, 3)
	n[1].PowerCut()
	older, doubt := n[2].Disk.Copy(), n[0].Order()+1
	require.True(t, n[0].Send(8))
	s.until(time.Second, "a delivers", func() bool { return n[0].Order() == doubt })
	lose(n[0], n[2])
	s.RollBack(2, older)
	s.say(s.Start(1), s.Start(2))
	require.Equal(t, 1, s.Divergences())
	a := s.Start(0)
	s.ends(3*time.Second, a, clag.ErrContradicted)
	assert.ErrorContains(t, a.Entity.Err(), fmt.Sprintf("from order number %d on", doubt))
}

func TestTheCheckerFollowsAJoinerOntoABranch(t *testing.T) {
	s, n := sealedGroup(t, 3, func(o *Options) { o.Member.ExcludeAfter = 10 * time.Second })
	b, c, _ := s.split(n, 10)
	joiner := s.Start(3)
	s.until(20*time.Second, "it is admitted", joiner.Admitted)
	s.say(b, c, joiner)
	assert.Equal(t, 1, s.Divergences())
}
