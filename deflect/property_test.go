package deflect_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/deflect"
	"github.com/urgc/urgc/internal/test/meshsim"
)

func TestEveryPacketIsAccountedFor(t *testing.T) {
	var sum meshsim.Totals
	for seed := range uint64(40) {
		r := newRig(t, deflect.Config{Grid: randomGrid(seed), Seed: seed, Queue: 8}, 1+int(seed%3))
		faults := seed%2 == 1
		load := 1 + r.random.IntN(r.grid.Nodes())
		for range 250 {
			for range load {
				to := []deflect.Node{r.node()}
				for r.random.IntN(3) == 0 {
					to = append(to, r.node())
				}
				r.send(r.node(), to...)
			}
			if faults && r.random.IntN(10) == 0 {
				r.setLink(r.node(), deflect.Port(r.random.IntN(4)), r.random.IntN(3) == 0)
			}
			r.run(slot)
			c := r.Totals()
			require.Equal(t, c.Offered, c.Delivered+c.Filtered+c.Unroutable+c.Lost+c.InFlight, "seed %d: %+v", seed, c)
			require.EqualValues(t, len(r.hops), c.Delivered)
			require.EqualValues(t, len(r.owed), c.Offered-c.Delivered)
		}
		r.settle()
		c := r.Totals()
		require.Zero(t, c.InFlight, "seed %d", seed)
		require.EqualValues(t, len(r.owed), c.Filtered+c.Unroutable+c.Lost, "seed %d", seed)
		sum.Add(c.Counters)
		sum.Lost += c.Lost
	}
	for _, count := range []uint64{sum.Delivered, sum.Deflected, sum.Filtered, sum.Unroutable, sum.Lost} {
		assert.Positive(t, count, "every fate must occur: %+v", sum)
	}
}

func TestLearnedRoutesAreShortest(t *testing.T) {
	for seed := range uint64(60) {
		grid := randomGrid(seed)
		r := newRig(t, deflect.Config{Grid: grid, Seed: seed, HopLimit: grid.Nodes()}, 1)
		for range r.random.IntN(1 + grid.Nodes()/2) {
			r.setLink(r.node(), deflect.Port(r.random.IntN(4)), false)
		}
		for range 15 {
			from, to := r.node(), r.node()
			truth := r.distances(to)
			// The first packet may leave while the beacon is still spreading.
			require.Equal(t, truth[from] >= 0, r.probe(from, to) >= 0, "seed %d", seed)
			deflected := r.Totals().Deflected
			require.Equal(t, truth[from], r.probe(from, to), "seed %d: %d to %d", seed, from, to)
			require.Equal(t, deflected, r.Totals().Deflected)
			if truth[from] < 0 {
				continue
			}
			for n, s := range r.Switches {
				hops, known := s.Distance(r.now, to)
				require.Equal(t, truth[n] >= 0, known, "seed %d", seed)
				require.Equal(t, max(truth[n], 0), hops, "seed %d", seed)
			}
		}
	}
}

func TestRoutesLearnedUnderLoadAreShortestToo(t *testing.T) {
	r := newRig(t, deflect.Config{Grid: tenByTen}, 1)
	r.load(500)
	require.Positive(t, r.Totals().Deflected)
	total := 0
	for to := range deflect.Node(100) {
		for from, want := range r.distances(to) {
			hops, _ := r.Switches[from].Distance(r.now, to)
			require.Equal(t, want, hops)
			total += hops
		}
	}
	assert.InDelta(t, 6.67, float64(total)/(100*99), 0.005)
}

