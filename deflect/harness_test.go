package deflect_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/deflect"
	"github.com/urgc/urgc/internal/test/meshsim"
)

const (
	slot   = time.Microsecond
	maxAge = 20_000 * slot
)

var tenByTen = deflect.Grid{Width: 10, Height: 10}

// rig is a mesh whose packets carry serial numbers. It fails the test if one is
// delivered twice or to the wrong node, or crosses too many links.
type rig struct {
	*meshsim.Mesh[int]
	t      *testing.T
	grid   deflect.Grid
	random *rand.Rand
	now    time.Duration
	serial int
	owed   map[target]bool
	hops   map[target]int
	down   map[end]bool
}

type target struct {
	serial int
	node   deflect.Node
}

type end struct {
	node deflect.Node
	port deflect.Port
}

func newRig(t *testing.T, cfg deflect.Config, hopSlots int) *rig {
	cfg.MaxAge = maxAge
	m, err := meshsim.New[int](meshsim.Config{Switch: cfg, Slot: slot, HopSlots: hopSlots})
	require.NoError(t, err)
	r := &rig{
		Mesh: m, t: t, grid: cfg.Grid, random: rand.New(rand.NewPCG(cfg.Seed, 1)),
		owed: map[target]bool{}, hops: map[target]int{}, down: map[end]bool{},
	}
	limit := cfg.HopLimit
	if limit == 0 {
		limit = cfg.Grid.HopLimit()
	}
	m.OnDeliver = func(at deflect.Node, p *deflect.Packet[int]) {
		key := target{p.Payload, at}
		if !r.owed[key] {
			t.Fatalf("seed %d: packet %d reached node %d twice, or unasked", cfg.Seed, p.Payload, at)
		}
		delete(r.owed, key)
		r.hops[key] = int(p.Hops)
	}
	// The mesh itself panics if two packets share a link in one slot.
	m.OnDepart = func(from deflect.Node, d *deflect.Departure[int]) bool {
		if int(d.Packet.Hops) > limit || r.down[end{from, d.Port}] {
			t.Fatalf("seed %d: node %d sent %+v past the filter, or on a cut link", cfg.Seed, from, d)
		}
		return true
	}
	return r
}

func (r *rig) node() deflect.Node { return deflect.Node(r.random.IntN(r.grid.Nodes())) }

func (r *rig) at(x, y int) deflect.Node {
	n, ok := r.grid.At(x, y)
	require.True(r.t, ok)
	return n
}

func (r *rig) send(from deflect.Node, to ...deflect.Node) {
	if r.Switches[from].Full() {
		return
	}
	r.serial++
	if err := r.Offer(from, to, r.serial); err != nil {
		r.t.Fatal(err)
	}
	for _, n := range to {
		r.owed[target{r.serial, n}] = true
	}
}

func (r *rig) setLink(n deflect.Node, p deflect.Port, up bool) {
	if other, ok := r.grid.Neighbor(n, p); ok {
		r.down[end{n, p}], r.down[end{other, p.Opposite()}] = !up, !up
		r.SetLink(n, p, up)
	}
}

func (r *rig) run(d time.Duration) {
	end := r.now + d
	for at := r.Next(r.now); at < end; at = r.Next(at) {
		r.Step(at)
	}
	r.now = end
}

// settle runs until the mesh is silent, which it must become.
func (r *rig) settle() {
	for start := r.now; r.Next(r.now) != deflect.Never; r.run(slot) {
		if r.now = r.Next(r.now); r.now > start+2*maxAge {
			r.t.Fatalf("seed %d: the mesh does not fall silent", r.Switch.Seed)
		}
	}
}

// load sends 20 random packets in each of some slots, and lets them arrive.
func (r *rig) load(slots int) {
	for range slots {
		for range 20 {
			r.send(r.node(), r.node())
		}
		r.run(slot)
	}
	r.settle()
}

// probe sends one packet through a quiet mesh, and returns its hops or -1.
func (r *rig) probe(from, to deflect.Node) int {
	r.send(from, to)
	r.settle()
	if hops, ok := r.hops[target{r.serial, to}]; ok {
		return hops
	}
	return -1
}

// distances is the truth, by breadth-first search. It has -1 for unreachable.
func (r *rig) distances(from deflect.Node) []int {
	d := make([]int, r.grid.Nodes())
	for i := range d {
		d[i] = -1
	}
	d[from] = 0
	for queue := []deflect.Node{from}; len(queue) > 0; queue = queue[1:] {
		for p := range deflect.Ports {
			if n, ok := r.grid.Neighbor(queue[0], p); ok && !r.down[end{queue[0], p}] && d[n] < 0 {
				d[n], queue = d[queue[0]]+1, append(queue, n)
			}
		}
	}
	return d
}

func randomGrid(seed uint64) deflect.Grid {
	random := rand.New(rand.NewPCG(seed, 2))
	for {
		g := deflect.Grid{Width: 1 + random.IntN(8), Height: 1 + random.IntN(8), Torus: random.IntN(2) == 0}
		if g.Check() == nil {
			return g
		}
	}
}
