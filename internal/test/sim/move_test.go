package sim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/clag"
)

// reachEachOther reports whether each member has every other's present address.
func reachEachOther(nodes []*Node) bool {
	for _, n := range nodes {
		for _, other := range nodes {
			if n != other && n.link.Address(other.ID) != other.addr() {
				return false
			}
		}
	}
	return true
}

func TestMembersThatChangeTheirAddressesGoOnWithinASecond(t *testing.T) {
	for name, c := range map[string]struct {
		network func(*Options)
		movers  int
	}{
		"one": {func(*Options) {}, 1}, "all at once": {func(*Options) {}, 3}, "one, by unicast": {unicastOnly, 1},
	} {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(6) {
				s, n := sealedGroup(t, 3, c.network, func(o *Options) { o.Seed = seed })
				stop := func() {}
				if seed%2 == 1 {
					stop = s.traffic(10*ms, 8, n...)
				}
				for _, mover := range n[:c.movers] {
					mover.Deaf, mover.Mute = true, true
				}
				s.Run(time.Duration(seed) * time.Duration(seed) * 400 * ms)
				for _, mover := range n[:c.movers] {
					mover.Move()
					mover.Deaf, mover.Mute = false, false
				}
				s.until(time.Second, "the new addresses are known", func() bool { return reachEachOther(n) })
				stop()
				s.say(n...)
				assert.Len(t, s.Live(), 3, "one that has moved is no clone")
			}
		})
	}
}

func TestACloneIsStillFoundAfterAMove(t *testing.T) {
	onEachNetwork(t, func(t *testing.T, network func(*Options)) {
		s, n := sealedGroup(t, 3, network)
		n[2].Move()
		s.say(n...)
		clone := s.Clone(2, n[2].Disk)
		defer s.eager(n[2], clone)()
		s.ends(time.Second, clone, clag.ErrCloned)
		assert.ErrorContains(t, clone.Entity.Err(), n[2].addr().String())
	})
}

func TestAClientGoesOnWithinASecondOfAMove(t *testing.T) {
	for _, mover := range []string{"the client", "the members"} {
		for seed := range uint64(12) {
			s, n := sealedGroup(t, 3, func(o *Options) { o.Seed = seed })
			c := s.Dial(time.Minute)
			sub := c.Subscribe("/x", "", 0)
			s.until(time.Second, "the subscription starts", sub.Started)
			c.Deaf, c.Mute = true, true
			call := c.Request("/x", 8, 1)
			s.Run(time.Duration(seed*seed) * 70 * ms)
			if c.Deaf, c.Mute = false, false; mover == "the client" {
				c.Move()
				c.CL.Moved(s.now)
				c.wakeBy(s.now)
			} else {
				for _, member := range n {
					member.Move()
				}
			}
			s.until(time.Second, mover+" moved, and the request is confirmed and shown", func() bool { return call.Over() && len(sub.Seen) != 0 })
			assert.NoError(t, call.Err)
		}
	}
}