func TestMulticastTakesShortestPathsAndSharesLinks(t *testing.T) {
	for seed := range uint64(30) {
		r := newRig(t, deflect.Config{Grid: deflect.Grid{Width: 10, Height: 10, Torus: seed%2 == 0}, Seed: seed}, 1)
		from := r.node()
		var group []deflect.Node
		for _, n := range r.random.Perm(100)[:10+90*int(seed%3/2)] {
			group = append(group, deflect.Node(n))
		}
		r.send(from, group...)
		r.settle()
		before := r.Totals()
		r.send(from, group...)
		r.settle()
		require.Empty(t, r.owed)
		truth, unicasts := r.distances(from), 0
		for _, n := range group {
			require.Equal(t, truth[n], r.hops[target{r.serial, n}], "seed %d", seed)
			unicasts += truth[n]
		}
		assert.Less(t, int(r.Totals().Forwarded-before.Forwarded), unicasts, "seed %d", seed)
		assert.Equal(t, before.Beacons, r.Totals().Beacons)
	}
}

func TestRoutesFollowACutAtOnce(t *testing.T) {
	for seed := range uint64(60) {
		r := newRig(t, deflect.Config{Grid: tenByTen, Seed: seed}, 1)
		from, to := r.at(0, 4), r.at(9, 4)
		require.Equal(t, 9, r.probe(from, to))
		x := 1 + r.random.IntN(8)
		if seed%2 == 0 {
			r.setLink(r.at(x, 4), deflect.East, false)
		} else {
			for p := range deflect.Ports {
				r.setLink(r.at(x, 4), p, false)
			}
		}
		r.probe(from, to) // it finds the gap, and may be filtered
		assert.Equal(t, 11, r.probe(from, to), "seed %d", seed)
		assert.Less(t, r.now, maxAge/16, "no timer may be needed")
	}
}

func TestRoutesPassAWallAndReturnWhenItGoes(t *testing.T) {
	r := newRig(t, deflect.Config{Grid: tenByTen}, 1)
	from, to := r.at(3, 0), r.at(6, 0)
	wall := func(up bool) {
		for y := range 9 {
			r.setLink(r.at(4, y), deflect.East, up)
		}
	}
	require.Equal(t, 3, r.probe(from, to))
	wall(false)
	r.probe(from, to)
	require.Equal(t, 21, r.probe(from, to))
	wall(true)
	r.run(maxAge / 2)
	r.probe(from, to)
	assert.Equal(t, 3, r.probe(from, to))
}

func TestRoutesAgeUnlessTheyAreUsed(t *testing.T) {
	r := newRig(t, deflect.Config{Grid: tenByTen}, 1)
	for range 30 {
		require.Equal(t, 18, r.probe(0, 99))
		r.run(maxAge / 10)
		_, known := r.Switches[0].Distance(r.now, 99)
		require.True(t, known)
	}
	r.run(maxAge)
	_, known := r.Switches[0].Distance(r.now, 99)
	assert.False(t, known)
	assert.Equal(t, 18, r.probe(0, 99))
}

func TestABeaconCrossesEachLinkOnce(t *testing.T) {
	r := newRig(t, deflect.Config{Grid: tenByTen}, 1)
	r.probe(34, 34) // a node in use, with nobody to ask for
	const links = 2 * 10 * 9
	assert.EqualValues(t, links, r.Totals().Beacons)
}

func TestADeadMemberDelaysNobodyAndCausesNoStorm(t *testing.T) {
	r := newRig(t, deflect.Config{Grid: tenByTen}, 1)
	r.SetNode(44, false)
	r.probe(0, 99)
	before := r.Totals()
	const sends = 500
	for range sends {
		r.send(0, 44, 99)
		r.run(maxAge / sends)
		require.NotContains(t, r.owed, target{r.serial, 99})
	}
	r.settle()
	assert.EqualValues(t, sends, r.Totals().Unroutable)
	assert.Less(t, r.Totals().Beacons-before.Beacons, uint64(25*180))

	r.SetNode(44, true)
	assert.Equal(t, 8, r.probe(0, 44))
}

func TestAColdStartOfEveryNodeCostsAFewBeaconsEach(t *testing.T) {
	r := newRig(t, deflect.Config{Grid: tenByTen}, 1)
	r.load(100)
	assert.Zero(t, r.Totals().Unroutable)
	assert.Less(t, r.Totals().Beacons, uint64(5*100*180))
}
