package sim

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/net/link"
)

func TestMulticastOutageChangesNoView(t *testing.T) {
	for name, cut := range map[string]func(*World, *Node, bool){
		"for all":     func(w *World, _ *Node, on bool) { w.GroupDown = on },
		"to one":      func(_ *World, n *Node, on bool) { n.GroupDeaf = on },
		"from one":    func(_ *World, n *Node, on bool) { n.GroupMute = on },
		"to and from": func(_ *World, n *Node, on bool) { n.GroupDeaf, n.GroupMute = on, on },
	} {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(12) {
				// The least time to an exclusion that a user can set.
				s, all := found(t, Options{Seed: seed, Founders: 2 + int(seed%6), Member: clag.Config{ExcludeAfter: 500 * ms}})
				odd, other := all[1], all[0]
				s.Run(s.UpTo(time.Second))
				cut(s.World, odd, true)
				if seed >= 6 {
					stop := s.traffic(10*ms, 100, all...)
					assert.Less(t, s.longestPause(2*time.Second, other), 500*ms)
					stop()
				}
				s.Run(4 * time.Second)
				want := link.Reach{To: !s.GroupDown && !odd.GroupDeaf, From: !s.GroupDown && !odd.GroupMute}
				assert.Equal(t, want, other.Reach(odd))
				if third := all[len(all)-1]; third != odd {
					assert.Equal(t, !s.GroupDown, other.Reach(third).To, "the others keep multicast")
				}
				odd.Send(100)
				other.Send(100)
				s.settle(20*ms, all...)

				cut(s.World, odd, false)
				s.until(2*time.Second, "multicast is back", func() bool { return !slices.ContainsFunc(all, (*Node).fellBack) })
				assert.EqualValues(t, 1, viewNumber(other))
			}
		})
	}
}

func TestJoinerNeedsOnlyOneSeed(t *testing.T) {
	s, all := found(t, Options{Founders: 3})
	s.GroupDown = true
	s.Run(time.Second)
	defer s.traffic(10*ms, 3000, all...)()
	joiner := s.Start(3)
	joiner.link.SetSeeds([]netip.AddrPort{all[2].addr()})
	s.view(time.Second, append(all, joiner)...)
}
