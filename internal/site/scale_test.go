package site

import (
	"flag"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var mostSites = flag.Int("sites", 100, "the largest tree of TestScale, with 100 entities at each site")

// scale is what a large tree has come to. A site's load is the entries that its log must
// order, so the busiest site sets the rate of the whole tree.
type scale struct {
	messages, busiest int
	leafState         int // bytes, at the leaf that has most
}

func (s scale) rate() float64 { return float64(s.messages) / float64(s.busiest) }

// runScale builds a tree in which a site has ten children. Each entity is in a channel
// of ten at its own site, and nine in ten messages go there. The rest go to channels of two
// sites: any two, or with near siblings, of which a tenth are cousins instead, and so on.
func runScale(t *testing.T, sites int, near bool) (result scale) {
	const perSite, fanOut, rounds = 100, 10, 2
	w := newWorld(1, standard)
	w.addSite(nil)
	for i := 1; i < sites; i++ {
		w.addSite(w.nodes[(i-1)/fanOut])
	}
	partner := func(i int) int {
		if !near {
			return w.rand.IntN(sites)
		}
		levels := 0
		for ; i != 0 && (levels == 0 || w.rand.IntN(10) == 0); levels++ {
			i = (i - 1) / fanOut
		}
		for ; levels != 0 && i*fanOut+1 < sites; levels-- {
			i = min(i*fanOut+1+w.rand.IntN(fanOut), sites-1)
		}
		return i
	}
	for _, n := range w.nodes {
		for range perSite {
			w.addEntity(n, "e")
		}
	}
	w.drain(true)
	home := make([]string, len(w.entities))
	for i, e := range w.entities {
		home[i] = fmt.Sprint("local", i/10)
		if e.enter(home[i]); i%10 == 0 {
			home[i] = fmt.Sprint("wide", i)
			e.enter(home[i])
			w.entities[partner(i/perSite)*perSite+w.rand.IntN(perSite)].enter(home[i])
		}
	}
	w.rest()
	for _, n := range w.nodes {
		n.load = 0
	}
	for range rounds {
		for i, e := range w.entities {
			e.emit(home[i])
			result.messages++
		}
	}
	w.rest()
	require.Empty(t, try(func() {
		w.checkRoots()
		w.check.acyclic(w.entities)
		w.check.complete(w.entities, 0)
	}))
	result.busiest = slices.MaxFunc(w.nodes, func(a, b *node) int { return a.load - b.load }).load
	for _, n := range w.nodes {
		if len(n.Children()) == 0 {
			result.leafState = max(result.leafState, len(n.Append(nil)))
		}
	}
	t.Logf("near %-5t: %4d sites, %6d entities: %5.1f x one site's rate; a leaf has %d bytes at most; the top has %d bytes for %d channels",
		near, sites, len(w.entities), result.rate(), result.leafState, len(w.nodes[0].Append(nil)), len(w.nodes[0].channels.byName))
	return result
}

func TestScale(t *testing.T) {
	small := runScale(t, 10, true)
	for before, sites := small, 100; sites <= *mostSites && !testing.Short(); sites *= 10 {
		large := runScale(t, sites, true)
		assert.Greater(t, large.rate(), 4*before.rate())
		assert.Less(t, large.leafState, 2*small.leafState)
		before = large
	}
	// A tenth of all traffic through the top caps the tree near ten times one site.
	if *mostSites > 100 {
		assert.Less(t, runScale(t, *mostSites, false).rate(), 15.0)
	}
}
